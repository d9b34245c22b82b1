"""Orthogonal matching pursuit."""

from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..linalg.growing import GrowingFactor, extend
from ..linalg.sparse import Count, Sparse, Support, magnitude, top
from ..linalg.system import Iterate, System
from .algorithm import Algorithm, Start


class OMPState(NamedTuple):
    current: Iterate
    factor: GrowingFactor
    first_picks: Support  # a warm start's columns, largest first
    signature: None = None


@dataclass(frozen=True)
class OMP(Algorithm[OMPState]):
    """Add the column most like the residual, and fit on all chosen so far; k times."""

    one_column_per_iteration = True

    def init(self, system: System, k: Count, start: Start) -> OMPState:
        zero = system.at(Sparse.zero(system.y))
        return OMPState(zero, GrowingFactor.empty(system, k.most), start.current.x.support)

    def step(self, system: System, k: Count, state: OMPState, iteration: int) -> OMPState:
        gradient = system.gradient(state.current)
        scores = magnitude(gradient).scatter_(1, state.current.x.support.columns, -1)
        column = top(scores, 1, system.policy)
        if iteration < state.first_picks.width:
            slot = slice(iteration, iteration + 1)
            picks = state.first_picks
            column = torch.where(picks.mask()[:, slot], picks.columns[:, slot], column)
        slope = gradient.gather(1, column)
        factor, iterate = extend(system, state.factor, state.current, column, slope)
        return OMPState(iterate, factor, state.first_picks)
