"""The route `products`, with its steps in half precision, on a card's matrix units.

Those keep 11 bits, as TF32 does, read half as much, and need no switch that other threads would
see. True residuals restore the accuracy, so they cost only the eigenvalues that rounding hides.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.devices import has_matrix_units
from ..costs import Costs, Load
from ..sparse import Support
from ..subproblem import InPlace
from ..system import System
from .descent import REPLACEMENTS
from .iterative import Equations, through_atoms
from .products import Products, through_gram, uses_gram
from .route import Tile, stored

_LEAST_CURVATURE = 4 * torch.finfo(torch.float16).eps  # rounding moves an eigenvalue by under 1
_HEADROOM = 2**7  # on a first direction of about 1, so that the last, at 1e-6, keeps its bits
_ALIGNED = 8  # the matrix units are fastest on sides that are multiples of this
_LAUNCHES_TO_ROUND, _LAUNCHES_TO_REPLACE, _LAUNCHES_PER_STEP = 20, 10, 2


class Rounded(Products):
    name = "rounded"
    is_rounded = True

    def serves(self, system: System, width: int) -> bool:
        policy, y = system.policy, system.y
        return (
            super().serves(system, width)
            and policy.rates.rounded > 0
            and Products.name not in policy.avoided
            and y.dtype == torch.float32
            and (y.is_cpu or y.is_meta or has_matrix_units(y.device))  # the first two stand in
            and stored(system).atoms is not None
            and 2 * self.shared_elements(system) <= policy.numbers_per_tile(in_cache=False)
        )

    def shared_elements(self, system: System) -> int:
        """The rounded copy, which lasts for one fit."""
        count, m, n = stored(system).raw.shape
        return count * n * (max(m, n) if n < 2 * m else m) // 2

    def equations(self, system: System, support: Support, tile: Tile, scale: Tensor) -> Equations:
        exact = super().equations(system, support, tile, scale)
        part, unit = exact.part, scale[:, :, None] / _HEADROOM
        assert isinstance(part, InPlace)
        matrices = part.sensing.matrices
        largest = matrices.squared_norms().amax(1)[:, None, None]
        if uses_gram(tile.costs, tile.load):
            in_half = through_gram(part, _rounded(matrices.gram, largest))
        else:
            in_half = through_atoms(part, _rounded(matrices.atoms, largest.sqrt()))

        def bend(values: Tensor) -> Tensor:
            half = values.new_empty(values.shape, dtype=torch.float16)
            return in_half(torch.mul(values, _HEADROOM, out=half)) * unit

        return exact._replace(bend=bend, exact_bend=exact.bend)

    def least_curvature(self, costs: Costs) -> float:
        return _LEAST_CURVATURE

    def seconds(self, costs: Costs, load: Load) -> Any:
        if costs.dtype != torch.float32 or not costs.rates.rounded:
            return np.full(np.shape(load.widest), np.inf)

        def step(vectors: int) -> Any:
            products = self.products_seconds(costs, load, vectors, is_rounded=True)
            return products + costs.launches(_LAUNCHES_PER_STEP)

        side = np.where(uses_gram(costs, load), costs.n, costs.m)
        copy = costs.passes(2 * load.matrices * costs.n * side) + costs.launches(_LAUNCHES_TO_ROUND)
        exact = self.products_seconds(costs, load, costs.channels)
        replacing = REPLACEMENTS * (exact + costs.launches(_LAUNCHES_TO_REPLACE, waits=1))
        suits = costs.least_eigenvalue(load) > 2 * _LEAST_CURVATURE
        return np.where(suits, self.descent_seconds(costs, load, step) + copy + replacing, np.inf)


def _rounded(stack: Tensor | None, unit: Tensor) -> Tensor:
    assert stack is not None
    count, rows, columns = stack.shape
    padded = (-(-side // _ALIGNED) * _ALIGNED for side in (rows, columns))
    half = stack.new_zeros(count, *padded, dtype=torch.float16)
    torch.div(stack, unit, out=half[:, :rows, :columns])
    return half
