"""A fit on a nearly square support, preconditioned by the factor of its block plus a shift.

Without the shift, that factor would need double precision.
"""

from typing import Any

from torch import Tensor

from ..costs import Costs, Load
from ..sparse import Support
from ..system import System
from .blocks import block_elements, block_seconds, product_seconds, with_block
from .iterative import Equations, Iterative, shifted_steps, through_columns
from .route import Tile

_SHIFT = 8  # last places of the diagonal: just over what rounding takes from an eigenvalue


class Shifted(Iterative):
    name = "shifted"

    def equations(self, system: System, support: Support, tile: Tile, scale: Tensor) -> Equations:
        part = with_block(system, support, tile, self.solves(tile.costs, tile.load))
        diagonal = scale * max(support.width / tile.costs.m, 1)
        return Equations(
            part, through_columns(part), part.factor(_SHIFT * system.eps * diagonal).solve
        )

    def steps(self, costs: Costs, load: Load) -> Any:
        return shifted_steps(costs, load, _SHIFT * costs.eps)

    def seconds(self, costs: Costs, load: Load) -> Any:
        descent = self.descent_seconds(
            costs, load, lambda vectors: 2 * product_seconds(costs, load, vectors)
        )
        return descent + block_seconds(costs, load, self.solves(costs, load))

    def elements(self, costs: Costs, load: Load) -> Any:
        return super().elements(costs, load) + block_elements(costs, load)
