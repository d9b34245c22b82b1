"""A support's own block of inner products: how it is best made, and what that takes."""

from typing import Any

import numpy as np

from ..costs import Costs, Load
from ..sparse import Support
from ..subproblem import Gathered, InPlace, Subproblem
from ..system import System
from .route import Tile


def gathers(costs: Costs, load: Load) -> Any:
    """Whether it takes the columns: the Gram matrix does not hold it, or they are few to copy."""
    are_few = costs.m * load.widest < costs.n * (costs.channels - 1)
    return (load.widest > costs.m) | are_few | (not costs.has_gram)


def with_block(system: System, support: Support, tile: Tile, solves: float) -> Subproblem:
    costs, load = tile.costs, tile.load
    if gathers(costs, load):
        return Gathered.of(
            system, support, costs.panel(load.count, min(load.widest, costs.m), solves)
        )
    return InPlace.of(system, support, costs.panel(load.count, load.widest, solves))


def block_seconds(costs: Costs, load: Load, solves: Any) -> Any:
    block = costs.block(load.count, np.minimum(load.widest, costs.m), solves)
    return block + gathers(costs, load) * costs.columns(load)


def product_seconds(costs: Costs, load: Load, vectors: int) -> Any:
    """Of one product with the support's columns."""
    gathered = costs.passes(load.count * costs.m * load.widest) + costs.launches(1)
    return np.where(gathers(costs, load), gathered, costs.product(load, costs.m, costs.n, vectors))


def block_elements(costs: Costs, load: Load) -> Any:
    columns = gathers(costs, load) * 2 * costs.m * load.widest
    return columns + costs.block_elements(np.minimum(load.widest, costs.m))
