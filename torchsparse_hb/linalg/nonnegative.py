"""Non-negative least squares on a support, for a batch, by an active-set method.

The first passes move many columns at once, which usually ends it. After them it takes Lawson and
Hanson's steps, one column at a time, which cannot cycle.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensors import norm
from .sparse import Sparse, Support, packed, take
from .system import Iterate, System

_BOLD_PASSES = 5
LeastSquares = Callable[[System, Support, Sparse], Iterate]


class _Search(NamedTuple):
    rows: Tensor
    support: Support
    values: Tensor  # the last point that was not negative
    free: Tensor  # the slots to fit next
    barred: Tensor  # slots whose slope proved to be rounding
    passes: Tensor
    floor: Tensor  # slopes below this are rounding


def fit_nonnegative(system: System, support: Support, near: Sparse, fit: LeastSquares) -> Iterate:
    count, channels = len(system.y), system.model.channels
    shared = system.model.in_one_channel(support)
    columns, valid = (
        t[:, None].expand(-1, channels, -1).flatten(0, 1) for t in (shared.columns, shared.mask())
    )
    slots = Support(columns, valid)
    plain = system.separated()  # each channel frees its own columns
    values = plain.y.new_zeros(columns.shape)
    rows = torch.arange(len(plain.y), device=columns.device)
    size = slots.pick(plain.correlation).abs().amax(1, keepdim=True)
    search = _Search(
        rows, slots, values.clone(), slots.mask(), ~slots.mask(), rows * 0, 8 * system.eps * size
    )
    for step in range(1, 8 * columns.shape[1] + 33):
        search, done = _step(plain, search, fit)
        if step % system.policy.steps_between_checks == 0:
            values[search.rows] = search.values
            running = (~done).nonzero()[:, 0]
            if len(running) == 0:
                break
            if len(running) < len(done):
                plain, search = plain.narrowed(running), take(search, running)
    return system.at(Sparse(support, values.view(count, channels, -1).mT.flatten(1)))


def _step(system: System, search: _Search, fit: LeastSquares) -> tuple[_Search, Tensor]:
    """One fit on the free slots. A search that is done stays where it is."""
    _, support, x, free, barred, passes, floor = search
    slots = packed(torch.arange(support.width, device=x.device).expand_as(x), free, support.width)
    chosen = Support(support.columns.gather(1, slots.columns), slots.valid)
    found = fit(system, chosen, Sparse(chosen, slots.pick(x)))
    z = Sparse(slots, found.x.values).dense(support.width)
    negative = free & (z <= 0)
    feasible, careful = ~negative.any(1, keepdim=True), passes[:, None] >= _BOLD_PASSES

    # A careful step goes toward z until the first value reaches zero; a bold one drops them all.
    reach = torch.where(negative, x / (x - z).clamp_min(torch.finfo(x.dtype).tiny), 2)
    step = reach.amin(1, keepdim=True)
    blocked = negative & (~careful | (reach == step))
    partway = torch.where(blocked, 0, (x + step * (z - x)).clamp_min(0))
    barred = barred | (blocked & careful & (x == 0))
    moved = feasible & careful & (norm(z - x, True) > system.eps**0.5 * norm(z, True))
    barred = torch.where(moved, ~support.mask(), barred)

    slopes = support.pick(system.gradient(found)).masked_fill_(free | barred, 0)
    rising = slopes > floor
    steepest = torch.zeros_like(free).scatter_(1, slopes.argmax(1, keepdim=True), True)
    passes = passes + feasible[:, 0]
    joining = rising & (steepest | (passes[:, None] < _BOLD_PASSES))
    search = search._replace(
        values=torch.where(feasible, z, torch.where(careful, partway, x)),
        free=torch.where(feasible, free | joining, free & ~blocked),
        barred=barred,
        passes=passes,
    )
    return search, feasible[:, 0] & ~rising.any(1)
