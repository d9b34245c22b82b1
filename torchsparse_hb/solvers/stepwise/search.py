"""Stepwise selection by exact changes in the residual: add, exchange, remove on the way back."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import norm
from ...linalg.model import SparsityModel
from ...linalg.sparse import Count
from ...linalg.system import Iterate, System
from ..algorithm import Chunk, SelfStopping, Start, parameters_as
from ..backends.cpu import SEARCH
from ..result import Status
from . import rules
from .criterion import Criterion, is_smooth
from .exhaustive import cheap_size, offer_every_subset
from .full_fit import offer_full_fit
from .records import PathWriter, Records, in_slots
from .tableau import Tableau

_SLOTS_AT_A_TIME = 4  # widening the tableau copies it
_UNNOTICED = 0.01  # of the signal: so much must not be able to move to another unit unseen
_ABOVE_ROUNDING = 10  # times the distance that counts as inside the span


class Target(NamedTuple):
    """The parameters of a search."""

    size: Tensor  # k, or -1
    tol: Tensor  # the residual of an exact fit, over ||y||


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
class Stepwise(SelfStopping[StepwiseState]):
    """Exchange while that helps. Then add after a record for this size, and otherwise remove.

    So it climbs to its limit `k`, or to an exact fit, and comes back down, turning up again
    wherever it does better than before.
    """

    paths: PathWriter | None
    most_columns: int
    knows_k: bool
    patient: bool  # whether to visit every size, even where that cannot change the answer

    kernel = SEARCH
    max_iter = 10**6
    typical_iterations = 100
    efficient_batch = 1024

    def extra_numbers(self, m: int, model: SparsityModel, k: int) -> int:
        width, padded = model.width(k), k * model.unit_width
        scores = model.units * (1 + model.channels + 2 * model.nonnegative) + model.n
        if model.groups is not None:  # whose overlaps are copied, class by class
            scores += 3 * model.n
        return width * (m + model.n + width) + padded * (
            scores + 2 * width + 2 * k * model.channels
        )

    def init(self, system: System, k: Count, start: Start) -> StepwiseState:
        records, zero = Records.empty(system, k.most), torch.zeros_like(k.each)
        wanted, tol = (values[:, 0] for values in parameters_as(Target, start.parameters))
        rss = records.rss[:, 0].clone()
        tableau, units = Tableau.empty(system), records.units[:, 0, :0]
        flags = (zero == 0, zero, zero != 0)
        return StepwiseState(
            start.current, tableau, units, zero, rss, *flags, records, wanted.long(), tol**2 * rss
        )

    def step(self, system: System, k: Count, state: StepwiseState, iteration: int) -> StepwiseState:
        model, size, tableau, units = system.model, state.size, state.tableau, state.units
        most = int(size.max())
        if most == units.shape[1] < k.most:
            units = F.pad(units, (0, min(_SLOTS_AT_A_TIME, k.most - most)))
            tableau = tableau.widened(model, units.shape[1])
        occupied = torch.arange(units.shape[1], device=size.device) < size[:, None]
        chosen = _marked(units, occupied, model.units)
        gains, costs, removable = tableau.prospects(system, max(most, 1))
        gains[:, 0].masked_fill_(chosen, 0)
        gain, newcomer = gains.max(2)
        fixed = len(model.included)  # these take the first slots, and stay
        occupied = occupied[:, : costs.shape[1]]
        occupied[:, :fixed] = False

        net = gain[:, 1:] - costs * (1 + rules.PROGRESS) - rules.PROGRESS * state.rss[:, None]
        net, leaving = net.masked_fill_(~occupied | chosen.gather(1, newcomer[:, 1:]), -1).max(1)
        inexact = state.rss > state.goal
        exchanges = (
            inexact
            & (net > 0)
            & (state.exchanges < rules.EXCHANGES_PER_UNIT * size + rules.SPARE_EXCHANGES)
        )
        adds = inexact & state.fresh & ~exchanges & (gain[:, 0] > rules.PROGRESS * state.rss)
        adds &= size < self._limit(system, k, state)
        if model.groups is not None:  # whose sizes the limit cannot know
            columns = tableau.used.sum(1) + model.groups.present.sum(0)[newcomer[:, 0]]
            adds &= (columns <= self.most_columns) | (size < state.wanted)
        if fixed:
            is_due = size < fixed
            adds, due = adds | is_due, size.new_tensor(model.included)[size.clamp_max(fixed - 1)]
            newcomer[:, 0] = torch.where(is_due, due, newcomer[:, 0])
        removes = ~exchanges & ~adds & (size > fixed + 2)
        costs = torch.where(removable, costs, costs + state.records.rss[:, :1])
        cost, cheapest = costs.masked_fill_(~occupied, torch.inf).min(1)
        if not self.patient:  # an exact fit that needs all of its units is the answer
            removes &= inexact | (state.rss + cost <= state.goal)

        last = (size - 1).clamp_min(0)
        slot = torch.where(exchanges, leaving, torch.where(adds, size, last))
        unit = newcomer.gather(1, torch.where(exchanges, leaving + 1, 0)[:, None])[:, 0]
        # The unit that leaves goes last, so that the chosen ones stay together.
        leaves = torch.where(removes, cheapest, last)
        tableau.exchange_slots(leaves, last)
        units = units.scatter(1, leaves[:, None], units.gather(1, last[:, None]))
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
        usual = state.wanted + (state.wanted - 2).clamp(rules.FEWEST_PAST_K, rules.MOST_PAST_K)
        return torch.where(state.rss < rules.STEEP * earlier, k.each, k.each.minimum(usual))

    def finished(self, state: StepwiseState) -> Tensor:
        return state.done

    def conclude(
        self, system: System, chunk: Chunk, state: StepwiseState
    ) -> tuple[Iterate, Tensor]:
        records, goal, wanted = state.records, state.goal, state.wanted
        if system.model.nonnegative and not system.has_ridge:
            offer_full_fit(system, records, torch.where(wanted < 0, chunk.k.each, wanted), goal)
        self._try_every_subset(system, chunk.k, state)
        misfit = records.misfit(system)
        records = records._replace(rss=torch.where(misfit <= goal[:, None], misfit, records.rss))
        sizes = records.best_up_to(goal, len(system.model.included))
        size = sizes.gather(1, torch.where(wanted < 0, sizes.shape[1] - 1, wanted)[:, None])
        exact = records.rss.gather(1, size)[:, 0] <= goal
        if self.knows_k:
            size = size[:, 0]
            status = torch.where(exact, Status.CONVERGED.value, Status.FIXED_POINT)
        else:
            state = state._replace(records=records)
            size, status = self._choice(system, chunk.k, state, size, exact)
        if self.paths is not None:
            self.paths.add(system, chunk, records._replace(rss=misfit), sizes)
        return records.refit(system, size), status

    def _try_every_subset(self, system: System, k: Count, state: StepwiseState) -> None:
        """Up to the size that could be the answer, if that is cheap."""
        model, records = system.model, state.records
        most = cheap_size(model, system.operator.shape[0])
        if self.patient or self.knows_k:
            sizes = k.each if self.patient else state.wanted.where(state.wanted <= most, 1)
        else:
            criterion = Criterion.of(model, system.measured(system.y), records.rss.shape[1])
            sizes = k.each.minimum(criterion.best(system, records.rss, records.smooth) + 1)
        while not self.knows_k and most and model.width(most) > self.most_columns:
            most -= 1
        offer_every_subset(system, records, state.goal, sizes * state.done, most)

    def _choice(
        self, system: System, k: Count, state: StepwiseState, size: Tensor, exact: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Without k: the size to keep and its status, given the (B, 1) `size` that fits best."""
        records = state.records
        criterion = Criterion.of(system.model, system.measured(system.y), records.rss.shape[1])
        apart = records.nearest.gather(1, size)[:, 0] > _too_near(state.goal / records.rss[:, 0])
        cut_short = records.rss.gather(1, k.each[:, None])[:, 0].isfinite() & ~exact
        if not self.patient:
            cut_short &= _worth_exploring(system, state) > k.each
        status = torch.where(cut_short, Status.MAX_ITER.value, Status.UNCONFIRMED)
        favoured = criterion.best(system, records.rss, records.smooth)
        return (
            torch.where(exact, size[:, 0], favoured),
            status.masked_fill_(exact & apart, Status.CONVERGED),
        )


