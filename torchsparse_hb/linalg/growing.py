"""Least squares on a support that gains one column at a time, in O(k^2) per column."""

from typing import NamedTuple

import torch
from torch import Tensor

from .cg import dot
from .least_squares import SOUND_PIVOT, least_pivot, project
from .sensing import MatrixSensing
from .sparse import Sparse, Support, take
from .system import Iterate, System


class GrowingFactor(NamedTuple):
    """The rows of W, where W^H W is the inverse of the Gram block. None without stored columns."""

    rows: Tensor | None  # (B, k, k), filled as the support grows
    pivot: Tensor  # the smallest relative pivot so far

    @classmethod
    def empty(cls, system: System, k: int) -> "GrowingFactor":
        y = system.y
        stored = isinstance(system.sensing, MatrixSensing)
        return cls(y.new_zeros(len(y), k, k) if stored else None, y.real.new_ones(len(y)))


def extend(
    system: System, factor: GrowingFactor, current: Iterate, column: Tensor, slope: Tensor
) -> tuple[GrowingFactor, Iterate]:
    """Add `column` (B, 1), whose product with the residual is `slope`, to the fit `current`."""
    sensing, size = system.sensing, current.x.support.width
    support = Support(torch.cat([current.x.support.columns, column], 1))
    if factor.rows is None or not isinstance(sensing, MatrixSensing):
        return factor, project(system, support, current.x)

    def times_inverse(b: Tensor, rows: Tensor) -> Tensor:
        return ((b[:, None, :] @ rows.mH) @ rows)[:, 0]

    products = sensing.gram_entries(column, support.columns)[:, 0]
    cross, length = products[:, :size], products[:, size:].real
    overlap = times_inverse(cross, factor.rows[:, :size, :size])
    remainder = length - dot(overlap, cross)  # squared length of the part that is new
    direction = torch.cat([-overlap, torch.ones_like(slope)], 1)
    factor.rows[:, size, : size + 1] = direction * remainder.rsqrt()
    pivot = torch.minimum(factor.pivot, (remainder / length)[:, 0])
    values = direction * (slope / remainder)
    values[:, :size] += current.x.values
    fit = system.at(Sparse(support, values))

    if system.policy.accelerator or not float(pivot.min()) > SOUND_PIVOT:
        rows = factor.rows[:, : size + 1, : size + 1]
        values = values + times_inverse(support.pick(system.gradient(fit)), rows)
        fit = system.at(Sparse(support, values))
        trusted = pivot > least_pivot(system.eps) ** 0.75
        if system.notes.must_mend(trusted):
            weak = (~trusted).nonzero()[:, 0]
            mended = project(system.take(weak), take(support, weak), take(current.x, weak))
            values[weak], fit.residual[weak] = mended.x.values, mended.residual
    return GrowingFactor(factor.rows, pivot), fit
