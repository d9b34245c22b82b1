"""Compressible signals: heavy-ball shrinkage under a falling threshold, with nothing to tune."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm, seeded_probes
from ...linalg.sparse import Count, Sparse, Support
from ...linalg.system import Iterate, System
from ..algorithm import Chunk, SelfStopping, Start, parameters_as
from ..result import Status
from .agreement import Geometry, agree, along, pull
from .filling import Grid
from .misfit import misfit, plain_image
from .phase import turn_of
from .prior import EachFrame, Memory, Prior, Round
from .search import Falls, Search, held_out
from .shrinkage import Mirrored, Shrinker

# These were chosen on the tuning signals of docs/images.md.
_ALPHA, _BETA = 2.0, 0.8
_HELD_OUT = 0.05  # of the measurements: enough to judge a threshold, and few enough not to miss
_WITNESSES = 0.025  # those of them that stay out until near the end, to judge a prior by wavelets
_ENOUGH_WITNESSES = 50  # among samples: with fewer, a prior may seem better by luck
_ENOUGH_HELD_OUT, _DENSE = 6, 0.2  # either makes wavelets safer than a smooth filling
_WORSE_THAN_FILLING = 1.3
_ROUGHER = 16  # squared errors of wavelets, which a signal's steps may have on top of theirs
_CLEAN = 0.012  # a threshold below this means little noise, so the data deserve more effort
_MOST_EFFORT = 3.0
_CLEARLY_BETTER, _CLEARLY_WORSE = 0.5, 2.2  # a prior's error over wavelets'; between, they mix
_ABOVE_MISFIT = 0.5  # the least threshold, over the relative error of the coil maps
_MOST_DOUBT = 0.25  # with more, the heavy ball would overshoot
_TOWARD_REAL = 0.02  # of the threshold
_BETWEEN_TURNS = 4  # iterations


class Knowledge(NamedTuple):
    """The parameters of `reconstruct`."""

    relative_level: Tensor  # of the noise in each measurement, over ||y||; negative if unknown
    size: Tensor  # ||y|| in the caller's units
    measured: Tensor  # (B, m or 1)


class Facts(NamedTuple):
    """What is fixed for each problem."""

    measured: Tensor
    trained: Tensor  # (B, m): False where a measurement is held out
    witnesses: Tensor
    noise: Tensor  # the norm of all the noise, or negative if it is not known
    unit: Tensor  # turns x into the caller's units
    geometry: Geometry
    plain: Tensor | None  # the image to fall back toward, if there are coil maps to doubt

    def misfit(self, system: System, at: Iterate) -> Tensor:
        return misfit(system.y, at.residual, self.measured, self.measured & ~self.trained)


class Outcome(NamedTuple):
    x: Tensor
    error: Tensor  # on the witnesses
    least_error: Tensor  # squared, on all that were held out


class ReconstructionState(NamedTuple):
    current: Iterate
    previous: Tensor
    facts: Facts
    size: Tensor  # the signal's standard deviation
    search: Search
    mean: Tensor  # of the last iterates
    error: Tensor  # on the witnesses, while they are out
    rival: Outcome | None = None  # what wavelets made of the problem
    turn: Tensor | None = None
    memory: Memory = ()
    signature: None = None


@dataclass(frozen=True)
class Reconstruct(SelfStopping[ReconstructionState]):
    """x <- shrink(x + alpha A^+ (y - Ax) + beta (x - x_previous))."""

    prior: Prior
    iterations: int
    nonnegative: bool = False
    gains: Tensor | None = None  # (n,): how strongly the sampling sees each sample
    grid: Grid | None = None  # if the measurements are samples
    places: Tensor | None = None  # (m,): equal for measurements of one place
    tick: Callable[[int], object] = lambda signals: None
    misfits: list[Tensor] = field(default_factory=list)  # filled as problems end

    fit_width = 0
    typical_iterations = 400
    dense_vectors = 30
    efficient_batch = 1

    @property
    def _falls(self) -> Falls:
        return Falls(self.prior.schedule, self.iterations)

    @property
    def _has_a_rival(self) -> bool:
        """Whether wavelets run too. Other bases fill a gap by repeating what lies far from it."""
        own = self.prior.inner if isinstance(self.prior, EachFrame) else self.prior
        return self.prior.needs_a_start or (self.grid is not None and not isinstance(own, Mirrored))

    def init(self, system: System, k: Count, start: Start) -> ReconstructionState:
        y, given = system.y, parameters_as(Knowledge, start.parameters)
        measured = given.measured.expand_as(y)
        geometry = Geometry.of(system, measured, self.gains)
        level, rest = _without_pedestal(system, measured)
        trained = measured & ~held_out(rest, measured, _HELD_OUT, self.places)
        witnesses = held_out(rest, measured, _WITNESSES, self.places) & self.prior.needs_a_start
        noise = given.relative_level * norm(y, True) * measured.sum(1, keepdim=True).sqrt()
        plain = None if self.gains is None else plain_image(system, measured, geometry)
        unit = given.size / norm(y, True)
        facts = Facts(measured, trained, witnesses, noise, unit, geometry, plain)
        x = agree(system, level.expand(-1, system.n), rest, trained, geometry)
        smooth = x if self.grid is None else self.grid.filled(system, trained)
        if not self._has_a_rival:
            return self._starting_at(system, smooth, facts)
        wavelets = Shrinker.for_shape(self.prior.sides) if self.grid is None else self.grid.wavelets
        quick = Reconstruct(
            wavelets, wavelets.schedule.iterations, self.nonnegative, self.gains, self.grid
        )
        state = quick._starting_at(system, smooth, facts)
        for iteration in range(quick.iterations):
            state = quick.step(system, k, state, iteration)
            if quick.finished(state).all():
                break
        rival = quick._outcome(system, state)
        x = state.search.x if self.prior.needs_a_start else x
        return self._starting_at(system, x, facts)._replace(rival=rival)

    def _starting_at(self, system: System, x: Tensor, facts: Facts) -> ReconstructionState:
        size = norm(x - x.mean(1, keepdim=True), True) / system.n**0.5
        first = _iterate(system, x, facts)
        return ReconstructionState(first, x, facts, size, self._falls.start(x), x, 0 * size)

    def step(
        self, system: System, k: Count, state: ReconstructionState, iteration: int
    ) -> ReconstructionState:
        x, facts, search, falls = state.current.x.values, state.facts, state.search, self._falls
        threshold = falls.threshold(search, iteration)
        are_out = ~falls.nears_end(search)
        rows = torch.where(search.goes_on, facts.trained, facts.measured)
        rows = rows & ~(facts.witnesses & are_out)
        effort = (_CLEAN / threshold).clamp(1, _MOST_EFFORT)
        toward = pull(system, state.current.residual, rows, facts.geometry, effort)
        moved = torch.lerp(state.previous, x, 1 + _BETA).add_(toward, alpha=_ALPHA)
        if facts.plain is not None:
            doubt = facts.misfit(system, state.current)
            moved.addcmul_(facts.plain - x, doubt.clamp_max(_MOST_DOUBT), value=_ALPHA)
            threshold = threshold.maximum(_ABOVE_MISFIT * doubt.sqrt())
        round = Round(
            iteration, threshold * state.size, facts.unit, system.policy.numbers_per_sub_batch()
        )
        new, state = self._shrunk(moved, round, state)
        self.tick(len(x))

        current = _iterate(system, new, facts)
        mean = state.mean + (new - state.mean) * (falls.share_in_mean(search) * (search.left != 0))
        error = norm(current.residual * facts.witnesses, True)
        error = torch.lerp(state.error, error, are_out.to(error.dtype) / 2)
        judged = falls.judged(search, iteration, new, current.residual, facts.trained, facts.noise)
        if (turns := search.goes_on & ~judged.goes_on).any():  # back to the best iterate, at rest
            current = _iterate(system, torch.where(turns, judged.x, new), facts)
            x = torch.where(turns, judged.x, x)
        return state._replace(current=current, previous=x, search=judged, mean=mean, error=error)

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
        real, imaginary = parts.unbind(1)
        # Shrunk as a whole too, so that a real signal's spectrum fills in its own mirror image.
        excess = _TOWARD_REAL * round.threshold * x.shape[1] ** 0.5 / norm(imaginary, True)
        x = torch.complex(real, imaginary * (1 - excess.nan_to_num(1)).clamp_min(0)) * turn
        return x, state._replace(turn=turn, memory=memory)

    def _allowed(self, x: Tensor) -> Tensor:
        return x.real.clamp_min(0).to(x.dtype) if self.nonnegative else x

    def finished(self, state: ReconstructionState) -> Tensor:
        return state.search.left[:, 0] == 0

    def conclude(
        self, system: System, chunk: Chunk, state: ReconstructionState
    ) -> tuple[Iterate, Tensor]:
        x = (outcome := self._outcome(system, state)).x
        if state.rival is not None:
            x = torch.lerp(
                x, state.rival.x, self._doubt(outcome, state.rival, state.facts).to(x.dtype)
            )
        final = _iterate(system, x, state.facts)
        if state.facts.plain is not None:
            self.misfits.append(state.facts.misfit(system, final))
        return final, torch.full_like(chunk.problems, Status.FIXED_POINT)

    def _doubt(self, own: Outcome, rival: Outcome, facts: Facts) -> Tensor:
        """(B, 1): the rival's share of the answer."""
        if not self.prior.needs_a_start:  # a basis must do better to count at all
            assert self.grid is not None
            held = (facts.measured & ~facts.trained).sum(1, keepdim=True)
            allowed = 2 * self.grid.roughness(rival.x) + _ROUGHER * rival.least_error / held
            doubt = _between((own.least_error / rival.least_error).sqrt(), _CLEARLY_BETTER, 1)
            # On a regular grid it can fit all that is held out with an alias.
            return doubt.masked_fill(self.grid.roughness(own.x) > allowed, 1)
        doubt = _between(own.error / rival.error, _CLEARLY_BETTER, _CLEARLY_WORSE)
        if self.grid is None:
            return doubt
        heard = facts.witnesses.sum(1, keepdim=True) / _ENOUGH_WITNESSES
        return 1 - (1 - doubt) * heard.clamp_max(1)

    def _outcome(self, system: System, state: ReconstructionState) -> Outcome:
        """The mean, with its residual put back in as far as that does not look like noise."""
        facts, mean = state.facts, state.mean
        residual = _iterate(system, mean, facts).residual
        count = facts.measured.sum(1, keepdim=True)
        agreeing = agree(system, mean, residual, facts.measured, facts.geometry)
        left = norm(residual, True).square() / count
        unexplained = state.search.least_error / (count - facts.trained.sum(1, keepdim=True))
        noise = torch.where(
            facts.noise < 0, left / unexplained, facts.noise.square() / count / left
        )
        x = torch.lerp(agreeing, mean, noise.nan_to_num(0).clamp(0, 1).to(mean.dtype))
        if self.grid is not None and not self._has_a_rival:
            trust = _trust_over_filling(system, self.grid, facts, state.search.least_error)
            x = torch.lerp(self.grid.filled(system, facts.measured), x, trust.to(x.dtype))
        if self.grid is not None and (self.prior.needs_a_start or not self._has_a_rival):
            x = self.grid.level_past_data(system, x, facts.measured)
        x = x if self.gains is None else x * (self.gains > 0)  # outside cropped coil maps
        return Outcome(self._allowed(x), state.error, state.search.least_error)


