"""A fit by products with the whole matrix alone, for many problems far from square.

It needs no block for each problem, so a small card holds many.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..accuracy import least_pivot
from ..costs import Costs, Load
from ..sparse import Support
from ..subproblem import InPlace
from ..system import System
from .iterative import WITNESSED, Equations, Iterative, steps_for, through_columns
from .places import Places
from .route import Tile


class Products(Iterative):
    name = "products"

    def equations(self, system: System, support: Support, tile: Tile, scale: Tensor) -> Equations:
        part = InPlace.of(system, support)
        gram, inside = part.sensing.matrices.gram, Places(part.sensing, support, tile.costs.n)

        def by_gram(values: Tensor) -> Tensor:
            assert gram is not None
            return inside.times(inside.spread(values), gram, values)

        bend = by_gram if _uses_gram(tile.costs, tile.load) else through_columns(part)
        return Equations(part, bend, lambda residual: residual)

    def least_curvature(self, costs: Costs) -> float:
        return least_pivot(costs.eps)

    def steps(self, costs: Costs, load: Load) -> Any:
        width = np.where(load.widest > costs.m, load.narrowest, load.widest)
        return steps_for((1 + np.sqrt(width / costs.m)) ** 2 / costs.least_eigenvalue(load))

    def later_steps(self, costs: Costs, steps: Any) -> Any:
        return steps * (math.log(costs.eps) / math.log(WITNESSED) - 1)

    def seconds(self, costs: Costs, load: Load) -> Any:
        m, n = costs.m, costs.n

        def products(vectors: int) -> Any:
            twice = 2 * costs.product(load, m, n, vectors)
            return np.where(_uses_gram(costs, load), costs.product(load, n, n, vectors), twice)

        return self.descent_seconds(costs, load, products)


def _uses_gram(costs: Costs, load: Load) -> Any:
    return (load.widest <= costs.m) & (costs.has_gram and costs.n < 2 * costs.m)
