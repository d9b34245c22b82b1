"""Non-negative least squares on a support, for a batch, by an active-set method.

The first passes move many columns at once, which usually ends it. After them it takes Lawson and
Hanson's steps, one column at a time, which cannot cycle.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensors import ROUNDING_ULPS, norm
from .sparse import Sparse, Support, packed, take
from .system import Iterate, System

BOLD_PASSES = 5  # they usually end it, but unlike the careful ones they can cycle
STEPS_PER_COLUMN, SPARE_STEPS = 8, 32  # far more than exact arithmetic takes; a bound on rounding
LeastSquares = Callable[[System, Support, Sparse], Iterate]


class _ActiveSet(NamedTuple):
    rows: Tensor
    support: Support
    values: Tensor  # the last point that was not negative
    free: Tensor  # the slots to fit next
    barred: Tensor  # slots whose slope proved to be rounding
    passes: Tensor
    floor: Tensor  # slopes below this are rounding


def fit_nonnegative(
    system: System, support: Support, near: Sparse, fit: LeastSquares, warm: bool = False
) -> Iterate:
    """A `warm` start goes from `near` by careful steps, as suits a support of which few stay."""
    count, channels = len(system.y), system.model.channels
    shared = system.model.in_one_channel(support)
    columns, valid = (
        t[:, None].expand(-1, channels, -1).flatten(0, 1) for t in (shared.columns, shared.mask())
    )
    slots = Support(columns, valid)
    plain = system.separated()  # each channel frees its own columns
    values = plain.y.new_zeros(columns.shape)
    rows = torch.arange(len(plain.y), device=columns.device)
    floor = ROUNDING_ULPS * system.eps * slots.pick(plain.correlation).abs().amax(1, keepdim=True)
    active = _ActiveSet(rows, slots, values.clone(), valid, ~valid, rows * 0, floor)
    if warm:
        start = slots.pick(near.dense(system.n).view(len(rows), -1)).clamp_min(0)
        active = active._replace(values=start, free=start > 0, passes=active.passes + BOLD_PASSES)
    for step in range(1, STEPS_PER_COLUMN * columns.shape[1] + SPARE_STEPS + 1):
        active, done = _step(plain, active, fit)
        if step % system.policy.steps_between_checks == 0:
            values[active.rows] = active.values
            running = (~done).nonzero()[:, 0]
            if len(running) == 0:
                break
            if len(running) < len(done):
                plain, active = plain.narrowed(running), take(active, running)
    return system.at(Sparse(support, values.view(count, channels, -1).mT.flatten(1)))


def _step(system: System, active: _ActiveSet, fit: LeastSquares) -> tuple[_ActiveSet, Tensor]:
    """One fit on the free slots. A problem that is done stays where it is."""
    _, support, x, free, barred, passes, floor = active
    slots = packed(torch.arange(support.width, device=x.device).expand_as(x), free, support.width)
    chosen = Support(support.columns.gather(1, slots.columns), slots.valid)
    found = fit(system, chosen, Sparse(chosen, slots.pick(x)))
    z = Sparse(slots, found.x.values).dense(support.width)
    negative = free & (z <= 0)
    feasible, careful = ~negative.any(1, keepdim=True), passes[:, None] >= BOLD_PASSES

    # A careful step goes toward z until the first value reaches zero; a bold one drops them all.
    reach = torch.where(negative, x / (x - z).clamp_min(torch.finfo(x.dtype).tiny), 2)
    step = reach.amin(1, keepdim=True)
    blocked = negative & (~careful | (reach == step))
    partway = torch.where(blocked, 0, (x + step * (z - x)).clamp_min(0))
    barred = barred | (blocked & careful & (x == 0))
    moved = feasible & careful & (norm(z - x, True) > system.eps**0.5 * norm(z, True))
    barred = torch.where(moved, ~support.mask(), barred)

    slopes = support.pick(system.correlate(found.residual)).masked_fill_(free | barred, 0)
    rising = slopes > floor
    steepest = torch.zeros_like(free).scatter_(1, slopes.argmax(1, keepdim=True), True)
    passes = passes + feasible[:, 0]
    joining = rising & (steepest | (passes[:, None] < BOLD_PASSES))
    active = active._replace(
        values=torch.where(feasible, z, torch.where(careful, partway, x)),
        free=torch.where(feasible, free | joining, free & ~blocked),
        barred=barred,
        passes=passes,
    )
    return active, feasible[:, 0] & ~rising.any(1)
