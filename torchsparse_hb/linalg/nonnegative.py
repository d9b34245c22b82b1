"""Non-negative least squares on a support, for a batch, by an active-set method.

Each slot of the support is either free or held at zero. A step fits y on the free slots. If the
fit is positive, that ends a pass, and slots with a positive gradient are freed. Otherwise slots
that the fit made negative are held at zero.

The first passes take block steps, which move all such slots at once. They usually reach the
solution, but can cycle. Later passes take Lawson and Hanson's steps, which move one and cannot.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensors import ROUNDING_ULPS, norm
from .sparse import Sparse, Support, packed, take
from .system import Iterate, System

BLOCK_PASSES = 5  # the number of passes that take block steps
# This limit is far more than exact arithmetic needs. It ends a cycle that rounding has caused.
STEPS_PER_COLUMN, SPARE_STEPS = 8, 32

LeastSquares = Callable[[System, Support, Sparse], Iterate]


class _ActiveSet(NamedTuple):
    """The state of the problems that are still running."""

    rows: Tensor  # (B,): their rows in the whole batch
    support: Support
    x: Tensor  # (B, width): the last feasible point
    free: Tensor  # (B, width): the slots to fit on next
    excluded: Tensor  # (B, width): padding, and slots whose positive gradient was only rounding
    passes: Tensor  # (B,)
    min_gradient: Tensor  # (B, 1): the size below which a gradient is rounding


def fit_nonnegative(
    system: System, support: Support, near: Sparse, fit: LeastSquares, warm: bool = False
) -> Iterate:
    """Minimise ||y - A x|| over x >= 0 on `support`, with `fit` for the unconstrained problems.

    A `warm` start begins at `near` and takes no block steps, which is best if few columns stay.
    """
    count, channels = len(system.y), system.model.channels
    # Each channel frees different columns, so each becomes a problem of its own.
    shared = system.model.in_one_channel(support)
    valid = shared.mask()
    columns = shared.columns[:, None].expand(-1, channels, -1).flatten(0, 1)
    valid = valid[:, None].expand(-1, channels, -1).flatten(0, 1)
    separated = system.separated()
    values = separated.y.new_zeros(columns.shape)
    state = _initial_state(separated, Support(columns, valid), values)
    if warm:
        start = state.support.pick(near.dense(system.n).view(len(values), -1)).clamp_min(0)
        state = state._replace(x=start, free=start > 0, passes=state.passes + BLOCK_PASSES)

    max_steps = STEPS_PER_COLUMN * shared.width + SPARE_STEPS
    for step in range(1, max_steps + 1):
        state, done = _step(separated, state, fit)
        if step % system.policy.steps_between_checks == 0:
            values[state.rows] = state.x
            running = (~done).nonzero()[:, 0]
            if len(running) == 0:
                break
            if len(running) < len(done):
                separated = separated.narrowed(running)
                state = take(state, running)
    return system.at(Sparse(support, values.view(count, channels, -1).mT.flatten(1)))


def _initial_state(system: System, support: Support, zeros: Tensor) -> _ActiveSet:
    """Start at x = 0, with all slots free."""
    rows = torch.arange(len(system.y), device=zeros.device)
    max_gradient = support.pick(system.correlation).abs().amax(1, keepdim=True)
    min_gradient = ROUNDING_ULPS * system.eps * max_gradient
    valid = support.mask()
    return _ActiveSet(rows, support, zeros.clone(), valid, ~valid, rows * 0, min_gradient)


def _step(system: System, state: _ActiveSet, fit: LeastSquares) -> tuple[_ActiveSet, Tensor]:
    """Fit once on the free slots, and return the new state and which problems are done.

    Both outcomes of the fit are computed for every problem, and `where` selects between them, so
    that nothing is read from the device. A problem that is done stays where it is.
    """
    rows, support, x, free, excluded, passes, min_gradient = state

    # z is the unconstrained fit on the free slots.
    width = support.width
    free_slots = packed(torch.arange(width, device=x.device).expand_as(x), free, width)
    free_columns = Support(support.columns.gather(1, free_slots.columns), free_slots.valid)
    unconstrained = fit(system, free_columns, Sparse(free_columns, free_slots.pick(x)))
    z = Sparse(free_slots, unconstrained.x.values).dense(width)
    negative = free & (z <= 0)
    feasible = ~negative.any(1, keepdim=True)
    one_at_a_time = passes[:, None] >= BLOCK_PASSES

    # If z is infeasible, a block step drops all negative slots and leaves x alone. Lawson and
    # Hanson's step moves x toward z until the first slot reaches zero, and drops that one.
    tiny = torch.finfo(x.dtype).tiny
    step_to_zero = torch.where(negative, x / (x - z).clamp_min(tiny), 2)  # 2 is beyond z.
    step = step_to_zero.amin(1, keepdim=True)
    dropped = negative & (~one_at_a_time | (step_to_zero == step))
    x_toward_z = torch.where(dropped, 0, (x + step * (z - x)).clamp_min(0))

    # A slot that is dropped as soon as it is freed would cycle, so it is excluded until x moves.
    excluded = excluded | (dropped & one_at_a_time & (x == 0))
    takes_z = feasible & one_at_a_time
    has_moved = takes_z & (norm(z - x, keepdim=True) > system.eps**0.5 * norm(z, keepdim=True))
    excluded = torch.where(has_moved, ~support.mask(), excluded)

    # If z is feasible, a block step frees all slots with a positive gradient A^H (y - A z), and
    # Lawson and Hanson's step frees the steepest. If there is none, z is the solution.
    gradient = support.pick(system.correlate(unconstrained.residual))
    gradient.masked_fill_(free | excluded, 0)
    improving = gradient > min_gradient
    steepest = torch.zeros_like(free).scatter_(1, gradient.argmax(1, keepdim=True), True)
    passes = passes + feasible[:, 0]
    freed = improving & (steepest | (passes[:, None] < BLOCK_PASSES))

    x = torch.where(feasible, z, torch.where(one_at_a_time, x_toward_z, x))
    free = torch.where(feasible, free | freed, free & ~dropped)
    done = feasible[:, 0] & ~improving.any(1)
    return _ActiveSet(rows, support, x, free, excluded, passes, min_gradient), done