def _too_near(squared_tol: Tensor) -> Tensor:
    """A unit this close to the span could take part of the signal without being noticed."""
    return (squared_tol / _UNNOTICED**2).clamp(_ABOVE_ROUNDING * rules.INSIDE, _UNNOTICED**2)


def _worth_exploring(system: System, state: StepwiseState) -> Tensor:
    rss = state.records.rss
    best = Criterion.of(system.model, system.measured(system.y), rss.shape[1]).score(rss).argmin(1)
    return (best + best // 2 + rules.EXPLORED_PAST_BEST).clamp_min(rules.LEAST_EXPLORED)


def _marked(units: Tensor, occupied: Tensor, count: int) -> Tensor:
    marks = units.new_zeros(len(units), count, dtype=torch.int8)
    return marks.scatter_add_(1, units, occupied.to(torch.int8)) > 0


def _recorded(system: System, state: StepwiseState) -> StepwiseState:
    model, tableau, records, size = system.model, state.tableau, state.records, state.size
    residual, values = tableau.residual.flatten(1), tableau.values().flatten(1)
    rss, record = norm(residual).square(), records.rss.gather(1, size[:, None])[:, 0]
    better = (rss < record * (1 - rules.PROGRESS)) & (record > state.goal) & ~state.done
    if model.nonnegative:
        sums = values.view(*state.units.shape, -1).sum(2)
        least = F.pad(sums[:, len(model.included) :], (0, 1)).amin(1)
        better &= least >= -rules.ZERO * sums.amax(1).clamp_min(0)
    occupied = torch.arange(state.units.shape[1], device=size.device) < size[:, None]
    nearest = tableau.distances(system).masked_fill_(_marked(state.units, occupied, model.units), 1)
    smooth = is_smooth(system.by_channel(system.measured(residual)))
    records.keep(better, size, rss, state.units, values, smooth, nearest.amin(1))
    current = Iterate(in_slots(model, state.units, values), residual)
    return state._replace(current=current, rss=rss, fresh=state.fresh | better)
