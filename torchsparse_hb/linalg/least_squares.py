"""Least squares on a support.

Each method returns values, their residual and which problems it trusts. The others move on down:
Cholesky with refinement, the same in double precision, the SVD.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.devices import with_double_precision
from ..core.tensors import norm
from .cg import conjugate_gradient, most_steps
from .nonnegative import fit_nonnegative
from .sensing import MatrixSensing
from .sparse import Sparse, Support, take
from .subproblem import Gathered, InPlace, Subproblem, factor, masked_atoms
from .system import Iterate, System

# Below this relative pivot, the normal equations lose enough digits to be worth refining.
SOUND_PIVOT = 0.5
_SINGULAR_POWER = 0.6  # of the precision: a smaller pivot has too few digits left to be refined
# In last places of the data: the error of a product, the residual of an exact fit, and the
# distance from the span below which a column counts as dependent, even in a fit in double.
DATA_ROUNDING, EXACT_FIT, _DEPENDENT = 4, 32, 100
_LONGEST_SOUND_SUM = 512  # a product keeps running sums over the rows, whose error grows with them


def needs_refinement(system: System, pivot: Tensor, residual: Tensor) -> bool:
    """Always, where finding out would stall the device."""
    if system.policy.accelerator or system.sensing.shape[0] > _LONGEST_SOUND_SUM:
        return True
    # The fit's own error may be most of so small a residual, and keep it from the tolerance.
    left = norm(residual.flatten(1)) / norm(system.y)
    nearly_exact = (left > EXACT_FIT * system.eps) & (left < system.eps**0.5)
    return bool((nearly_exact | ~(pivot > SOUND_PIVOT)).any())


def least_pivot(eps: float) -> float:
    """Below this relative pivot, a Cholesky factor may be rounding noise from a singular block."""
    return eps**_SINGULAR_POWER


class Fit(NamedTuple):
    values: Tensor  # (B, L, width)
    residual: Tensor  # (B, L, m)
    trusted: Tensor


class _Rung(NamedTuple):
    method: Callable[[Subproblem, System], Fit]
    copies: int = 1  # its memory over that of the first; those after the first work in double


def project(system: System, support: Support, near: Sparse) -> Iterate:
    """The best fit on `support` that the system's model allows. `near` may serve as a guess."""
    if system.model.nonnegative:
        return fit_nonnegative(system, support, near, least_squares)
    return least_squares(system, support, near)


def least_squares(system: System, support: Support, near: Sparse) -> Iterate:
    """The minimum-norm minimiser of ||y - A x|| on `support`."""
    if not isinstance(system.sensing, MatrixSensing):
        return _matrix_free(system, support, near)
    columns, m = system.model.in_one_channel(support), system.sensing.shape[0]
    if system.workspace.deferring and system.policy.looks_at_fit(len(system.y), m, columns.width):
        system.workspace.deferring = False
    values, residual = _first_trusted(system, columns, _LADDER)
    return Iterate(Sparse(support, values.mT.flatten(1)), residual.flatten(1))


def _first_trusted(
    system: System, support: Support, ladder: Sequence[_Rung]
) -> tuple[Tensor, Tensor]:
    values, residual, trusted = _in_tiles(ladder[0], system, support)
    if len(ladder) > 1 and system.workspace.must_mend(trusted):
        rows = (~trusted).nonzero()[:, 0]
        values[rows], residual[rows] = _first_trusted(
            system.take(rows), take(support, rows), ladder[1:]
        )
    return values, residual


def _in_tiles(rung: _Rung, system: System, support: Support) -> Fit:
    """Fit supports of like size together, each tile cut to its own width."""
    assert isinstance(system.sensing, MatrixSensing)
    sizes = np.full(len(system.y), support.width)
    if support.valid is not None and not system.workspace.deferring:
        sizes = support.valid.sum(1).cpu().numpy().clip(1)
    order = np.argsort(-sizes, kind="stable")
    gathers = rung.copies > 1 or system.sensing.matrices.gram is None
    tiles = system.policy.tiles(sizes[order], system.sensing.shape[0], gathers, rung.copies)

    def fit(part: System, columns: Support, width: int) -> Fit:
        if width == support.width:
            return _fit_tile(rung, part, columns)
        values, residual, trusted = _fit_tile(rung, part, columns.cropped(width))
        return Fit(F.pad(values, (0, support.width - width)), residual, trusted)

    if len(tiles) == 1:
        return fit(system, support, int(sizes.max()))
    rows, back = torch.from_numpy(np.stack([order, order.argsort()])).to(system.y.device)
    system, ordered = system.take(rows), take(support, rows)
    fits = [fit(system.narrowed(t), take(ordered, t), int(sizes[order[t.start]])) for t in tiles]
    return take(Fit(*(torch.cat(parts) for parts in zip(*fits, strict=True))), back)


