"""Least squares on a support that gains one column at a time, in O(k^2) per column."""

from typing import NamedTuple

import torch
from torch import Tensor

from .cg import dot
from .least_squares import least_pivot, needs_refinement, project
from .sensing import MatrixSensing
from .sparse import Sparse, Support, take
from .system import Iterate, System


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
        stored = isinstance(system.sensing, MatrixSensing)
        updates = stored and model.groups is None and not model.nonnegative
        return cls(y.new_zeros(len(y), k, k) if updates else None, y.real.new_ones(len(y)))


def extend(
    system: System, factor: GrowingFactor, current: Iterate, units: Tensor, gradient: Tensor
) -> tuple[GrowingFactor, Iterate]:
    """The fit on `units`, given the fit `current` on all but the last and its `gradient`."""
    sensing, size = system.sensing, units.shape[1] - 1
    support = system.model.entries_of(Support(units))
    if factor.rows is None or not isinstance(sensing, MatrixSensing):
        return factor, project(system, support, current.x)

    products = sensing.gram_entries(units[:, size:], units)
    cross, length = products[:, :, :size], products[:, 0, size:].real
    overlap = (cross @ factor.rows[:, :size, :size].mH @ factor.rows[:, :size, :size])[:, 0]
    remainder = length - dot(overlap, cross[:, 0])  # squared length of the part that is new
    direction = torch.cat([-overlap, torch.ones_like(products[:, 0, size:])], 1)
    factor.rows[:, size, : size + 1] = direction * remainder.rsqrt()
    pivot = torch.minimum(factor.pivot, (remainder / length)[:, 0])
    slopes = gradient.gather(1, support.columns[:, -system.model.channels :])
    values = (direction[:, :, None] * (slopes / remainder)[:, None]).flatten(1)
    values[:, : current.x.support.width] += current.x.values
    fit = system.at(Sparse(support, values))

    if needs_refinement(system, pivot, fit.residual):
        rows, slopes = factor.rows[:, : size + 1, : size + 1], support.pick(system.gradient(fit))
        by_channel = slopes.unflatten(1, (size + 1, -1)).mT
        values = values + (by_channel @ rows.mH @ rows).mT.flatten(1)
        fit = system.at(Sparse(support, values))
        trusted = pivot > least_growing_pivot(system.eps)
        if system.workspace.must_mend(trusted):
            weak = (~trusted).nonzero()[:, 0]
            mended = project(system.take(weak), take(support, weak), take(current.x, weak))
            values[weak], fit.residual[weak] = mended.x.values, mended.residual
    return GrowingFactor(factor.rows, pivot), fit
