"""Least squares on a support that gains one column at a time, in O(k^2) per column.

Let G be the Gram matrix of the old columns, and c their inner products with the new column a. Let
s = ||a||^2 - c^H G^-1 c and d = (-G^-1 c, 1). The inverse of the new Gram matrix is then G^-1,
padded with zeros, plus d d^H / s. So a factor W with W^H W = G^-1 gains the row d^H / sqrt(s).
The code keeps vectors as rows, so for complex data it stores the conjugate of W.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.products import matmul
from ..core.tensors import norm
from .batched import MatrixFree
from .cg import dot
from .least_squares import project
from .sparse import Sparse, Support, take
from .subproblem import EVERY_ROW, least_pivot, rows_to_refine
from .system import Iterate, System

# An update needs no refinement if its norm is below this, times the pivot, times that of the fit.
_SMALL_UPDATE = 1 / 4


def least_growing_pivot(eps: float) -> float:
    """Return the relative pivot below which updates lose more digits than refinement restores."""
    return least_pivot(eps) ** (3 / 4)


class GrowingFactor(NamedTuple):
    """The inverse Cholesky factor W of each problem's support."""

    rows: Tensor | None  # (B, k, k), filled as the support grows; None if each fit starts afresh
    pivot: Tensor  # (B,): the smallest relative pivot so far

    @classmethod
    def empty(cls, system: System, k: int) -> "GrowingFactor":
        y, model = system.y, system.model
        can_update = system.operator.is_stored and model.groups is None and not model.nonnegative
        return cls(y.new_zeros(len(y), k, k) if can_update else None, y.real.new_ones(len(y)))


def extend(
    system: System, factor: GrowingFactor, current: Iterate, units: Tensor, gradient: Tensor
) -> tuple[GrowingFactor, Iterate]:
    """Add the last of the (B, size + 1) `units` to the factor, and return the fit on all of them.

    `current` is the fit on the other units, and `gradient` is A^H times its residual. A unit is a
    column or a group of columns. Only single columns use the factor.
    """
    size = units.shape[1] - 1
    support = system.model.entries_of(Support(units))
    if factor.rows is None or isinstance(system.operator, MatrixFree):
        return factor, project(system, support, current.x)

    gram_row = system.operator.gram_entries(units[:, size:], units)  # (B, 1, size + 1)
    cross = gram_row[:, :, :size]  # c
    squared_norm = gram_row[:, 0, size:].real  # ||a||^2
    gradient = support.pick(gradient).unflatten(1, (size + 1, -1)).mT  # (B, L, size + 1)

    # On the old columns, the gradient is only the rounding error of the last step. One pass over W
    # applies G^-1 both to it and to c, so correcting that error costs almost nothing.
    W = factor.rows[:, :size, :size]
    solved = matmul(matmul(torch.cat([cross, gradient[:, :, :size]], 1), W.mH), W)
    schur_complement = squared_norm - dot(solved[:, 0], cross[:, 0])  # s
    direction = torch.cat([-solved[:, :1], torch.ones_like(gram_row[:, :, size:])], 2)  # d
    factor.rows[:, size, : size + 1] = direction[:, 0] * schur_complement.rsqrt()
    pivot = torch.minimum(factor.pivot, (schur_complement / squared_norm)[:, 0])

    # x changes by the new inverse times the gradient.
    change = matmul(gradient, direction.mH) / schur_complement[:, None] * direction
    change[:, :, :size] += solved[:, 1:]
    values = change.mT.flatten(1) + F.pad(current.x.values, (0, system.model.channels))
    fit = system.at(Sparse(support, values))

    rows = rows_to_refine(system, pivot, fit.residual)
    if isinstance(rows, Tensor):
        refined = _refine(system.narrowed(rows), *take((factor.rows, pivot, fit), rows))
        values[rows], fit.residual[rows] = refined.x.values, refined.residual
    elif rows is EVERY_ROW and not _can_skip_refinement(system, change, values, pivot):
        fit = _refine(system, factor.rows, pivot, fit)
    return GrowingFactor(factor.rows, pivot), fit


def _refine(system: System, factor: Tensor, pivot: Tensor, fit: Iterate) -> Iterate:
    """Take one step of iterative refinement, and fit afresh where the pivot is too small for it."""
    support = fit.x.support
    size = support.width // system.model.channels
    W = factor[:, :size, :size]
    gradient = support.pick(system.correlate(fit.residual)).unflatten(1, (size, -1)).mT
    change = matmul(matmul(gradient, W.mH), W)
    refined = system.at(Sparse(support, fit.x.values + change.mT.flatten(1)))
    accepted = pivot > least_growing_pivot(system.eps)
    if system.workspace.must_refit(accepted):
        rows = (~accepted).nonzero()[:, 0]
        refitted = project(system.take(rows), take(support, rows), Sparse.zero(system.y[rows]))
        refined.x.values[rows], refined.residual[rows] = refitted.x.values, refitted.residual
    return refined


def _can_skip_refinement(system: System, change: Tensor, values: Tensor, pivot: Tensor) -> bool:
    """Return whether every update is so small that its error is within the rounding of its fit."""
    m, n = system.operator.shape
    refinement_flops = 4 * len(values) * m * n
    if not system.policy.is_worth_a_read(refinement_flops):  # Refining is faster than finding out.
        return False
    is_small = norm(change.flatten(1)) <= _SMALL_UPDATE * pivot * norm(values)
    return bool((is_small & (pivot > least_growing_pivot(system.eps))).all())
