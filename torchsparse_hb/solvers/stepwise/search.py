"""Stepwise selection, in which each move exchanges, adds or removes one unit.

A unit is a column or a group of columns. `rss` is the residual sum of squares, ||y - A x||^2.
"""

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
from .exhaustive import max_exhaustive_size, try_all_subsets
from .records import PathWriter, Records, as_sparse
from .tableau import Tableau

_SLOTS_AT_A_TIME = 4  # Widening the tableau copies it.
# A fit is unique if moving this fraction of the signal to another unit would break the tolerance.
_DETECTABLE_FRACTION = 0.01
_MIN_SEPARATION = 10 * rules.IN_SPAN  # A smaller squared distance could be rounding.


class Target(NamedTuple):
    """The parameters of a search, each of shape (B, 1)."""

    requested_size: Tensor  # the caller's k, or -1
    tol: Tensor  # the residual norm of an exact fit, relative to ||y||


class StepwiseState(NamedTuple):
    current: Iterate
    tableau: Tableau
    units: Tensor  # (B, slots): the first `size` slots hold the chosen units
    size: Tensor
    rss: Tensor
    has_set_record: Tensor  # since the size last changed
    exchange_count: Tensor  # since the size last changed
    done: Tensor
    records: Records
    requested_size: Tensor  # the caller's k, or -1
    exact_rss: Tensor  # a fit whose rss is at most this is exact
    signature: None = None


class _Candidates(NamedTuple):
    """What the three moves choose from. Row 0 is a plain addition, and row 1 + i refills slot i."""

    unit: Tensor  # (B, 1 + s): the best unit to bring in
    gain: Tensor  # (B, 1 + s): how much that unit lowers the rss
    cost: Tensor  # (B, s): how much emptying each slot raises the rss
    removable: Tensor  # (B, s): False if emptying the slot breaks non-negativity
    may_leave: Tensor  # (B, s): whether the slot holds a unit that is not always included
    is_chosen: Tensor  # (B, units)
    is_inexact: Tensor  # (B,)


class _Move(NamedTuple):
    """One kind of move, with (B,) fields."""

    is_made: Tensor
    slot: Tensor
    unit: Tensor  # the one that enters


