"""Orthogonal matching pursuit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ...linalg.growing import GrowingFactor, extend
from ...linalg.model import SparsityModel
from ...linalg.sparse import Count, Sparse, Support, top
from ...linalg.system import Iterate, System
from ..algorithm import Algorithm, Start
from ..api import Options, run, solver
from ..result import Result

if TYPE_CHECKING:
    from typing_extensions import Unpack


class OMPState(NamedTuple):
    current: Iterate
    factor: GrowingFactor
    chosen: Tensor
    first_picks: Support  # a warm start's columns, largest first
    signature: None = None


@dataclass(frozen=True)
class OMP(Algorithm[OMPState]):
    """Add the column most like the residual, and fit on all chosen so far; k times."""

    kernel = "omp"
    one_column_per_iteration = True
    rescalable = True

    def extra_numbers(self, m: int, model: SparsityModel, k: int) -> int:
        return k * k

    def init(self, system: System, k: Count, start: Start) -> OMPState:
        zero, given = system.at(Sparse.zero(system.y)), start.current.x
        picks = (
            system.model.nonzero_units(given.dense(system.n))
            if given.support.width
            else given.support
        )
        return OMPState(zero, GrowingFactor.empty(system, k.most), zero.x.support.columns, picks)

    def step(self, system: System, k: Count, state: OMPState, iteration: int) -> OMPState:
        gradient = system.gradient(state.current)
        scores = system.model.scores(gradient)
        scores = scores.clone() if system.model.nonnegative else scores  # then it is the gradient
        column = top(scores.scatter_(1, state.chosen, -torch.inf), 1)
        if iteration < state.first_picks.width:
            slot = slice(iteration, iteration + 1)
            picks = state.first_picks
            column = torch.where(picks.mask()[:, slot], picks.columns[:, slot], column)
        chosen = torch.cat([state.chosen, column], 1)
        factor, iterate = extend(system, state.factor, state.current, chosen, gradient)
        return OMPState(iterate, factor, chosen, state.first_picks)


@solver("OMP", gradient="fit")
def omp(A: Any, y: Any, k: Any, *, x0: Any = None, **options: "Unpack[Options]") -> Result:
    """Orthogonal matching pursuit: add the column most like the residual and refit, k times.

    The nonzeros of `x0` are taken first, largest first. See `hbhtp` for the arguments.
    """
    return run(OMP(), A, y, k, options, x0=x0)
