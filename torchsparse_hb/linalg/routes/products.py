"""A fit by products with the whole matrix alone, for many problems far from square.

It needs no block for each problem, so a small card holds many.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..accuracy import least_pivot
from ..cg import Map
from ..costs import Costs, Load
from ..subproblem import InPlace
from ..system import System
from .iterative import WITNESSED, Iterative, steps_for
from .route import Tile


class Products(Iterative):
    name = "products"

    def preconditioner(self, part: InPlace, scale: Tensor, system: System, tile: Tile) -> Map:
        return lambda residual: residual

    def normal_map(self, part: InPlace) -> Map:
        gram = part.sensing.matrices.gram
        if gram is None or part.is_wide or not _gram_is_quicker(*part.sensing.shape):
            return super().normal_map(part)
        return lambda values: part.pick(part.sensing.times(part.spread(values), gram))

    def least_curvature(self, eps: float) -> float:
        return least_pivot(eps)

    def steps(self, costs: Costs, load: Load) -> Any:
        width = np.where(load.widest > costs.m, load.narrowest, load.widest)
        return steps_for((1 + np.sqrt(width / costs.m)) ** 2 / costs.least_eigenvalue(load))

    def later_steps(self, costs: Costs, steps: Any) -> Any:
        return steps * (math.log(costs.eps) / math.log(WITNESSED) - 1)

    def seconds(self, costs: Costs, load: Load) -> Any:
        m, n = costs.m, costs.n
        by_gram = (load.widest <= m) & (costs.has_gram and _gram_is_quicker(m, n))

        def products(vectors: int) -> Any:
            twice = 2 * costs.product(load, m, n, vectors)
            return np.where(by_gram, costs.product(load, n, n, vectors), twice)

        return self.descent_seconds(costs, load, products)


def _gram_is_quicker(m: int, n: int) -> bool:
    return n < 2 * m