@dataclass(frozen=True)
class Stepwise(SelfStopping[StepwiseState]):
    """Forward selection and backward elimination, with exchanges at every size.

    The search grows until it fits y exactly or reaches its size limit, and then shrinks. Whenever
    it beats the record for a size, it grows again. In these methods `k` is the size limit, and the
    number of units that the caller asked for is `requested_size`.
    """

    paths: PathWriter | None
    max_columns: int
    knows_k: bool
    visits_every_size: bool  # even those that cannot change the answer

    kernel = SEARCH
    max_iter = 10**6
    typical_iterations = 100
    efficient_batch = 1024

    def extra_numbers(self, m: int, model: SparsityModel, k: int) -> int:
        width = model.width(k)
        tableau = width * (m + model.n + width)
        # Predicting the moves takes these numbers for each column that could be removed.
        gains = model.units * (1 + model.channels) + model.n + 2 * width
        if model.nonnegative:
            gains += 2 * model.units
        if model.groups is not None:  # The overlaps are then copied, bucket by bucket.
            gains += 3 * model.n
        records = 2 * k * model.channels
        return tableau + k * model.unit_width * (gains + records)

    def init(self, system: System, k: Count, start: Start) -> StepwiseState:
        target = parameters_as(Target, start.parameters)
        records = Records.empty(system, k.most)
        zero = torch.zeros_like(k.each)
        rss = records.rss[:, 0].clone()
        return StepwiseState(
            current=start.current,
            tableau=Tableau.empty(system),
            units=records.units[:, 0, :0],
            size=zero,
            rss=rss,
            has_set_record=torch.ones_like(zero, dtype=torch.bool),
            exchange_count=zero,
            done=torch.zeros_like(zero, dtype=torch.bool),
            records=records,
            requested_size=target.requested_size[:, 0].long(),
            exact_rss=target.tol[:, 0] ** 2 * rss,
        )

    def step(self, system: System, k: Count, state: StepwiseState, iteration: int) -> StepwiseState:
        """Make the first of the three moves that applies. A problem is done if none does."""
        largest_size = int(state.size.max())
        if largest_size == state.units.shape[1] < k.most:
            state = _with_more_slots(system.model, state, k.most)
        candidates = _find_candidates(system, state, max(largest_size, 1))

        exchange = _exchange(state, candidates)
        addition = self._addition(system, k, state, candidates, among=~exchange.is_made)
        is_stuck = ~exchange.is_made & ~addition.is_made
        removes, removed_slot = self._removal(system, state, candidates, among=is_stuck)

        state = _apply_moves(system, state, exchange, addition, removes, removed_slot)
        return _record_fit(system, state)

    def _addition(
        self, system: System, k: Count, state: StepwiseState, candidates: _Candidates, among: Tensor
    ) -> _Move:
        """Add the unit that lowers the rss most, if the current size has just set a record."""
        model, size = system.model, state.size
        unit = candidates.unit[:, 0]
        helps = candidates.gain[:, 0] > rules.MIN_PROGRESS * state.rss
        adds = among & candidates.is_inexact & state.has_set_record & helps
        adds &= size < self._size_limit(system, k, state)
        if model.groups is not None:  # The size limit counts groups, whatever their widths.
            columns = state.tableau.is_used.sum(1) + model.groups.present.sum(0)[unit]
            adds &= (columns <= self.max_columns) | (size < state.requested_size)
        if model.included:  # These units enter first, in order, whatever they gain.
            lacks_included = size < len(model.included)
            next_included = size.new_tensor(model.included)[size.clamp_max(len(model.included) - 1)]
            adds = adds | lacks_included
            unit = torch.where(lacks_included, next_included, unit)
        return _Move(adds, size, unit)

    def _removal(
        self, system: System, state: StepwiseState, candidates: _Candidates, among: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return which problems remove a unit, and the slot whose removal raises the rss least."""
        # The backward pass stops at two free units, since the first addition finds the best one.
        removes = among & (state.size > len(system.model.included) + 2)
        # A penalty of ||y||^2 ranks the removals that break non-negativity after all others.
        costs = candidates.cost
        costs = torch.where(candidates.removable, costs, costs + state.records.rss[:, :1])
        cost, slot = costs.masked_fill_(~candidates.may_leave, torch.inf).min(1)
        if not self.visits_every_size:  # An exact fit that needs all of its units is the answer.
            removes &= candidates.is_inexact | (state.rss + cost <= state.exact_rss)
        return removes, slot

    def _size_limit(self, system: System, k: Count, state: StepwiseState) -> Tensor:
        """Return the size up to which each problem may grow at present."""
        if self.visits_every_size:
            return k.each
        if not self.knows_k:
            return torch.minimum(k.each, _size_to_explore(system, state))
        # Far past the requested size, more units help only if they head for an exact fit.
        two_fewer = (state.size - 2).clamp_min(0)
        falls_steeply = state.rss < rules.STEEP_DECREASE * state.records.rss_at(two_fewer)
        overshoot = (state.requested_size - 2).clamp(rules.MIN_PAST_K, rules.MAX_PAST_K)
        return torch.where(falls_steeply, k.each, k.each.minimum(state.requested_size + overshoot))

    def finished(self, state: StepwiseState) -> Tensor:
        return state.done

    def conclude(
        self, system: System, chunk: Chunk, state: StepwiseState
    ) -> tuple[Iterate, Tensor]:
        """Improve the records where that is cheap, choose a size, and fit its support afresh."""
        records, exact_rss, requested = state.records, state.exact_rss, state.requested_size
        if system.model.nonnegative and not system.has_ridge:
            max_size = torch.where(requested < 0, chunk.k.each, requested)
            records.try_nonnegative_fit(system, max_size, exact_rss)
        self._try_all_subsets(system, chunk.k, state)

        # Whether a fit is exact does not depend on the penalty of a ridge.
        unpenalized = records.unpenalized_rss(system)
        rss = torch.where(unpenalized <= exact_rss[:, None], unpenalized, records.rss)
        records = records._replace(rss=rss)
        best_sizes = records.best_sizes(exact_rss, len(system.model.included))
        max_size = torch.where(requested < 0, best_sizes.shape[1] - 1, requested)
        size = best_sizes.gather(1, max_size[:, None])[:, 0]
        is_exact = records.rss_at(size) <= exact_rss
        if self.knows_k:
            status = torch.where(is_exact, Status.CONVERGED.value, Status.FIXED_POINT)
        else:
            state = state._replace(records=records)
            size, status = self._choose_without_k(system, chunk.k, state, size, is_exact)
        if self.paths is not None:
            self.paths.add(system, chunk, records._replace(rss=unpenalized), best_sizes)
        return records.refit(system, size), status

    def _try_all_subsets(self, system: System, k: Count, state: StepwiseState) -> None:
        """Search exhaustively up to the size that could be the answer, as far as that is cheap."""
        model, records = system.model, state.records
        affordable = max_exhaustive_size(model, system.operator.shape[0])
        if self.visits_every_size:
            sizes = k.each
        elif self.knows_k:
            # A size of 1 skips the enumeration, but still lets an exact fit be thinned.
            sizes = state.requested_size.where(state.requested_size <= affordable, 1)
        else:
            preferred = _criterion(system, records).choose_size(system, records.rss, records.smooth)
            sizes = k.each.minimum(preferred + 1)
        if not self.knows_k:
            while affordable > 0 and model.width(affordable) > self.max_columns:
                affordable -= 1
        sizes = sizes.where(state.done, 0)  # A search that was stopped early gets no further work.
        try_all_subsets(system, records, state.exact_rss, sizes, affordable)

    def _choose_without_k(
        self, system: System, k: Count, state: StepwiseState, best_size: Tensor, is_exact: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the size to keep and its status, given the size that fits best.

        An exact fit is kept, and otherwise the criterion chooses. MAX_ITER marks a search that
        its size limit cut short, so that the caller can repeat it with a larger one.
        """
        records = state.records
        # A unit that is close to the span could take over part of the signal unnoticed.
        squared_tol = state.exact_rss / records.rss[:, 0]
        needed = squared_tol / _DETECTABLE_FRACTION**2
        needed = needed.clamp(_MIN_SEPARATION, _DETECTABLE_FRACTION**2)
        is_unique = records.nearest.gather(1, best_size[:, None])[:, 0] > needed

        is_cut_short = records.rss_at(k.each).isfinite() & ~is_exact
        if not self.visits_every_size:
            is_cut_short &= _size_to_explore(system, state) > k.each
        status = torch.where(is_cut_short, Status.MAX_ITER.value, Status.UNCONFIRMED)
        status.masked_fill_(is_exact & is_unique, Status.CONVERGED)
        preferred = _criterion(system, records).choose_size(system, records.rss, records.smooth)
        return torch.where(is_exact, best_size, preferred), status


def _with_more_slots(model: SparsityModel, state: StepwiseState, limit: int) -> StepwiseState:
    extra = min(_SLOTS_AT_A_TIME, limit - state.units.shape[1])
    units = F.pad(state.units, (0, extra))
    return state._replace(units=units, tableau=state.tableau.widened(model, units.shape[1]))


def _find_candidates(system: System, state: StepwiseState, slots: int) -> _Candidates:
    is_occupied, is_chosen = _occupied_and_chosen(system.model, state)
    gains, cost, removable = state.tableau.move_gains(system, slots)
    gains[:, 0].masked_fill_(is_chosen, 0)
    gain, unit = gains.max(2)
    may_leave = is_occupied[:, :slots]
    may_leave[:, : len(system.model.included)] = False  # The included units have the first slots.
    is_inexact = state.rss > state.exact_rss
    return _Candidates(unit, gain, cost, removable, may_leave, is_chosen, is_inexact)


def _exchange(state: StepwiseState, candidates: _Candidates) -> _Move:
    """Make the exchange that lowers the rss most, if it does so by more than rounding."""
    entering = candidates.unit[:, 1:]
    net_gains = candidates.gain[:, 1:] - candidates.cost * (1 + rules.MIN_PROGRESS)
    net_gains = net_gains - rules.MIN_PROGRESS * state.rss[:, None]
    is_invalid = ~candidates.may_leave | candidates.is_chosen.gather(1, entering)
    net_gain, slot = net_gains.masked_fill_(is_invalid, -1).max(1)
    max_exchanges = rules.EXCHANGES_PER_UNIT * state.size + rules.SPARE_EXCHANGES
    exchanges = candidates.is_inexact & (net_gain > 0) & (state.exchange_count < max_exchanges)
    return _Move(exchanges, slot, entering.gather(1, slot[:, None])[:, 0])


def _apply_moves(
    system: System,
    state: StepwiseState,
    exchange: _Move,
    addition: _Move,
    removes: Tensor,
    removed_slot: Tensor,
) -> StepwiseState:
    """Apply each problem's move in one update of the tableau, which changes in place."""
    exchanges, adds = exchange.is_made, addition.is_made
    # A unit is swapped into the last slot before its removal, so that the slots have no gaps.
    last = (state.size - 1).clamp_min(0)
    swapped = torch.where(removes, removed_slot, last)
    state.tableau.swap_slots(swapped, last)
    units = state.units.scatter(1, swapped[:, None], state.units.gather(1, last[:, None]))

    slot = torch.where(exchanges, exchange.slot, torch.where(adds, addition.slot, last))
    unit = torch.where(exchanges, exchange.unit, addition.unit)
    state.tableau.move(system, slot, unit, removes=exchanges | removes, adds=exchanges | adds)
    entered = units.scatter(1, slot[:, None], unit[:, None])
    return state._replace(
        units=torch.where((exchanges | adds)[:, None], entered, units),
        size=state.size + adds.long() - removes.long(),
        has_set_record=state.has_set_record & exchanges,
        exchange_count=(state.exchange_count + 1) * exchanges,
        done=~(exchanges | adds | removes),
    )


def _record_fit(system: System, state: StepwiseState) -> StepwiseState:
    """Read the new fit from the tableau, and store it where it beats the record for its size."""
    model, tableau, records = system.model, state.tableau, state.records
    residual = tableau.residual.flatten(1)
    values = tableau.coefficients().flatten(1)
    rss = norm(residual).square()
    record = records.rss_at(state.size)
    is_better = (rss < record * (1 - rules.MIN_PROGRESS)) & (record > state.exact_rss) & ~state.done
    if model.nonnegative:
        unit_sums = values.view(*state.units.shape, -1).sum(2)
        lowest = F.pad(unit_sums[:, len(model.included) :], (0, 1)).amin(1)
        is_better &= lowest >= -rules.RECORD_SIGN_SLACK * unit_sums.amax(1).clamp_min(0)
    _, is_chosen = _occupied_and_chosen(model, state)
    nearest = tableau.distances(system).masked_fill_(is_chosen, 1).amin(1)
    smooth = is_smooth(system, residual)
    records.update(is_better, state.size, Records(rss, state.units, values, smooth, nearest))
    current = Iterate(as_sparse(model, state.units, values), residual)
    return state._replace(current=current, rss=rss, has_set_record=state.has_set_record | is_better)


def _occupied_and_chosen(model: SparsityModel, state: StepwiseState) -> tuple[Tensor, Tensor]:
    """Return (B, slots) masks of the slots in use, and (B, units) masks of the units in them."""
    units = state.units
    is_occupied = torch.arange(units.shape[1], device=units.device) < state.size[:, None]
    counts = units.new_zeros(len(units), model.units, dtype=torch.int8)
    return is_occupied, counts.scatter_add_(1, units, is_occupied.to(torch.int8)) > 0


def _criterion(system: System, records: Records) -> Criterion:
    return Criterion.of(system.model, system.measured(system.y), records.rss.shape[1])


def _size_to_explore(system: System, state: StepwiseState) -> Tensor:
    """Return how far a search without k should grow, which is well past its best size so far."""
    best = _criterion(system, state.records).score(state.records.rss).argmin(1)
    return (best + best // 2 + rules.EXPLORED_PAST_BEST).clamp_min(rules.MIN_EXPLORED)