def _trust_over_filling(system: System, grid: Grid, facts: Facts, least_error: Tensor) -> Tensor:
    """(B, 1): the share of wavelets, beside the smooth filling that they started from."""
    held = facts.measured & ~facts.trained
    error = norm((system.y - system.apply(grid.filled(system, facts.trained))) * held, True)
    evidence = held.sum(1, keepdim=True) / _ENOUGH_HELD_OUT
    evidence = evidence + facts.measured.sum(1, keepdim=True) / (_DENSE * system.n)
    return (1 - _between(least_error.sqrt() / error, 1, _WORSE_THAN_FILLING)) * evidence.clamp_max(
        1
    )


def _between(ratio: Tensor, low: float, high: float) -> Tensor:
    return ((ratio / low).log() / math.log(high / low)).nan_to_num(0).clamp(0, 1)


def _without_pedestal(system: System, measured: Tensor) -> tuple[Tensor, Tensor]:
    """The best constant signal and the rest of y, which alone tells of size and strength."""
    flat = system.apply(torch.ones_like(system.correlation)) * measured
    varied = system.apply(seeded_probes((1, system.n), system.y).expand(len(flat), -1)) * measured
    is_seen = norm(flat, True) > system.eps**0.5 * norm(varied, True)
    level = along(flat, system.y) * is_seen
    return level, system.y - level * flat


def _iterate(system: System, x: Tensor, facts: Facts) -> Iterate:
    everywhere = Support(torch.arange(system.n, device=x.device).expand(x.shape))
    return Iterate(Sparse(everywhere, x), (system.y - system.apply(x)) * facts.measured)
