"""A fit on a nearly square or wide support, preconditioned by the factor of A^H A + shift.

Without the shift, that factor would need double precision, or not exist.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..cg import Map
from ..costs import Costs, Load
from ..subproblem import InPlace
from ..system import System
from .iterative import Iterative, shifted_steps
from .route import Tile, stored

# In last places of a column's squared norm. A wide support's preconditioner is a difference, and
# is as small as the shift.
_SHIFT, _SHIFT_IF_WIDE = 8, 120


class Shifted(Iterative):
    name = "shifted"

    def serves(self, system: System, width: int) -> bool:
        return stored(system).gram is not None and super().serves(system, width)

    def preconditioner(self, part: InPlace, scale: Tensor, system: System, tile: Tile) -> Map:
        costs, load = tile.costs, tile.load
        part = replace(part, panel=costs.panel(load.count, load.widest, self.solves(costs, load)))
        solve = part.factor(float(_shift(costs, load)) * scale).solve
        if part.is_wide:  # Woodbury's form of shift (A A^H + shift)^-1
            return lambda rows: rows - part.apply(solve(part.correlate(rows)))
        return solve

    def steps(self, costs: Costs, load: Load) -> Any:
        return shifted_steps(costs, load, _shift(costs, load))

    def seconds(self, costs: Costs, load: Load) -> Any:
        each = np.where(load.widest > costs.m, 4, 2)
        descent = self.descent_seconds(
            costs, load, lambda vectors: each * costs.product(load, costs.m, costs.n, vectors)
        )
        return descent + costs.block(load.count, load.widest, self.solves(costs, load))

    def elements(self, costs: Costs, load: Load) -> Any:
        return super().elements(costs, load) + costs.block_elements(load.widest)


def _shift(costs: Costs, load: Load) -> Any:
    return costs.eps * np.where(load.widest > costs.m, _SHIFT_IF_WIDE, _SHIFT)
