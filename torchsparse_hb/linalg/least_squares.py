"""Least squares on a support, by the cheapest method that can vouch for its answer.

Each method returns values, their residual and which problems it trusts. The others move on down:
CG on Gram blocks or the complement route, Cholesky with refinement, Cholesky in double precision,
the SVD.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.devices import with_double_precision
from ..core.tensors import norm
from .cg import conjugate_gradient, least_squares_cg
from .complement import fit_by_complement
from .sensing import MatrixSensing, sum_rows
from .sparse import Sparse, Support, take
from .subproblem import Gathered, InPlace, Subproblem, factor, masked_atoms
from .system import Iterate, System

# Below this relative pivot, the normal equations lose enough digits to be worth refining.
SOUND_PIVOT = 0.5
_MOST_REFINEMENTS = 4


def least_pivot(eps: float) -> float:
    """Below this relative pivot, a Cholesky factor may be rounding noise from a singular block."""
    return eps**0.6


class Fit(NamedTuple):
    values: Tensor
    residual: Tensor
    trusted: Tensor


Method = Callable[[Subproblem, System], Fit]


class _Rung(NamedTuple):
    method: Method
    copies: int = 1  # its memory over that of a plain Cholesky fit
    gathers_columns: bool = False


def project(system: System, support: Support, near: Sparse) -> Iterate:
    """The minimum-norm minimiser of ||y - A x|| on `support`. `near` may serve as a first guess."""
    sensing = system.sensing
    if not isinstance(sensing, MatrixSensing):
        return _project_matrix_free(system, support, near)
    matrices, policy, (count, m) = sensing.matrices, system.policy, system.y.shape
    if system.notes.deferring and policy.looks_at_fit(count, m, support.width):
        system.notes.deferring = False
    ladder = [_Rung(_cholesky), _Rung(_double_cholesky, 3, True), _Rung(_svd, 6, True)]
    if matrices.invertible and policy.uses_complement(m, system.n, support.width):
        ladder.insert(0, _Rung(_complement))
    elif matrices.balanced and system.notes.cg_helps and policy.cg_steps(count, m, support.width):
        ladder.insert(0, _Rung(_cg))
    order = None
    if policy.sorts_support(m, support.width, matrices.gram is None):
        order = torch.where(support.mask(), support.columns, system.n).argsort(1)
    ordered = support if order is None else Support(support.columns.gather(1, order), support.valid)
    values, residual = _first_trusted(system, ordered, ladder)
    if order is not None:
        values = torch.empty_like(values).scatter_(1, order, values)
    return Iterate(Sparse(support, values), residual)


def _first_trusted(
    system: System, support: Support, ladder: Sequence[_Rung]
) -> tuple[Tensor, Tensor]:
    values, residual, trusted = _in_tiles(ladder[0], system, support)
    if len(ladder) > 1 and system.notes.must_mend(trusted):
        rows = (~trusted).nonzero()[:, 0]
        values[rows], residual[rows] = _first_trusted(
            system.take(rows), take(support, rows), ladder[1:]
        )
    return values, residual


def _in_tiles(rung: _Rung, system: System, support: Support) -> Fit:
    """Fit supports of like size together, each tile cut to its own width."""
    assert isinstance(system.sensing, MatrixSensing)
    (count, m), valid = system.y.shape, support.valid
    measured = valid is not None and not system.notes.deferring
    sizes = np.full(count, support.width)
    if valid is not None and measured:
        sizes = valid.sum(1).cpu().numpy().clip(1)
    order = np.argsort(-sizes, kind="stable")
    gathers = rung.gathers_columns or system.sensing.matrices.gram is None
    tiles = system.policy.tiles(sizes[order], m, gathers, rung.copies)

    def fit(part: System, columns: Support, width: int) -> Fit:
        if width < support.width:
            columns = columns.cropped(width)
        values, residual, trusted = rung.method(_restrict(part, columns), part)
        return Fit(_widened(values, support.width), residual, trusted)

    if len(tiles) == 1:
        return fit(system, support, int(sizes.max()))
    rows, back = torch.from_numpy(np.stack([order, order.argsort()])).to(system.y.device)
    system, ordered = system.take(rows), take(support, rows)
    fits = [fit(system.narrowed(t), take(ordered, t), int(sizes[order[t.start]])) for t in tiles]
    return take(Fit(*(torch.cat(parts) for parts in zip(*fits, strict=True))), back)


def _widened(values: Tensor, width: int) -> Tensor:
    return values if values.shape[1] == width else F.pad(values, (0, width - values.shape[1]))


def _restrict(system: System, support: Support) -> Subproblem:
    sensing = system.sensing
    assert isinstance(sensing, MatrixSensing)
    if sensing.matrices.gram is None:
        return Gathered(masked_atoms(sensing, support), system.y, support)
    return InPlace(sensing, system.y, system.correlation, support)


def _cg(part: Subproblem, system: System) -> Fit:
    gram, b = part.gram(), part.right_hand_side()
    rows = torch.arange(b.numel(), device=b.device, dtype=torch.int32).view(b.shape)
    values, converged, stretch = conjugate_gradient(
        functools.partial(sum_rows, gram.flatten(0, 1), rows),
        b,
        tol=4 * system.eps,
        max_steps=system.policy.cg_steps(len(b), part.y.shape[1], part.support.width) or 1,
        check_every=2,
    )
    well_conditioned = converged & (stretch < 4)
    system.notes.cg_helps = 2 * int(well_conditioned.sum()) >= len(b)
    residual = part.residual(values)
    # An eigenvalue too small for CG to notice leaves a residual that is small but not rounding.
    left = norm(residual) / norm(part.y)
    suspect = (left > 32 * system.eps) & (left < system.eps**0.5)
    return Fit(values, residual, well_conditioned & ~suspect)


def _complement(part: Subproblem, system: System) -> Fit:
    sensing, y = system.sensing, part.y
    assert isinstance(sensing, MatrixSensing)
    owner = y.new_zeros(len(y), dtype=torch.int64) if sensing.owner is None else sensing.owner
    values, trusted = (
        y.new_empty(len(y), part.support.width),
        torch.empty_like(owner, dtype=torch.bool),
    )
    for matrix in owner.unique().tolist():
        rows = (owner == matrix).nonzero()[:, 0]
        inverse = sensing.matrices.ridge_inverse(matrix)
        values[rows], trusted[rows] = fit_by_complement(inverse, y[rows], take(part.support, rows))
    return Fit(values, part.residual(values), trusted)


def _cholesky(part: Subproblem, system: System) -> Fit:
    """Solve with A^H A, or for a wide support with A A^H, which gives the minimum norm."""
    wide = part.support.width > part.y.shape[1]
    solve, pivot = factor(part.row_gram() if wide else part.gram())
    eps = torch.finfo(pivot.dtype).eps
    trusted = pivot > max(least_pivot(eps), (100 * system.eps) ** 2)

    def correction(residual: Tensor) -> Tensor:
        return part.correlate(solve(residual)) if wide else solve(part.correlate(residual))

    values = correction(part.y) if wide else solve(part.right_hand_side())
    residual = part.residual(values)
    may_look = not system.policy.accelerator
    if may_look and not wide and float(pivot.min()) > SOUND_PIVOT:
        return Fit(values, residual, trusted)
    # Refining with the true residual wins back the digits that squaring the matrix lost.
    blind = system.policy.blind_refinements(part.y.shape[1], part.support.width)
    for _ in range(_MOST_REFINEMENTS if may_look else blind):
        change = correction(residual)
        values = values + change
        residual = part.residual(values)
        settled = norm(change) <= eps**0.5 * norm(values)
        if may_look and (settled | ~trusted).all():
            break
    return Fit(values, residual, trusted & settled)


def _in_double(method: Method) -> Method:
    def in_double(part: Subproblem, system: System) -> Fit:
        y = part.y
        device = with_double_precision(y.device)
        double = torch.promote_types(y.dtype, torch.float64)
        columns, valid = part.support
        support = Support(columns.to(device), None if valid is None else valid.to(device))
        precise = Gathered(part.atoms().to(device).to(double), y.to(device).to(double), support)
        values, _, trusted = method(precise, system)
        values = values.to(y.dtype).to(y.device)
        return Fit(values, part.residual(values), trusted.to(y.device))

    return in_double


_double_cholesky = _in_double(_cholesky)


@_in_double
def _svd(part: Subproblem, system: System) -> Fit:
    atoms = part.atoms()
    inverse = torch.linalg.pinv(atoms, rtol=4 * system.eps * max(atoms.shape[1:]) ** 0.5)
    values = torch.where((atoms != 0).any(2), (part.y[:, None, :] @ inverse)[:, 0], 0)
    return Fit(values, part.residual(values), values.isfinite().all(1))


def _project_matrix_free(system: System, support: Support, near: Sparse) -> Iterate:
    sensing, m = system.sensing, system.y.shape[1]
    guess = support.pick(near.dense(system.n))
    if support.width > m:  # only a start at zero leads to the minimum norm
        guess = torch.where(support.mask()[:, m : m + 1], 0, guess)
    values = least_squares_cg(
        lambda values: sensing.synthesize(Sparse(support, values)),
        lambda residual: support.pick(sensing.correlate(residual)),
        guess,
        system.at(Sparse(support, guess)).residual,
        4 * system.eps * norm(support.pick(system.correlation), keepdim=True),
        system.policy.steps_between_checks,
    )
    return system.at(Sparse(support, values))
