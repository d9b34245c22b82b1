"""The gradient of a fit on a stored matrix, which reads only the columns that were chosen."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ....core.devices import as_index, with_cholesky
from ....core.precision import full_precision
from ....core.products import matmul
from ....core.tensors import (
    deterministic_index_add,
    large_zeros,
    power_of_two_scale,
    safe_norm,
    sparse_tensor,
)
from ....linalg.cg import Map
from ....linalg.matrices import normalizing_weights
from ....linalg.policy import Policy
from ....linalg.sparse import slots_of
from ...problems import Problems, Stack
from ...settings import Settings
from .derivatives import (
    SelfAdjointMap,
    forbid_second_derivative,
    solve_by_cg,
    underdetermined_fit_error,
)

# The backward pass holds so many copies of a chunk's distinct columns, and of a sub-batch's blocks.
_CHUNK_COPIES = 4
_SUB_BATCH_COPIES = 6
_MIN_CHOLESKY_PIVOT = 0.01  # Below this, conjugate gradients keep more digits than a factor does.


@dataclass(frozen=True)
class _PaddedFits:
    """The fits as (B, width) tables, with one row for each channel of each problem."""

    columns: Tensor  # Column j of matrix t has the number t n + j.
    values: Tensor  # They are 0 for padding, and for a problem that is not finite.
    positions: tuple[Tensor, Tensor]  # These are the row and slot of each nonzero of the fit.
    policy: Policy


def attach_by_columns(
    problems: Problems, fit: Tensor, non_finite: Tensor | None, settings: Settings
) -> Tensor:
    """Return the sparse `fit` in `settings.layout`, attached to A, y and the ridge."""
    m = problems.operator.shape[0]
    channels = problems.model.channels
    # From here on, each channel of a joint problem counts as a problem of its own.
    y = problems.y.reshape(-1, m)
    ridge = None if problems.ridge is None else problems.ridge.repeat_interleave(channels, 0)
    if non_finite is None:
        y = y.clone()  # The caller may write to y before the backward pass.
    else:
        y = y.masked_fill(non_finite.repeat_interleave(channels)[:, None], 0)

    stack = Stack(problems)
    policy = Policy.for_call(problems.on_accelerator, y.dtype, settings.budget_on(y.device))
    padded = _pad_fits(stack, fit, ridge, non_finite, policy)
    A = stack.matrices(range(stack.count))
    is_dense = settings.layout == torch.strided
    attached = _Fit.apply(A, y, ridge, fit, padded, is_dense)
    return attached if is_dense else sparse_tensor(fit.indices(), attached, fit.shape)


def _pad_fits(
    stack: Stack, fit: Tensor, ridge: Tensor | None, non_finite: Tensor | None, policy: Policy
) -> _PaddedFits:
    """Lay out the sparse (N, L n) `fit` as tables. Raise an error if a fit is not unique."""
    m, n = stack.problems.operator.shape
    channels = stack.problems.model.channels
    count = len(fit) * channels
    problem_numbers, entries = fit.indices()
    rows = problem_numbers * channels + entries // n
    columns = entries % n
    if stack.count > 1:
        columns = columns + n * as_index(stack.owners, columns.device)[problem_numbers]
    values = fit.values()
    if non_finite is not None:
        values = values.masked_fill(non_finite[problem_numbers], 0)

    slots, sizes = slots_of(rows, count)
    width = max(1, int(sizes.max()))
    if width > m and (ridge is None or ((sizes > m) & (ridge[:, 0] == 0)).any()):
        raise underdetermined_fit_error(m)
    columns = columns.new_zeros(count, width).index_put_((rows, slots), columns)
    values = values.new_zeros(count, width).index_put_((rows, slots), values)
    return _PaddedFits(columns, values, (rows, slots), policy)


class _Fit(torch.autograd.Function):
    """Returns the fit as a dense tensor if `is_dense`, and otherwise only its nonzero values."""

    @staticmethod
    def forward(
        ctx: Any,
        A: Tensor,
        y: Tensor,
        ridge: Tensor | None,
        fit: Tensor,
        padded: _PaddedFits,
        is_dense: bool,
    ) -> Tensor:
        ctx.padded = padded
        ctx.save_for_backward(A, y, ridge)  # Autograd then objects if A is changed meanwhile.
        if not is_dense:
            ctx.nonzeros = ...  # This index takes the whole output.
            return fit.values().clone()
        ctx.nonzeros = tuple(fit.indices())
        return large_zeros(y, *fit.shape).index_put_(ctx.nonzeros, fit.values())

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        inputs, padded = ctx.saved_tensors, ctx.padded
        A, y, ridge = (None if tensor is None else tensor.detach() for tensor in inputs)
        assert A is not None and y is not None
        grad_x = torch.zeros_like(padded.values)
        grad_x = grad_x.index_put(padded.positions, grad_output[ctx.nonzeros])
        with full_precision(y.device):
            gradients = _backward_in_chunks(A, y, ridge, grad_x, padded, ctx.needs_input_grad[0])
        grad_A, grad_y, grad_ridge = (
            forbid_second_derivative(gradient, *inputs) if is_needed else None
            for gradient, is_needed in zip(gradients, ctx.needs_input_grad[:3], strict=True)
        )
        return grad_A, grad_y, grad_ridge, None, None, None


def _backward_in_chunks(
    A: Tensor, y: Tensor, ridge: Tensor | None, grad_x: Tensor, fits: _PaddedFits, needs_A: bool
) -> tuple[Any, Tensor, Any]:
    """Return the gradients of the (T, m, n) matrices, of y and of the ridge, given that of x.

    A chunk of problems reads its distinct columns from A once, and writes their gradient once.
    Within it, each sub-batch gathers its problems' columns from those.
    """
    count, width = grad_x.shape
    matrix_count, m, n = A.shape
    max_columns = fits.policy.budget // (2 * _CHUNK_COPIES * m * A.itemsize)
    chunk_size = count if matrix_count * n <= max_columns else max(1, max_columns // width)
    sub_batch_size = fits.policy.problems_per_sub_batch(_SUB_BATCH_COPIES * width * (m + width))

    grad_A = torch.zeros_like(A) if needs_A else None
    grads_y, grads_ridge = [], []
    for first in range(0, count, chunk_size):
        used, local_columns = fits.columns[first : first + chunk_size].unique(return_inverse=True)
        index = (used // n, used % n)  # These are the matrix, and the column in it.
        distinct = A.mT[index]
        distinct_norms = safe_norm(distinct)
        grad_distinct = torch.zeros_like(distinct) if needs_A else None
        for start in range(0, len(local_columns), sub_batch_size):
            chosen = local_columns[start : start + sub_batch_size]
            rows = slice(first + start, first + start + len(chosen))
            x = fits.values[rows]
            atoms = distinct.index_select(0, chosen.flatten()).view(*chosen.shape, m)
            atoms.masked_fill_((x == 0)[..., None], 0)
            norms = distinct_norms[chosen].masked_fill_(x == 0, 0)
            ridges = None if ridge is None else ridge[rows]
            grad_atoms, grad_y, grad_ridge = _backward_of_fits(
                atoms, norms, y[rows], ridges, x, grad_x[rows], needs_A
            )
            grads_y.append(grad_y)
            grads_ridge.append(grad_ridge)
            if grad_distinct is not None:
                deterministic_index_add(grad_distinct, chosen.flatten(), grad_atoms.flatten(0, 1))
        if grad_A is not None and grad_distinct is not None:
            total = grad_distinct if first == 0 else grad_A.mT[index] + grad_distinct
            grad_A.mT.index_put_(index, total)
    return grad_A, torch.cat(grads_y), None if ridge is None else torch.cat(grads_ridge)


def _backward_of_fits(
    atoms: Tensor,
    norms: Tensor,
    y: Tensor,
    ridge: Tensor | None,
    x: Tensor,
    grad_x: Tensor,
    needs_A: bool,
) -> tuple[Any, Tensor, Any]:
    """Return the gradients of the (B, width, m) `atoms`, of y and of the ridge.

    The atoms a_j are the columns of A_S. With z = (A_S^H A_S + ridge diag(||a_j||^2))^-1 grad_x:

        grad_y     = A_S z
        grad_ridge = -sum_j ||a_j||^2 Re(z_j^* x_j)
        grad_a_j   = z_j^* (y - A_S x) - x_j^* A_S z - 2 ridge Re(z_j^* x_j) a_j

    z goes as 1 / ||a_j||^2, and so overflows or underflows long before the gradients do. It is
    never formed: u_j = ||a_j|| z_j takes its place, with atoms of unit norm.
    """
    weights = normalizing_weights(norms)
    unit_atoms = atoms * weights[..., None]
    b = weights * grad_x.masked_fill(weights == 0, 0)
    u = SelfAdjointMap.apply(b, _inverse_gram(unit_atoms, ridge))
    unit_x = x * norms
    fitted, grad_y = matmul(torch.stack([unit_x, u], 1), unit_atoms).unbind(1)
    grad_atoms = grad_ridge = None
    if needs_A:
        # The residual hands its size to z, which brings z into the range of the gradient.
        y_scale = power_of_two_scale(y)
        vectors = torch.stack([(y - fitted) / y_scale, -grad_y], 1)
        grad_atoms = matmul(torch.stack([u * (weights * y_scale), x], 2).conj(), vectors)
    if ridge is not None:
        grad_ridge = -(u.conj() * unit_x).real.sum(1, keepdim=True)
        if grad_atoms is not None:
            grad_atoms = grad_atoms - (2 * ridge * (u.conj() * x).real)[..., None] * unit_atoms
    return grad_atoms, grad_y, grad_ridge


def _inverse_gram(unit_atoms: Tensor, ridge: Tensor | None) -> Map:
    """Return the map b -> (U^H U + ridge I)^-1 b, for atoms U that are zero or of unit norm.

    It solves by Cholesky, or by conjugate gradients if a pivot is small.
    """
    gram = matmul(unit_atoms, unit_atoms.mH).conj_physical_()
    diagonal = gram.diagonal(dim1=1, dim2=2)
    is_zero = diagonal == 0
    diagonal.fill_(1)  # Zero atoms get it too, to keep a factor.
    if ridge is not None:
        diagonal.add_(ridge)
    factor, info = torch.linalg.cholesky_ex(gram.to(with_cholesky(gram.device, gram.dtype)))
    pivots = factor.diagonal(dim1=1, dim2=2).real.square()
    is_well_conditioned = bool(((info == 0) & (pivots.amin(1) > _MIN_CHOLESKY_PIVOT)).all())

    def solve(b: Tensor) -> Tensor:
        b = b.masked_fill(is_zero, 0)
        if is_well_conditioned:
            return torch.cholesky_solve(b[..., None].to(factor.device), factor)[..., 0].to(b.device)
        return solve_by_cg(
            lambda vector: matmul(vector[:, None], unit_atoms)[:, 0],
            lambda image: matmul(image[:, None], unit_atoms.mH)[:, 0],
            b,
            b.shape[1],
            ridge,
        )

    return solve
