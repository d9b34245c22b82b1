"""Orthogonal matching pursuit."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from ...core.tensors import norm
from ...linalg.growing import GrowingFactor, extend
from ...linalg.least_squares import project
from ...linalg.model import SparsityModel
from ...linalg.sparse import Count, Sparse, Support, packed, spread, top
from ...linalg.system import Iterate, System
from ..algorithm import Algorithm, Start
from ..api import Options, checked, run, solver
from ..arguments import UNKNOWN
from ..engine.answers import finish, merged
from ..engine.pieces import solve_in_chunks
from ..problems import Problems
from ..result import Result, Status
from ..settings import Settings
from ..solve import solve_flat

_FIRST_SIZE, _GROWTH = 32, 4  # without k
_COPIES = 3  # of each x, while two runs are merged


class OMPState(NamedTuple):
    current: Iterate
    factor: GrowingFactor
    chosen: Support  # of units
    first_picks: Support  # a warm start's columns, largest first
    signature: None = None
    goes_on: Tensor | None = None  # (B,): even after k iterations


@dataclass(frozen=True)
class OMP(Algorithm[OMPState]):
    """Add the column most like the residual, and fit on all chosen so far; k times.

    A non-negative fit may leave some at zero. Further steps then drop those and add others, as
    Lawson and Hanson's do, until k are in use or the residual stops falling.
    """

    kernel = "omp"
    may_idle = True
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
        return OMPState(zero, GrowingFactor.empty(system, k.most), zero.x.support, picks)

    def step(self, system: System, k: Count, state: OMPState, iteration: int) -> OMPState:
        model, gradient = system.model, system.gradient(state.current)
        scores = model.with_included(model.scores(gradient))
        if model.nonnegative:
            return _nonnegative_step(system, k, state, scores, iteration)
        column = _next_unit(scores.scatter_(1, state.chosen.columns, -torch.inf), state, iteration)
        chosen = torch.cat([state.chosen.columns, column], 1)
        factor, iterate = extend(system, state.factor, state.current, chosen, gradient)
        return OMPState(iterate, factor, Support(chosen), state.first_picks)


def _next_unit(scores: Tensor, state: OMPState, iteration: int) -> Tensor:
    best, picks, slot = top(scores, 1), state.first_picks, slice(iteration, iteration + 1)
    if iteration >= picks.width:
        return best
    return torch.where(picks.mask()[:, slot], picks.columns[:, slot], best)


def _nonnegative_step(
    system: System, k: Count, state: OMPState, scores: Tensor, iteration: int
) -> OMPState:
    model, old, is_early = system.model, state.chosen, k.each[:, None] > iteration
    scores = scores.masked_fill(spread(old.columns, old.mask().int(), model.units) > 0, -torch.inf)
    unit = torch.where(is_early, _next_unit(scores, state, iteration), top(scores, 1))
    stays = _in_use(system, state.current, old)
    joins = (stays.sum(1, True) < k.each[:, None]) & (scores.gather(1, unit) > 0)
    wanted = torch.cat([torch.where(is_early, old.mask(), stays), is_early | joins], 1)
    chosen = packed(torch.cat([old.columns, unit], 1), wanted, min(iteration + 1, k.most))
    fit = project(system, model.entries_of(chosen), state.current.x)
    has_fallen = norm(fit.residual.detach()) < norm(state.current.residual.detach())
    is_short = _in_use(system, fit, chosen).sum(1) < k.each
    goes_on = is_short & (is_early[:, 0] | (joins[:, 0] & has_fallen))
    return OMPState(fit, state.factor, chosen, state.first_picks, goes_on=goes_on)


def _in_use(system: System, fit: Iterate, units: Support) -> Tensor:
    model = system.model
    return units.pick(model.with_included(model.scores(fit.x.dense(system.n)))) > 0


@solver("OMP", gradient="fit")
def omp(A: Any, y: Any, k: Any = None, *, x0: Any = None, **options: Unpack[Options]) -> Result:
    """Orthogonal matching pursuit: add the column most like the residual and refit, k times.

    Args:
        A: the matrix, of shape (..., m, n), or an operator.
        y: the measurements, of shape (..., m).
        k: the number of nonzeros. With `tol` or `atol` it may be left out, and columns are then
            added until the tolerance is met.
        x0: a guess, whose nonzeros are taken first, from the largest down.
        **options: those that all solvers take, which `hbhtp` lists.

    Returns:
        A `Result`, with an x of at most k nonzeros and a status for each problem.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> A = torch.randn(40, 100, generator=torch.manual_seed(0))
        >>> hb.omp(A, 2 * A[:, 7] - A[:, 30], tol=1e-4).selected
        [7, 30]
    """
    if k is not None or (options.get("tol") is None and options.get("atol") is None):
        return run(OMP(), A, y, k, options, x0=x0)
    problems, settings = checked(A, y, UNKNOWN, options, x0=x0)
    each = problems.y.element_size() * problems.model.channels * _COPIES * problems.model.n
    flat = solve_in_chunks(_to_a_tolerance, problems, settings, each)
    return finish(flat, problems)


def _to_a_tolerance(problems: Problems, settings: Settings, rows: Tensor) -> Result:
    """Memory and set-up grow with k, so only the problems that need a large one get it."""
    model, m = problems.model, problems.operator.shape[0]
    most = min(model.units, m + len(model.included)) if problems.ridge is None else model.units
    size = most if settings.callback else min(most, _FIRST_SIZE + len(model.included))

    def up_to(size: int, only: Tensor | None) -> Result:
        sized = dataclasses.replace(problems, k=np.full_like(problems.k, size))
        return solve_flat(OMP(), sized, settings, only)

    result = up_to(size, None)
    while size < most and (short := result.status == Status.FIXED_POINT).any():
        again = up_to(size := min(_GROWTH * size, most), short)
        result = merged(
            short, again, result, torch.where(short, again.iterations, result.iterations)
        )
    return result
