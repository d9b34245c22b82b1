"""Stepwise selection by exact changes in the residual: add, exchange, remove on the way back."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.precision import full_precision
from ...core.tensors import is_single, norm, stored_as, whole_number
from ...linalg.model import SparsityModel
from ...linalg.sparse import Count
from ...linalg.system import Iterate, System
from ...linalg.tableau import INSIDE, Tableau
from ..algorithm import Chunk, Search, Start
from ..api import Options, checked, solver
from ..arguments import Problems, Settings, default_tol
from ..criterion import Criterion, is_smooth, most_columns, most_units
from ..pieces import in_pieces
from ..result import Result, Status
from ..solve import depth_in_package, finish, solve_flat
from ..stages import (
    double_size,
    in_double,
    merged,
    relative_to_y,
    size_of,
    stored_within_budget,
    with_few_rows,
)
from ..subsets import PathWriter, Records, in_slots

if TYPE_CHECKING:
    from typing_extensions import Unpack

_PROGRESS = 1e-9  # the least relative fall that is not rounding
_FIRST_SIZES = 32  # without k; a search that outgrows them starts again with three times as many
_LEAST_EXPLORED = 20
_SLOW_SIZE = 200  # twice what the search suits, and eight times as slow
_COPIES = 5  # of each y and x, which a search holds in double precision
_STEEP = 0.6  # the squared residual over that of two sizes before


class StepwiseState(NamedTuple):
    current: Iterate
    tableau: Tableau
    units: Tensor  # (B, slots): the first `size` are chosen
    size: Tensor
    rss: Tensor
    fresh: Tensor  # whether it has set a record since its size last changed
    exchanges: Tensor  # likewise
    done: Tensor
    records: Records
    wanted: Tensor  # k, or -1
    goal: Tensor  # the squared residual that counts as an exact fit
    signature: None = None


@dataclass(frozen=True)
class Stepwise(Search[StepwiseState]):
    """Exchange while that helps. Then add after a record for this size, and otherwise remove.

    So it climbs to its limit `k`, or to an exact fit, and comes back down, turning up again
    wherever it does better than before.
    """

    paths: PathWriter | None
    most_columns: int
    knows_k: bool
    patient: bool  # whether to visit every size, even where that cannot change the answer

    max_iter = 10**6
    typical_iterations = 100
    fit_width = 1
    efficient_batch = 1024

    def extra_numbers(self, m: int, model: SparsityModel, k: int) -> int:
        g, slots = model.unit_width, k * model.unit_width
        scores = model.units * (1 + g + model.channels + 2 * model.nonnegative)
        return slots * (m + model.n + scores + 2 * slots + 2 * k * model.channels)

    def init(self, system: System, k: Count, start: Start) -> StepwiseState:
        records, zero = Records.empty(system, k.most), torch.zeros_like(k.each)
        wanted, tol = (values[:, 0] for values in start.parameters)
        rss = records.rss[:, 0].clone()
        tableau, units = Tableau.empty(system), records.units[:, 0, :0]
        flags = (zero == 0, zero, zero != 0)
        return StepwiseState(
            start.current, tableau, units, zero, rss, *flags, records, wanted.long(), tol**2 * rss
        )

    def step(self, system: System, k: Count, state: StepwiseState, iteration: int) -> StepwiseState:
        model, size, tableau, units = system.model, state.size, state.tableau, state.units
        g, most = model.unit_width, int(size.max())
        if most == units.shape[1] < k.most:
            units = F.pad(units, (0, min(4, k.most - most)))
            tableau = tableau.widened(units.shape[1] * g)
        occupied = torch.arange(units.shape[1], device=size.device) < size[:, None]
        chosen = _marked(units, occupied, model.units)
        gains, costs, removable = tableau.prospects(system, max(most, 1))
        gains[:, 0].masked_fill_(chosen, 0)
        gain, newcomer = gains.max(2)
        occupied = occupied[:, : costs.shape[1]]

        net = gain[:, 1:] - costs * (1 + _PROGRESS) - _PROGRESS * state.rss[:, None]
        net, leaving = net.masked_fill_(~occupied | chosen.gather(1, newcomer[:, 1:]), -1).max(1)
        inexact = state.rss > state.goal
        exchanges = inexact & (net > 0) & (state.exchanges < 4 * size + 20)
        adds = inexact & state.fresh & ~exchanges & (gain[:, 0] > _PROGRESS * state.rss)
        adds &= size < self._limit(system, k, state)
        if model.groups is not None:  # whose sizes the limit cannot know
            columns = tableau.used.sum(1) + model.groups.present.sum(0)[newcomer[:, 0]]
            adds &= (columns <= self.most_columns) | (size < state.wanted)
        removes = ~exchanges & ~adds & (size > 2)
        costs = torch.where(removable, costs, costs + state.records.rss[:, :1])
        cost, cheapest = costs.masked_fill_(~occupied, torch.inf).min(1)
        if not self.patient:  # an exact fit that needs all of its units is the answer
            removes &= inexact | (state.rss + cost <= state.goal)

        last = (size - 1).clamp_min(0)
        slot = torch.where(exchanges, leaving, torch.where(adds, size, last))
        unit = newcomer.gather(1, torch.where(exchanges, leaving + 1, 0)[:, None])[:, 0]
        units = _moved_to_end(tableau, units, torch.where(removes, cheapest, last), last, g)
        tableau.move(system, slot, unit, exchanges | removes, exchanges | adds)
        units = units.scatter(1, slot[:, None], unit[:, None])
        state = state._replace(
            tableau=tableau,
            units=units,
            size=size + adds.long() - removes.long(),
            fresh=state.fresh & exchanges,
            exchanges=(state.exchanges + 1) * exchanges,
            done=~(exchanges | adds | removes),
        )
        return _recorded(system, state)

    def _limit(self, system: System, k: Count, state: StepwiseState) -> Tensor:
        if self.patient:
            return k.each
        if not self.knows_k:
            return torch.minimum(k.each, _worth_exploring(system, state))
        # Far past k, more units help only while they head for an exact fit.
        earlier = state.records.rss.gather(1, (state.size - 2).clamp_min(0)[:, None])[:, 0]
        usual = state.wanted + (state.wanted - 2).clamp(2, 6)
        return torch.where(state.rss < _STEEP * earlier, k.each, k.each.minimum(usual))

    def finished(self, state: StepwiseState) -> Tensor:
        return state.done

    def conclude(
        self, system: System, chunk: Chunk, state: StepwiseState
    ) -> tuple[Iterate, Tensor]:
        records, goal, wanted = state.records, state.goal, state.wanted
        sizes = records.best_up_to(goal)
        size = sizes.gather(1, torch.where(wanted < 0, sizes.shape[1] - 1, wanted)[:, None])
        exact = records.rss.gather(1, size)[:, 0] <= goal
        apart = records.nearest.gather(1, size)[:, 0] > _too_near(goal / records.rss[:, 0])
        favoured = Criterion.of(system.model, system.y, sizes.shape[1]).best(
            system, records.rss, records.smooth
        )
        size = torch.where((wanted < 0) & ~exact, favoured, size[:, 0])

        status = torch.where(wanted < 0, Status.UNCONFIRMED.value, Status.FIXED_POINT.value)
        cut_short = records.rss.gather(1, chunk.k.each[:, None])[:, 0].isfinite() & ~exact
        if not self.patient:
            cut_short &= _worth_exploring(system, state) > chunk.k.each
        status.masked_fill_(cut_short & (wanted < 0), Status.MAX_ITER)
        status.masked_fill_(exact & (apart | (wanted >= 0)), Status.CONVERGED)
        if self.paths is not None:
            self.paths.add(system, chunk, records, sizes)
        return records.refit(system, size), status


def _too_near(squared_tol: Tensor) -> Tensor:
    """A unit this close to the span could take a hundredth of the signal without being noticed."""
    return (1e4 * squared_tol).clamp(10 * INSIDE, 1e-4)


def _worth_exploring(system: System, state: StepwiseState) -> Tensor:
    rss = state.records.rss
    best = Criterion.of(system.model, system.y, rss.shape[1]).score(rss).argmin(1)
    return (best + best // 2 + 6).clamp_min(_LEAST_EXPLORED)


def _marked(units: Tensor, occupied: Tensor, count: int) -> Tensor:
    marks = units.new_zeros(len(units), count, dtype=torch.int8)
    return marks.scatter_add_(1, units, occupied.to(torch.int8)) > 0


def _moved_to_end(tableau: Tableau, units: Tensor, slot: Tensor, last: Tensor, g: int) -> Tensor:
    """Put the unit in `slot` last, so that the chosen ones stay together when it leaves."""
    for a in range(g):
        tableau.exchange_slots(slot * g + a, last * g + a)
    return units.scatter(1, slot[:, None], units.gather(1, last[:, None]))


def _recorded(system: System, state: StepwiseState) -> StepwiseState:
    model, tableau, records, size = system.model, state.tableau, state.records, state.size
    residual, values = tableau.residual.flatten(1), tableau.values().flatten(1)
    rss, record = norm(residual).square(), records.rss.gather(1, size[:, None])[:, 0]
    better = (rss < record * (1 - _PROGRESS)) & (record > state.goal) & ~state.done
    if model.nonnegative:
        sums = values.view(*state.units.shape, -1).sum(2)
        better &= sums.amin(1) >= -1e-8 * sums.amax(1)
    occupied = torch.arange(state.units.shape[1], device=size.device) < size[:, None]
    nearest = tableau.distances(system).masked_fill_(_marked(state.units, occupied, model.units), 1)
    fields = (rss, state.units, values, is_smooth(tableau.residual), nearest.amin(1))
    records.keep(better, size, *fields)
    current = Iterate(in_slots(model, state.units, values), residual)
    return state._replace(current=current, rss=rss, fresh=state.fresh | better)


@solver("Stepwise", finds_k=True, gradient="fit")
def stepwise(
    A: Any, y: Any, k: Any = None, *, max_size: int | None = None, **options: "Unpack[Options]"
) -> Result:
    """Best subsets of a coherent dictionary, by forward selection, exchanges and a backward pass.

    Each move is judged by the exact change in the residual, in double precision. `result.path` has
    the best support found for every size.

    Args:
        A, y: as for `hbhtp`. A sparse matrix or an operator is written out, within the budget.
        k: the number of nonzeros. Left out, it is the least that fits y to within `tol` or `atol`,
            or else the choice of the extended BIC.
        max_size: the largest support to try. By default it goes somewhat past k or that choice.
        options: as for `hbhtp`. `max_iter` counts moves; `normalize` and `keep` change nothing.
    """
    problems, settings = checked(A, y, 0 if k is None else k, options)
    if max_size is not None:
        whole_number(max_size, "max_size", max(1, int(problems.k.max(initial=0))))
    largest = max_size or int(problems.k.max(initial=0))
    paths, (m, n) = PathWriter(problems.y.detach()), problems.operator.shape
    warn = functools.cache(partial(_warn_of_size, n))  # once a call

    def solve_piece(piece: Problems, settings: Settings, rows: Tensor) -> Result:
        paths.rows = rows
        return search(piece, settings, k is not None, max_size, paths=paths, when_large=warn)

    if problems.requires_grad and settings.layout != torch.strided:
        raise ValueError("gradients need a dense x: leave out layout, or use torch.no_grad()")
    number, stored = double_size(problems.y), stored_within_budget(problems, settings)
    each = number * problems.model.channels * _COPIES * (m + n)
    flat = in_pieces(solve_piece, stored, settings, each, 2 * number * m * n)
    path = paths.path(problems, flat.residual_norm, 1 + min(largest, problems.model.units))
    result = finish(flat, problems.batch_shape, signal=problems.signal_shape)
    return dataclasses.replace(result, path=path)


def _warn_of_size(n: int) -> None:
    warnings.warn(
        f"stepwise suits about 100 terms, and this search goes past {_SLOW_SIZE}: with s terms it "
        f"takes some s^3 x {n} operations for each problem; for many terms use hb.recover",
        RuntimeWarning,
        stacklevel=depth_in_package(),
    )


def search(
    problems: Problems,
    settings: Settings,
    knows_k: bool,
    max_size: int | None = None,
    only: Tensor | None = None,
    paths: PathWriter | None = None,
    ceiling: int | None = None,
    when_large: Callable[[], None] = lambda: None,
) -> Result:
    """The flat result. Without k, MAX_ITER marks a search that wanted to pass its `ceiling`."""
    y, k, model, m = problems.y, problems.k, problems.model, problems.operator.shape[0]
    tol = default_tol(y.dtype) if settings.tol is None else max(settings.tol, 1e-14)
    work = in_double(problems)
    if knows_k:  # the choice of k needs the rows themselves
        work = with_few_rows(work)
    tols = relative_to_y(work.y, settings.atol).clamp_min(tol)[:, None]
    wanted = torch.from_numpy(k if knows_k else k - 1).to(tols)[:, None]
    work = dataclasses.replace(work, parameters=(wanted, tols))
    settings = dataclasses.replace(settings, normalize=True, keep="last", layout=torch.strided)
    guards_luck = not knows_k and settings.tol is None and not settings.atol and is_single(y)
    free = most_units(m, model, guards_luck)
    if max_size is not None:
        limit = np.full_like(k, min(max_size, model.units))
    elif knows_k:
        limit = np.maximum(k, np.minimum(k + np.minimum(k + 4, 16), free)) * (k > 0)
    else:
        free = min(free, ceiling or free)
        limit = np.full_like(k, min(free, _FIRST_SIZES))
    algorithm = Stepwise(
        paths,
        most_columns(m, guards_luck),
        knows_k,
        patient=max_size is not None or settings.atol > 0,
    )

    def up_to(limit: np.ndarray, among: Tensor | None) -> Result:
        if (k if knows_k and max_size is None else limit).max(initial=0) > _SLOW_SIZE:
            when_large()
        return solve_flat(algorithm, dataclasses.replace(work, k=limit), settings, among)

    result = up_to(limit, only)
    while not knows_k and settings.max_iter is None:
        outgrown = result.status == Status.MAX_ITER
        if max_size is not None or limit.min(initial=free) == free or not outgrown.any():
            if ceiling is None or free < ceiling:
                result.status.masked_fill_(outgrown, Status.UNCONFIRMED)
            break
        limit = np.minimum(3 * limit, free)
        again = up_to(limit, outgrown)
        result = merged(outgrown, again, result, result.iterations + again.iterations)
    inexact = Status.FIXED_POINT if knows_k else Status.UNCONFIRMED
    return _rounded(result, work, y, tols[:, 0], inexact)


def _rounded(found: Result, work: Problems, like: Tensor, tol: Tensor, inexact: Status) -> Result:
    """The result as `like` is stored, with the residual and the status that x then has.

    Large coefficients that cancel, as on a coherent dictionary, lose an exact fit by rounding.
    """
    x = stored_as(like, found.x)
    with torch.no_grad(), full_precision(work.y.device):
        rounded = stored_as(work.y, x)
        image = work.flattened(work.operator._forward(work.with_channels_first(rounded)))
        left, size = size_of(work.y - image), size_of(work.y)
        lost = ~(size_of(rounded - found.x) <= 8 * work.given_eps * size_of(found.x))
    missed = (found.status == Status.CONVERGED) & (left > (tol * (1 + _PROGRESS) + 1e-15) * size)
    status = found.status.masked_fill(missed & found.iterations.bool(), inexact)
    status.masked_fill_(lost, Status.NON_FINITE)
    x = x.masked_fill(lost[:, None].to(x.device), torch.nan) if lost.any() else x
    left = stored_as(like.real, left.masked_fill_(lost, torch.nan))
    return Result(x, found.iterations.to(like.device), left, status.to(like.device))
