"""For a stored matrix: the gradient from each problem's chosen columns, in sub-batches."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ....core.devices import with_cholesky
from ....core.precision import full_precision
from ....core.products import matmul
from ....core.tensors import add_in_order, large_zeros, safe_norm, sparse_tensor
from ....core.transfers import as_index
from ....linalg.cg import Map
from ....linalg.codes import slots_of
from ....linalg.matrices import normalizing_weights
from ....linalg.policy import Policy
from ...problems import Problems, Stack
from ...settings import Settings
from .derivatives import Hermitian, first_order, refuse_wide_fit, solved_to_rounding

_TABLES, _TILES = 4, 6  # held at once: of distinct columns, and of each problem's own
_SOUND_PIVOT = 0.01  # below it, conjugate gradients keep more digits than a factor does


@dataclass(frozen=True)
class _Supports:
    """With a row for each channel of each problem."""

    places: tuple[Tensor, Tensor]  # of the nonzeros in these tables
    columns: Tensor  # (B, width), counted on through the stack of matrices
    values: Tensor  # 0 for padding, and for a problem that is not finite
    policy: Policy


def on_columns(
    problems: Problems, fit: Tensor, non_finite: Tensor | None, settings: Settings
) -> Tensor:
    """The sparse `fit` in the layout that was asked for, attached to y, A and the ridge."""
    (m, n), channels, stack = problems.operator.shape, problems.model.channels, Stack(problems)
    (numbers, entries), values = fit.indices(), fit.values()
    y, ridge = problems.y.reshape(-1, m), problems.ridge
    rows, columns = numbers * channels + entries // n, entries % n
    if stack.count > 1:
        columns = columns + n * as_index(stack.owners, y.device)[numbers]
    if ridge is not None:
        ridge = ridge.repeat_interleave(channels, 0)
    slots, sizes = slots_of(rows, len(y))
    width = max(1, int(sizes.max()))
    if width > m and (ridge is None or ((sizes > m) & (ridge[:, 0] == 0)).any()):
        refuse_wide_fit(m)
    # A copy either way, since the caller may write to y before the backward pass.
    y = (
        y.clone()
        if non_finite is None
        else y.masked_fill(non_finite.repeat_interleave(channels)[:, None], 0)
    )
    sound = values if non_finite is None else values.masked_fill(non_finite[numbers], 0)
    columns, sound = (
        t.new_zeros(len(y), width).index_put_((rows, slots), t) for t in (columns, sound)
    )
    policy = Policy.for_device(y.device, y.dtype, settings.budget_on(y.device))
    supports = _Supports((rows, slots), columns, sound, policy)
    A, is_dense = stack.matrices(range(stack.count)), settings.layout == torch.strided
    attached = _Fit.apply(A, y, ridge, fit, supports, is_dense)
    return attached if is_dense else sparse_tensor(fit.indices(), attached, fit.shape)


class _Fit(torch.autograd.Function):
    """Gives x whole if it `is_dense`, and else its nonzeros."""

    @staticmethod
    def forward(
        ctx: Any,
        A: Tensor,
        y: Tensor,
        ridge: Tensor | None,
        fit: Tensor,
        supports: _Supports,
        is_dense: bool,
    ) -> Tensor:
        ctx.supports, ctx.entries = supports, tuple(fit.indices()) if is_dense else ...
        ctx.save_for_backward(A, y, ridge)  # so that autograd objects if A is changed meanwhile
        if not is_dense:
            return fit.values().clone()
        return large_zeros(y, *fit.shape).index_put_(tuple(fit.indices()), fit.values())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        given, supports = ctx.saved_tensors, ctx.supports
        A, y, ridge = given[0].detach(), given[1].detach(), given[2]
        ridge = None if ridge is None else ridge.detach()
        seeds = torch.zeros_like(supports.values).index_put(supports.places, gradient[ctx.entries])
        with full_precision(y.device):
            found = _gradients(A, y, ridge, seeds, supports, ctx.needs_input_grad[0])
        pairs = zip(found, ctx.needs_input_grad, strict=False)
        return (
            *(first_order(each, *given) if needed else None for each, needed in pairs),
            None,
            None,
            None,
        )


def _gradients(
    A: Tensor, y: Tensor, ridge: Tensor | None, seeds: Tensor, supports: _Supports, of_a: bool
) -> tuple[Any, Tensor, Tensor]:
    """Those of A, y and the ridge. A's columns are read, and written back, for many sub-batches."""
    (count, width), (stacked, m, n), policy = seeds.shape, A.shape, supports.policy
    room = policy.budget // (2 * _TABLES * m * A.itemsize)  # columns
    many = count if stacked * n <= room else max(1, room // width)
    few = policy.problems_per_sub_batch(_TILES * width * (m + width))
    for_a, for_y, for_ridge = torch.zeros_like(A) if of_a else None, [], []
    for first in range(0, count, many):
        used, local = supports.columns[first : first + many].unique(return_inverse=True)
        places = used // n, used % n
        table = A.mT[places]
        lengths = safe_norm(table)
        for_table = torch.zeros_like(table) if of_a else None
        for start in range(0, len(local), few):
            own = local[start : start + few]
            rows = slice(first + start, first + start + len(own))
            x, shrinkage = supports.values[rows], None if ridge is None else ridge[rows]
            atoms = table.index_select(0, own.flatten()).view(*own.shape, m)
            atoms.masked_fill_((x == 0)[..., None], 0)
            norms = lengths[own].masked_fill_(x == 0, 0)
            solved = Hermitian.apply(seeds[rows], _inverse_gram(atoms, norms, shrinkage))
            fitted, pulled = matmul(torch.stack([x, solved], 1), atoms).unbind(1)
            for_y.append(pulled)
            if shrinkage is not None:
                overlaps = (solved.conj() * x).real
                for_ridge.append(-(overlaps * norms.square()).sum(1, keepdim=True))
            if for_table is not None:
                parts = torch.stack([y[rows] - fitted, -pulled], 1)
                change = matmul(torch.stack([solved, x], 2).conj(), parts)
                if shrinkage is not None:
                    change = change - (2 * shrinkage * overlaps)[..., None] * atoms
                add_in_order(for_table, own.flatten(), change.flatten(0, 1))
        if for_a is not None and for_table is not None:
            for_a.mT.index_put_(places, for_table if first == 0 else for_a.mT[places] + for_table)
    return for_a, torch.cat(for_y), torch.cat(for_ridge or [seeds.real[:0]])


def _inverse_gram(atoms: Tensor, norms: Tensor, ridge: Tensor | None) -> Map:
    """Of (B, width, m) columns. It gives 0 for one that is zero."""
    weights = normalizing_weights(norms)
    unit = atoms * weights[..., None]
    gram = matmul(unit, unit.mH).conj_physical_()
    gram.diagonal(dim1=1, dim2=2).copy_(
        (1 if ridge is None else 1 + ridge) * torch.ones_like(weights)
    )
    factor, failed = torch.linalg.cholesky_ex(gram.to(with_cholesky(gram.device, gram.dtype)))
    pivots = factor.diagonal(dim1=1, dim2=2).real.square()
    is_sound = bool(((failed == 0) & (pivots.amin(1) > _SOUND_PIVOT)).all())

    def solve(gradient: Tensor) -> Tensor:
        b = weights * gradient.masked_fill(weights == 0, 0)
        if is_sound:
            solved = torch.cholesky_solve(b[..., None].to(factor.device), factor)
            return weights * solved[..., 0].to(b.device)
        return weights * solved_to_rounding(
            lambda v: matmul(v[:, None], unit)[:, 0],
            lambda image: matmul(image[:, None], unit.mH)[:, 0],
            b,
            b.shape[1],
            ridge,
        )

    return solve
