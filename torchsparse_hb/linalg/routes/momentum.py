"""A fit by the heavy ball on each problem's block, for many incoherent supports on a CPU.

Torch factors a batch of blocks one at a time, on one core. Here a step is one batched product with
no inner products, since the spectrum of s^2 m random columns is known: it lies between (1 - s)^2
and (1 + s)^2. A random right-hand side, the witness, arrives only if that is about right.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import LAST_PLACES, binary_scale, norm, seeded_probes
from ..accuracy import EVERY_ROW, has_settled, to_refine
from ..costs import Costs, Load
from ..factors import masked
from ..lookups import times_blocks
from ..sparse import Support
from ..subproblem import InPlace
from ..system import System
from .blocks import product_seconds
from .route import Fit, Route, Tile, stored

_FEWEST_COLUMNS, _MOST_OF_M = 24, 0.5  # outside them, a factorisation always wins
_BELOW, _ABOVE = 0.88, 1.25  # on its ends: columns that one y has chosen are more alike than that
_STRAGGLERS = 0.04  # this share of a tile is quicker to factor than to wait for
_STEPS_PER_LOOK, _MOST_LOOKS = 2, 6
# Passes over a block to gather it and in a step, which finds it in the cache; and over a vector.
_PER_BLOCK, _PER_STEP, _PER_VECTOR = 5, 0.1, 1
_VECTORS = 10  # that each right-hand side holds at once
_LAUNCHES, _LAUNCHES_PER_STEP = 80, 3


class Momentum(Route):
    name = "momentum"
    may_fail = True

    def serves(self, system: System, width: int) -> bool:
        pays = width >= _FEWEST_COLUMNS and not system.policy.accelerator
        if not (pays or self.name in system.policy.insisted) or system.is_differentiated:
            return False
        is_narrow = 0 < width <= _MOST_OF_M * system.sensing.shape[0]
        return is_narrow and stored(system).gram is not None and not system.workspace.deferring

    def fit(self, system: System, support: Support, tile: Tile) -> Fit:
        part, eps = InPlace.of(system, support), system.eps
        block = masked(part.sensing.gram_entries(support.columns, support.columns), support.valid)
        used = block.diagonal(dim1=1, dim2=2) != 0
        ball = _Ball(block, used, *map(float, _spectrum(tile.costs, tile.load)))
        b = part.right_hand_side()
        witness = seeded_probes((1, 1, support.width), b, seed=4) * used[:, None]
        solution, trusted = ball.solve(torch.cat([b, witness], 1), LAST_PLACES * eps)
        values = solution[:, :-1].contiguous()
        residual = part.residual(values)
        rows = to_refine(system, torch.ones_like(trusted), residual * trusted[:, None, None])
        if rows is not EVERY_ROW:  # a few go with the stragglers
            return Fit(
                values,
                residual,
                trusted.index_fill_(0, rows, False) if isinstance(rows, Tensor) else trusted,
            )
        change, arrived = ball.solve(part.correlate(residual), eps**0.25)
        values += change
        trusted &= arrived & has_settled(change, values, eps)
        return Fit(values, part.residual(values), trusted)

    def seconds(self, costs: Costs, load: Load) -> Any:
        steps = math.log(costs.eps) / np.log(_rate(*_spectrum(costs, load)))
        vectors = _PER_VECTOR * (costs.channels + 1)
        passes = load.widest * (_PER_BLOCK + steps * _PER_STEP * (costs.channels + 1) / 2)
        return (
            costs.passes(load.count * load.widest * (passes + steps * vectors))
            + costs.launches(_LAUNCHES + _LAUNCHES_PER_STEP * steps)
            + 3 * product_seconds(costs, load, costs.channels)
        )

    def elements(self, costs: Costs, load: Load) -> Any:
        return load.widest * (3 * load.widest + _VECTORS * (costs.channels + 1))


def _spectrum(costs: Costs, load: Load) -> tuple[Any, Any]:
    s = np.sqrt(np.minimum(load.widest / costs.m, _MOST_OF_M))
    return _BELOW * (1 - s) ** 2, _ABOVE * (1 + s) ** 2


def _rate(low: Any, high: Any) -> Any:
    """The share of the error that a step leaves."""
    return (high**0.5 - low**0.5) / (high**0.5 + low**0.5)


class _Ball:
    """x <- x + alpha (b - x G) + beta (x - x_previous), with Chebyshev's alpha and beta."""

    def __init__(self, block: Tensor, used: Tensor, low: float, high: float) -> None:
        """The spectrum is given as shares of the mean diagonal. It writes to the block G."""
        diagonal = block.diagonal(dim1=1, dim2=2)
        mean = float(diagonal.real.sum() / used.sum().clamp_min(1))
        self._centre, self._block = (mean or 1) * (high + low) / 2, block
        self._radius, self._rate = (high - low) / (high + low), _rate(low, high)
        diagonal -= self._centre

    def solve(self, b: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """b G^-1, and the problems whose residuals are within the relative `tolerance`."""
        unit = binary_scale(b)
        b = b / unit
        x, earlier, goal = b.clone(), torch.zeros_like(b), tolerance * norm(b)
        steps, weight = round(math.log(tolerance) / math.log(self._rate)), 2.0
        shifted = times_blocks(self._block, b.shape[1])

        def stepped(x: Tensor) -> Tensor:
            """x plus its residual, on the scale of the centre."""
            return torch.add(b, shifted(x), alpha=-1 / self._centre)

        for _ in range(_MOST_LOOKS):
            for _ in range(steps):
                weight = 1 / (1 - weight * self._radius**2 / 4)
                x, earlier = earlier.lerp_(stepped(x), weight), x
            left = stepped(x).sub_(x)
            arrived, steps = (norm(left) <= goal).all(1), _STEPS_PER_LOOK
            if int((~arrived).sum()) <= _STRAGGLERS * len(b):
                break
        return x.mul_(unit / self._centre), arrived
