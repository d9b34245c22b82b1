"""Predictions of the trials that a phase-transition protocol will request, to run them early."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np
from scipy.special import expit

from ..design.protocols import replay_bisection
from ..design.trials import Job
from .plan import KnownOutcomes, LookAhead

_STEEPNESS = 4  # A typical transition is a logistic curve in rho with this slope, times sqrt(m).
# After t trials, the adaptive protocol's k moves by about m * _DECAY^t while it closes in on the
# transition, and by about _SPREAD * sqrt(m / t) around it.
_DECAY, _SPREAD = 0.7, 2.5
_MIN_TRIALS_AHEAD = 24  # This lets the adaptive protocol's first small requests fill a call.


@dataclass(frozen=True)
class CurvePoint:
    """One delta of one phase-transition curve. `previous` is the point at the next lower delta."""

    algorithm: str
    noise: float
    m: int
    trials: int
    previous: "CurvePoint | None"
    # Outcomes never change, so those of a complete level k are looked up only once.
    _successes: dict[int, list[bool]] = field(default_factory=dict, compare=False)

    def job(self, k: int, trial: int) -> Job:
        return Job(self.algorithm, self.noise, self.m, k, trial)

    def paper_look_ahead(self, request: list[Job], known: KnownOutcomes) -> LookAhead | None:
        """Predict the rest of the bisection. Return None if `request` is the final sweep.

        The likely levels are those that the bisection visits if the transition is where the
        previous points suggest. The possible ones are all levels, the nearest to it first.
        Callers often need to know only whether the result is None, so both are found lazily.
        """
        requested_levels = [job.k for job in request[:: self.trials]]
        if requested_levels == self._sweep_levels(known):
            return None

        def likely() -> Iterator[list[Job]]:
            rho50 = self._extrapolate_rho50(known)
            if rho50 is not None:
                yield from map(self._jobs_at, self._remaining_bisection_levels(known, rho50))

        def nearest_first() -> Iterator[list[Job]]:
            rho50 = self._extrapolate_rho50(known)
            centre = request[0].k if rho50 is None else rho50 * self.m
            levels = np.arange(1, self.m + 1)
            order = abs(levels - centre).argsort(kind="stable")
            yield from map(self._jobs_at, levels[order].tolist())

        return LookAhead(likely(), nearest_first())

    def adaptive_look_ahead(self, request: list[Job], known: KnownOutcomes) -> LookAhead:
        """Offer the coming trial numbers at each level that the protocol could move to."""
        k = request[0].k
        done = request[-1].trial + 1
        radius = round(2 + _SPREAD * math.sqrt(self.m / done) + self.m * _DECAY**done)
        levels = range(max(1, k - radius), min(self.m, k + radius) + 1)
        trials = range(done, done + max(_MIN_TRIALS_AHEAD, done))
        possible = ([self.job(level, trial) for level in levels] for trial in trials)
        return LookAhead([], possible)

    def _jobs_at(self, k: int) -> list[Job]:
        return [self.job(k, trial) for trial in range(self.trials)]

    def _known_successes(self, k: int, known: KnownOutcomes) -> list[bool] | None:
        """Return whether each trial at level k succeeded, or None if some have not run."""
        if k not in self._successes:
            jobs = self._jobs_at(k)
            if not all(job in known for job in jobs):
                return None
            self._successes[k] = [known[job].success for job in jobs]
        return self._successes[k]

    def _sweep_levels(self, known: KnownOutcomes) -> list[int] | None:
        """Return the levels of the final sweep, or None if the bisection has not finished."""
        return replay_bisection(self.m, self.trials, lambda k: self._known_successes(k, known))

    def _remaining_bisection_levels(self, known: KnownOutcomes, rho50: float) -> list[int]:
        """Return the levels that the bisection has yet to run, if the transition is at `rho50`."""
        remaining = []

        def known_or_predicted(k: int) -> list[bool]:
            if (successes := self._known_successes(k, known)) is not None:
                return successes
            remaining.append(k)
            probability = expit((rho50 - k / self.m) * _STEEPNESS * math.sqrt(self.m))
            return [trial + 0.5 < self.trials * probability for trial in range(self.trials)]

        replay_bisection(self.m, self.trials, known_or_predicted)
        return remaining

    def _estimate_rho50(self, known: KnownOutcomes) -> float | None:
        """Estimate this point's 50% point from as many of its own trials as have run."""
        sweep = self._sweep_levels(known)
        if sweep is None:
            return self._extrapolate_rho50(known)
        k_min, k_max = sweep[0], sweep[-1]
        successes: list[bool] = []
        for k in sweep:
            if (successes_at_k := self._known_successes(k, known)) is None:
                return (k_min + k_max) / 2 / self.m
            successes += successes_at_k
        # A step from success to failure at this k would give the sweep's overall success rate.
        return (k_min + fmean(successes) * (k_max - k_min)) / self.m

    def _extrapolate_rho50(self, known: KnownOutcomes) -> float | None:
        """Extend the line through the two previous points, or repeat the last if it is alone."""
        last = self.previous
        if last is None or (last_rho := last._estimate_rho50(known)) is None:
            return None
        earlier = last.previous
        if earlier is None or earlier.m == last.m or earlier._sweep_levels(known) is None:
            return last_rho
        earlier_rho = earlier._estimate_rho50(known) or last_rho
        spacing = last.m - earlier.m
        # The slope is noisy, so it may not be negative and is followed for two spacings at most.
        slope = max((last_rho - earlier_rho) / spacing, 0)
        return last_rho + slope * min(self.m - last.m, 2 * spacing)
