"""Compressible signals: heavy-ball shrinkage under a falling threshold, with nothing to tune."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import norm, seeded_probes, squared_magnitude
from ...linalg.sparse import Count, Sparse, Support
from ...linalg.system import Iterate, System
from ..algorithm import Chunk, SelfStopping, Start, parameters_as
from ..result import Status
from .agreement import Effort, Geometry, agree, along
from .phase import turn_of
from .prior import Memory, Prior, Round
from .shrinkage import Shrinker

# These were chosen on the tuning signals of docs/images.md.
_CALIBRATING = 0.7  # the share of the iterations that may look for the threshold
_PATIENCE = 0.08  # likewise: so many without a better prediction end the search
_SURELY_BELOW = 0.03  # of the size: above it, the error may yet have to start falling
_MOMENTUM = 0.8  # the heavy ball's beta, which carries the signal into the gaps
_HELD_OUT = 0.05  # of the measurements: enough to judge a threshold, and few enough not to miss
_STRONG_PART = 5  # the strongest fifth, such as the lowest frequencies, is never held out
_SMOOTHING = 0.7  # of the error on those held out, which jumps as the prior's grid shifts
_DISCREPANCY = 0.6  # a residual below this share of a known noise has fitted that noise
_AVERAGED = 1 / 3  # of the iterations after the search, each of which has its own shift of the grid
_AGAIN = 10  # times the threshold that was found, for its second fall
_BETWEEN_TURNS = 4  # iterations
_USUAL = Effort(most_steps=10, least_gain=0.1, enough=0.02)


class Knowledge(NamedTuple):
    """The parameters of `reconstruct`."""

    relative_level: Tensor  # of the noise in each measurement, over ||y||; negative if unknown
    size: Tensor  # ||y|| in the caller's units
    measured: Tensor  # (B, m or 1)


class Trial(NamedTuple):
    """The iterate that has best predicted the measurements that were held out."""

    x: Tensor
    threshold: Tensor
    error: Tensor
    iteration: Tensor


class Facts(NamedTuple):
    """What is fixed for each problem."""

    measured: Tensor
    trained: Tensor  # (B, m): False where a measurement is held out
    size: Tensor  # the signal's standard deviation
    noise: Tensor  # the norm of all the noise, or negative if it is not known
    unit: Tensor
    geometry: Geometry


class ReconstructionState(NamedTuple):
    current: Iterate
    previous: Iterate
    facts: Facts
    error: Tensor  # on those held out, smoothed over the iterations
    best: Trial
    left: Tensor  # iterations, once the threshold has been found, and -1 before
    mean: Tensor  # of the last iterates
    turn: Tensor | None = None
    memory: Memory = ()
    signature: None = None


@dataclass(frozen=True)
class Reconstruct(SelfStopping[ReconstructionState]):
    """x <- shrink(agree(x + beta (x - x_previous))).

    The threshold first falls while a few measurements are held out. The one that predicted them
    best, which the noise decides, then serves with all measurements.
    """

    prior: Prior
    iterations: int
    nonnegative: bool = False
    gains: Tensor | None = None  # (n,): how strongly the sampling sees each sample
    tick: Callable[[int], object] = lambda signals: None

    fit_width = 0
    typical_iterations = 400
    dense_vectors = 28
    efficient_batch = 1

    @property
    def _calibrating(self) -> int:
        return int(_CALIBRATING * self.iterations)

    def init(self, system: System, k: Count, start: Start) -> ReconstructionState:
        y, given = system.y, parameters_as(Knowledge, start.parameters)
        measured, geometry = given.measured.expand_as(y), Geometry.of(system, self.gains)
        # A pedestal says nothing of the signal's size, nor of which measurements are strong.
        flat = system.apply(torch.ones_like(system.correlation)) * measured
        level = along(flat, y) * (norm(flat, True) > system.eps**0.5 * _typical(system, measured))
        rest = y - level * flat
        trained = measured & ~_held_out(rest, measured)
        x = agree(system, level.expand(-1, system.n), rest, trained, geometry, _USUAL)
        size = norm(x - x.mean(1, keepdim=True), True) / system.n**0.5
        noise = given.relative_level * norm(y, True) * measured.sum(1, keepdim=True).sqrt()
        facts = Facts(measured, trained, size, noise, given.size / norm(y, True), geometry)
        state = _starting_at(system, x, facts)
        if not self.prior.needs_a_start:
            return state
        wavelets = Shrinker.for_shape(self.prior.sides)
        quick = Reconstruct(wavelets, wavelets.schedule.iterations, self.nonnegative, self.gains)
        for iteration in range(quick._calibrating):
            if ((state := quick.step(system, k, state, iteration)).left >= 0).all():
                break
        return _starting_at(system, state.best.x, facts)

    def step(
        self, system: System, k: Count, state: ReconstructionState, iteration: int
    ) -> ReconstructionState:
        current, previous, facts = state.current, state.previous, state.facts
        _, highest, lowest, caution = self.prior.schedule
        settling = self.iterations - self._calibrating
        left = (
            state.left
            if self._calibrating
            else state.left.clamp_min(0) + settling * (iteration == 0)
        )
        searches = left < 0
        falling = highest * (lowest / highest) ** ((iteration + 1) / max(self._calibrating, 1))
        # It falls once more, to carry what was held out into the gaps around it.
        final = max(int(_AVERAGED * settling), 1)
        again = caution * _AGAIN ** ((left - final).clamp_min(0) / settling).to(facts.size.dtype)
        threshold = torch.where(searches, facts.size * falling, state.best.threshold * again)
        ahead = torch.lerp(previous.x.values, current.x.values, 1 + _MOMENTUM)
        residual = torch.lerp(previous.residual, current.residual, 1 + _MOMENTUM)
        rows = torch.where(searches, facts.trained, facts.measured)
        x = agree(system, ahead, residual, rows, facts.geometry, _USUAL)
        round = Round(iteration, threshold, facts.unit, system.policy.numbers_per_tile())
        x, state = self._shrunk(x, round, state)
        self.tick(len(x))

        averaged = (final + 1 - left).clamp_min(1)
        state = state._replace(
            current=_iterate(system, x, facts),
            previous=current,
            left=left - (left > 0).long(),
            mean=state.mean + (x - state.mean) / averaged,
        )
        if not searches.any():
            return state
        state = _validated(state, searches, threshold, iteration)
        is_past_best = iteration - state.best.iteration > max(_PATIENCE * self.iterations, 3)
        is_past_best &= falling < _SURELY_BELOW
        ends = searches & (is_past_best | (iteration + 1 >= self._calibrating))
        return _settling(system, state, ends, settling) if ends.any() else state

    def _shrunk(
        self, x: Tensor, round: Round, state: ReconstructionState
    ) -> tuple[Tensor, ReconstructionState]:
        prior, turn = self.prior, state.turn
        if prior.takes_complex or self.nonnegative or not x.is_complex():
            parts = x if prior.takes_complex else x.real
            parts, memory = prior.shrink(parts[:, None], round, state.memory)
            return self._allowed(parts[:, 0]).to(x.dtype), state._replace(memory=memory)
        if turn is None or round.iteration % _BETWEEN_TURNS == 0:
            turn = turn_of(x, prior.sides)
        parts, memory = prior.shrink(torch.view_as_real(x * turn.conj()).mT, round, state.memory)
        return torch.complex(*parts.unbind(1)) * turn, state._replace(turn=turn, memory=memory)

    def _allowed(self, x: Tensor) -> Tensor:
        return x.real.clamp_min(0).to(x.dtype) if self.nonnegative else x

    def finished(self, state: ReconstructionState) -> Tensor:
        return state.left[:, 0] == 0

    def conclude(
        self, system: System, chunk: Chunk, state: ReconstructionState
    ) -> tuple[Iterate, Tensor]:
        facts = state.facts
        mean, count = _iterate(system, state.mean, facts), facts.measured.sum(1, keepdim=True)
        agreeing = agree(system, state.mean, mean.residual, facts.measured, facts.geometry, _USUAL)
        # The more the residual looks like noise, the less of it goes back in.
        left = norm(mean.residual, True).square() / count
        unexplained = state.best.error / (count - facts.trained.sum(1, keepdim=True))
        noise = torch.where(
            facts.noise < 0, left / unexplained, facts.noise.square() / count / left
        )
        x = torch.lerp(agreeing, state.mean, noise.nan_to_num(0).clamp(0, 1).to(agreeing.dtype))
        x = x if self.gains is None else x * (self.gains > 0)  # outside cropped coil maps
        answer = _iterate(system, self._allowed(x), facts)
        return answer, torch.full_like(chunk.problems, Status.FIXED_POINT)


def _typical(system: System, measured: Tensor) -> Tensor:
    """The norm of A times a signal of random signs."""
    return norm(
        system.apply(seeded_probes((1, system.n), system.y).expand(len(measured), -1)) * measured,
        True,
    )


def _held_out(y: Tensor, measured: Tensor) -> Tensor:
    places = measured.cumsum(1)
    sizes = y.abs()
    rank = places[:, -1:] // _STRONG_PART
    strong = sizes.sort(descending=True).values.gather(1, rank)
    drawn = torch.from_numpy(np.random.default_rng(0).random(y.shape[1]) <= _HELD_OUT)
    return drawn.to(y.device)[places - 1] & (sizes < strong)


def _iterate(system: System, x: Tensor, facts: Facts) -> Iterate:
    everywhere = Support(torch.arange(system.n, device=x.device).expand(x.shape))
    return Iterate(Sparse(everywhere, x), (system.y - system.apply(x)) * facts.measured)


def _starting_at(system: System, x: Tensor, facts: Facts) -> ReconstructionState:
    first, size = _iterate(system, x, facts), facts.size
    zero = torch.zeros_like(size, dtype=torch.int64)
    best = Trial(x, size, size + torch.inf, zero)
    return ReconstructionState(first, first, facts, 0 * size, best, zero - 1, x)


def _validated(
    state: ReconstructionState, searches: Tensor, threshold: Tensor, iteration: int
) -> ReconstructionState:
    facts, squares = state.facts, squared_magnitude(state.current.residual)
    misses = (squares * ~facts.trained).sum(1, keepdim=True)
    error = torch.lerp(misses, state.error, _SMOOTHING if iteration else 0.0)
    trial = Trial(state.current.x.values, threshold, error, torch.full_like(state.left, iteration))
    fits_noise = (squares.sum(1, keepdim=True) - misses).sqrt() < _DISCREPANCY * facts.noise
    better = searches & (error <= state.best.error) & (~fits_noise | (iteration == 0))
    best = Trial(*(torch.where(better, *pair) for pair in zip(trial, state.best, strict=True)))
    return state._replace(error=error, best=best)


def _settling(
    system: System, state: ReconstructionState, ends: Tensor, iterations: int
) -> ReconstructionState:
    """The problems whose search `ends` go back to their best iterate, at rest."""
    current = _iterate(system, torch.where(ends, state.best.x, state.current.x.values), state.facts)
    x = current.x._replace(values=torch.where(ends, state.best.x, state.previous.x.values))
    previous = Iterate(x, torch.where(ends, current.residual, state.previous.residual))
    return state._replace(
        current=current, previous=previous, left=state.left.masked_fill(ends, iterations)
    )
