"""A fit by products with the whole matrix alone, for many problems far from square.

It needs no block for each problem, so a small card holds many.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..accuracy import least_pivot
from ..cg import Map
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
        if uses_gram(tile.costs, tile.load):
            assert part.sensing.matrices.gram is not None
            bend = through_gram(part, part.sensing.matrices.gram)
        else:
            bend = through_columns(part)
        return Equations(part, bend, lambda residual: residual)

    def least_curvature(self, costs: Costs) -> float:
        return least_pivot(costs.eps)

    def steps(self, costs: Costs, load: Load) -> Any:
        width = np.where(load.widest > costs.m, load.narrowest, load.widest)
        return steps_for((1 + np.sqrt(width / costs.m)) ** 2 / costs.least_eigenvalue(load))

    def later_steps(self, costs: Costs, steps: Any) -> Any:
        return steps * (math.log(costs.eps) / math.log(WITNESSED) - 1)

    def seconds(self, costs: Costs, load: Load) -> Any:
        return self.descent_seconds(costs, load, partial(self.products_seconds, costs, load))

    def products_seconds(
        self, costs: Costs, load: Load, vectors: int, is_rounded: bool = False
    ) -> Any:
        """Those of one step."""
        twice = 2 * costs.product(load, costs.m, costs.n, vectors, is_rounded)
        once = costs.product(load, costs.n, costs.n, vectors, is_rounded)
        return np.where(uses_gram(costs, load), once, twice)


def through_gram(part: InPlace, gram: Tensor) -> Map:
    inside = Places(part.sensing, part.support, gram.shape[1])
    return lambda values: inside.times(inside.spread(values), gram, values)


def uses_gram(costs: Costs, load: Load) -> Any:
    return (load.widest <= costs.m) & (costs.has_gram and costs.n < 2 * costs.m)
