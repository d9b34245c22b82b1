"""A fit on most of the columns, preconditioned through the few that it leaves out.

With M = (A^H A + shift)^-1, S the support and C the rest, (A_S^H A_S + shift)^-1 is the Schur
complement M_SS - M_SC M_CC^-1 M_CS. With K = (A A^H + shift)^-1, Woodbury's identity gives
(A_S A_S^H + shift)^-1 = K + K A_C (shift M_CC)^-1 A_C^H K. Either way only M_CC is factored.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..costs import Costs, Load
from ..inverses import Inverses, relative_shift
from ..sparse import Support, complement
from ..subproblem import InPlace
from ..system import System
from .iterative import Equations, Iterative, shifted_steps, through_columns
from .places import Places
from .route import Tile, stored

_LEAST_SHARE = 0.4  # of the columns: a smaller support has the smaller block
_SHARE_OF_A_TILE = 2 / 3  # of memory, that the inverses may take
_FITS_FORESEEN = 20  # supports that hold most columns are past any method's reach, so runs are long


class Complement(Iterative):
    name = "complement"

    def serves(self, system: System, width: int) -> bool:
        policy = system.policy
        may_pay = width > _LEAST_SHARE * system.sensing.shape[1] or self.name in policy.insisted
        if not (may_pay and stored(system).gram is not None and super().serves(system, width)):
            return False
        making = 2 * max(system.sensing.shape) ** 2
        room, held = policy.numbers_per_tile(in_cache=False), self.shared_elements(system)
        return held <= min(_SHARE_OF_A_TILE * room, room - making)

    def shared_elements(self, system: System) -> int:
        return Inverses(stored(system)).elements

    def set_up(self, system: System, costs: Costs) -> float:
        matrices, inverses = stored(system), system.workspace.inverses
        if inverses is not None and inverses.matrices is matrices:
            return 0.0
        return (
            len(matrices.raw)
            * (costs.factors(4 / 3 * costs.n**3) + costs.products(2 * costs.n**3))
            / _FITS_FORESEEN
        )

    def equations(self, system: System, support: Support, tile: Tile, scale: Tensor) -> Equations:
        workspace, costs, load = system.workspace, tile.costs, tile.load
        if workspace.inverses is None or workspace.inverses.matrices is not tile.matrices:
            workspace.inverses = Inverses(tile.matrices)
        inverses, side = workspace.inverses, int(_side(costs, load))
        panel = costs.panel(load.count, side, self.solves(costs, load))
        part = InPlace.of(system, support)
        rest = InPlace.of(system, complement(support, costs.n, side), panel)
        sensing, M = part.sensing, inverses.of_columns[tile.span]
        solve, outside = rest.factor_from(M).solve, Places(sensing, rest.support, costs.n)
        if not part.is_wide:
            inside = Places(sensing, support, costs.n)

            def on_columns(values: Tensor) -> Tensor:
                whole = inside.product(inside.spread(values), M)
                lost = outside.spread(solve(outside.pick(whole, values)))
                whole.table.baddbmm_(lost, M, alpha=-1)
                return inside.pick(whole, values)

            return Equations(part, through_columns(part), on_columns)

        K, atoms, rows = (
            inverses.of_rows[tile.span],
            sensing.matrices.atoms,
            Places.of_rows(sensing, part.y, costs.m),
        )
        shift = sensing.of_each_problem(inverses.shift[tile.span])[:, None, None]

        def on_rows(residual: Tensor) -> Tensor:
            assert atoms is not None
            table = rows.spread(residual)
            lost = solve(outside.times(table.bmm(K), atoms.mH, residual)).div_(shift)
            return rows.times(table.baddbmm(outside.spread(lost), atoms), K, residual)

        return Equations(part, through_columns(part), on_rows)

    def steps(self, costs: Costs, load: Load) -> Any:
        return shifted_steps(costs, load, relative_shift(costs.m, costs.n, costs.eps))

    def seconds(self, costs: Costs, load: Load) -> Any:
        m, n = costs.m, costs.n

        def products(vectors: int) -> Any:
            with_a = 2 * costs.product(load, m, n, vectors)
            if_wide = with_a + 2 * costs.product(load, m, m, vectors)
            return with_a + np.where(
                load.widest > m, if_wide, 2 * costs.product(load, n, n, vectors)
            )

        block = costs.block(load.count, _side(costs, load), self.solves(costs, load))
        return self.descent_seconds(costs, load, products) + block

    def elements(self, costs: Costs, load: Load) -> Any:
        return super().elements(costs, load) + costs.block_elements(_side(costs, load))


def _side(costs: Costs, load: Load) -> Any:
    """The most columns left out. An empty support is counted as having one."""
    return np.maximum(costs.n - load.narrowest * (load.narrowest > 1), 1)