def _fit_tile(rung: _Rung, system: System, support: Support) -> Fit:
    sensing, y = system.sensing, system.by_channel(system.y)
    assert isinstance(sensing, MatrixSensing)
    if rung.copies == 1 and sensing.matrices.gram is not None and support.width <= y.shape[2]:
        correlation = system.by_channel(system.correlation)
        return rung.method(InPlace(sensing, support, y, correlation), system)
    part = Gathered(masked_atoms(sensing, support), y)
    if rung.copies == 1:
        return rung.method(part, system)
    device, double = with_double_precision(y.device), torch.promote_types(y.dtype, torch.float64)
    precise = Gathered(part.atoms.to(device).to(double), y.to(device).to(double))
    values, _, trusted = rung.method(precise, system)
    values = values.to(y.dtype).to(y.device)
    return Fit(values, part.residual(values), trusted.to(y.device))


def _cholesky(part: Subproblem, system: System) -> Fit:
    """Solve with A^H A, or for a wide support with A A^H, which gives the minimum norm."""
    m = part.y.shape[2]
    atoms = part.atoms if isinstance(part, Gathered) and part.atoms.shape[1] > m else None
    solve, pivot = factor(part.gram() if atoms is None else atoms.mH.bmm(atoms))
    eps = torch.finfo(pivot.dtype).eps
    trusted = pivot > max(least_pivot(eps), (_DEPENDENT * system.eps) ** 2)

    def correction(residual: Tensor) -> Tensor:
        return solve(part.correlate(residual)) if atoms is None else part.correlate(solve(residual))

    values = solve(part.right_hand_side()) if atoms is None else correction(part.y)
    residual = part.residual(values)
    if atoms is None and not needs_refinement(system, pivot, residual):
        return Fit(values, residual, trusted)
    # Refining with the true residual wins back the digits that squaring the matrix lost.
    for _ in range(system.policy.refinements(m, values.shape[2])):
        change = correction(residual)
        values = values + change
        residual = part.residual(values)
    settled = change.norm(dim=(1, 2)) <= eps**0.5 * values.norm(dim=(1, 2))
    return Fit(values, residual, trusted & settled)


def _svd(part: Subproblem, system: System) -> Fit:
    assert isinstance(part, Gathered)
    inverse = torch.linalg.pinv(
        part.atoms, rtol=DATA_ROUNDING * system.eps * max(part.atoms.shape[1:]) ** 0.5
    )
    values = torch.where((part.atoms != 0).any(2)[:, None], part.y @ inverse, 0)
    return Fit(values, part.residual(values), values.isfinite().flatten(1).all(1))


_LADDER = (_Rung(_cholesky), _Rung(_cholesky, copies=3), _Rung(_svd, copies=6))


def _matrix_free(system: System, support: Support, near: Sparse) -> Iterate:
    m = system.y.shape[1]
    guess = support.pick(near.dense(system.n))
    if support.width > m:  # only a start at zero leads to the minimum norm
        guess = torch.where(support.mask()[:, m : m + 1], 0, guess)
    residual = system.at(Sparse(support, guess)).residual

    def adjoint(residual: Tensor) -> Tensor:
        return support.pick(system.correlate(residual))

    change = conjugate_gradient(
        lambda values: system.apply(Sparse(support, values).dense(system.n)),
        adjoint,
        adjoint(residual),
        DATA_ROUNDING * system.eps * norm(support.pick(system.correlation), keepdim=True),
        most_steps(support.width),
        residual=residual,
        check_every=system.policy.steps_between_checks,
    )
    return system.at(Sparse(support, guess + change))
