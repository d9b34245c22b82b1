"""Least squares on a support that gains one column at a time, in O(k^2) per column."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.products import matmul
from ..core.tensors import norm
from .accuracy import least_pivot, to_refine
from .batched import MatrixFree
from .cg import dot
from .least_squares import project
from .sparse import Sparse, Support, take
from .system import Iterate, System

_SLIGHT = 1 / 4  # of the fit, times the pivot


def least_growing_pivot(eps: float) -> float:
    """Below it, updates lose more digits than a refinement wins back."""
    return least_pivot(eps) ** (3 / 4)


class GrowingFactor(NamedTuple):
    """The rows of W, where W^H W is the inverse of the Gram block. None if fits are made anew."""

    rows: Tensor | None  # (B, k, k), filled as the support grows
    pivot: Tensor  # the smallest relative pivot so far

    @classmethod
    def empty(cls, system: System, k: int) -> "GrowingFactor":
        y, model = system.y, system.model
        updates = system.operator.is_stored and model.groups is None and not model.nonnegative
        return cls(y.new_zeros(len(y), k, k) if updates else None, y.real.new_ones(len(y)))


def extend(
    system: System, factor: GrowingFactor, current: Iterate, units: Tensor, gradient: Tensor
) -> tuple[GrowingFactor, Iterate]:
    """The fit on `units`, given the fit `current` on all but the last and its `gradient`."""
    operator, size = system.operator, units.shape[1] - 1
    support = system.model.entries_of(Support(units))
    if factor.rows is None or isinstance(operator, MatrixFree):
        return factor, project(system, support, current.x)

    products = operator.gram_entries(units[:, size:], units)
    cross, length = products[:, :, :size], products[:, 0, size:].real
    slopes = support.pick(gradient).unflatten(1, (size + 1, -1)).mT
    # The old slopes are the last step's rounding, which the same pass over the factor mends.
    known = factor.rows[:, :size, :size]
    solved = matmul(matmul(torch.cat([cross, slopes[:, :, :size]], 1), known.mH), known)
    remainder = length - dot(solved[:, 0], cross[:, 0])  # squared length of the part that is new
    direction = torch.cat([-solved[:, :1], torch.ones_like(products[:, :, size:])], 2)
    factor.rows[:, size, : size + 1] = direction[:, 0] * remainder.rsqrt()
    pivot = torch.minimum(factor.pivot, (remainder / length)[:, 0])
    change = matmul(slopes, direction.mH) / remainder[:, None] * direction
    change[:, :, :size] += solved[:, 1:]
    values = change.mT.flatten(1) + F.pad(current.x.values, (0, system.model.channels))
    fit = system.at(Sparse(support, values))

    which = to_refine(system, pivot, fit.residual)
    if isinstance(which, Tensor):
        own = _refined(system.narrowed(which), *take((factor.rows, pivot, fit), which))
        values[which], fit.residual[which] = own.x.values, own.residual
    elif which is not None and not _is_slight(system, change, values, pivot):
        fit = _refined(system, factor.rows, pivot, fit)
    return GrowingFactor(factor.rows, pivot), fit


def _refined(system: System, factor: Tensor, pivot: Tensor, fit: Iterate) -> Iterate:
    support = fit.x.support
    size = support.width // system.model.channels
    rows, slopes = factor[:, :size, :size], support.pick(system.correlate(fit.residual))
    change = matmul(matmul(slopes.unflatten(1, (size, -1)).mT, rows.mH), rows)
    refined = system.at(Sparse(support, fit.x.values + change.mT.flatten(1)))
    accepted = pivot > least_growing_pivot(system.eps)
    if system.workspace.must_refit(accepted):
        weak = (~accepted).nonzero()[:, 0]
        refitted = project(system.take(weak), take(support, weak), Sparse.zero(system.y[weak]))
        refined.x.values[weak], refined.residual[weak] = refitted.x.values, refitted.residual
    return refined


def _is_slight(system: System, change: Tensor, values: Tensor, pivot: Tensor) -> bool:
    """Whether this step's error is within the rounding of the whole fit, if it pays to ask."""
    m, n = system.operator.shape
    if not system.policy.asks_to_save(4 * len(values) * m * n):
        return False
    is_small = norm(change.flatten(1)) <= _SLIGHT * pivot * norm(values)
    return bool((is_small & (pivot > least_growing_pivot(system.eps))).all())
