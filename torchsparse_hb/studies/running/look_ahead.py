"""What the procedure for one point of a curve will ask for next, so that it can be run early."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np
from scipy.special import expit

from ..design.protocols import bisection
from ..design.trials import Job
from .plan import Known, LookAhead

_STEEPNESS = 4  # of a typical transition, times sqrt(m)
# The adaptive protocol's level homes in as a bisection does, and then wanders less and less.
_HOMING, _SPREAD = 0.7, 2.5
_FEWEST_AHEAD = 24  # trial numbers, so that its first small requests can fill a call


@dataclass(frozen=True)
class Point:
    """One delta of one curve, and the point before it on that curve."""

    algorithm: str
    noise: float
    m: int
    trials: int
    before: "Point | None"
    # Outcomes never change, so those of a complete level are looked up only once.
    _successes: dict[int, list[bool]] = field(default_factory=dict, compare=False)

    def job(self, k: int, trial: int) -> Job:
        return Job(self.algorithm, self.noise, self.m, k, trial)

    def paper_look_ahead(self, request: list[Job], known: Known) -> LookAhead | None:
        """The rest of the bisection, if the transition is where the neighbours suggest.

        It is often asked only whether this request is the last, so the levels are found lazily.
        """
        unknown, sweep = self._replay(known, None)
        if not unknown and [job.k for job in request[:: self.trials]] == sweep:
            return None

        def likely() -> Iterator[list[Job]]:
            if (guess := self._guess(known)) is not None:
                yield from map(self._level, self._replay(known, guess)[0])

        def nearby() -> Iterator[list[Job]]:
            guess = self._guess(known)
            centre = request[0].k if guess is None else guess * self.m
            distances = abs(np.arange(1, self.m + 1) - centre)
            yield from map(self._level, (1 + distances.argsort(kind="stable")).tolist())

        return LookAhead(likely(), nearby())

    def adaptive_look_ahead(self, request: list[Job], known: Known) -> LookAhead:
        """The coming trial numbers, at each level that the posterior could move to."""
        k, done = request[0].k, request[-1].trial + 1
        reach = round(2 + _SPREAD * math.sqrt(self.m / done) + self.m * _HOMING**done)
        levels = range(max(1, k - reach), min(self.m, k + reach) + 1)

        def groups() -> Iterator[list[Job]]:
            for trial in range(done, done + max(_FEWEST_AHEAD, done)):
                yield [self.job(level, trial) for level in levels]

        return LookAhead([], groups())

    def _level(self, k: int) -> list[Job]:
        return [self.job(k, trial) for trial in range(self.trials)]

    def _known_successes(self, k: int, known: Known) -> list[bool] | None:
        """Those of a level, once all of its trials have run."""
        if k not in self._successes:
            level = self._level(k)
            if not all(job in known for job in level):
                return None
            self._successes[k] = [known[job].success for job in level]
        return self._successes[k]

    def _replay(self, known: Known, guess: float | None) -> tuple[list[int], list[int]]:
        """The levels of the bisection that have not run, and those of the sweep that it ends in.

        Outcomes that are not known follow a transition at rho = `guess`; without one it stops.
        """
        steps, unknown = bisection(self.m, self.trials), []
        try:
            k = next(steps)[0][0]
            while True:
                successes = self._known_successes(k, known)
                if successes is None:
                    if guess is None:
                        return [k], []
                    unknown.append(k)
                    chance = expit((guess - k / self.m) * _STEEPNESS * math.sqrt(self.m))
                    successes = [trial + 0.5 < self.trials * chance for trial in range(self.trials)]
                k = steps.send(successes)[0][0]
        except StopIteration as end:
            return unknown, end.value

    def _estimate(self, known: Known) -> float | None:
        """This point's rho, from as much of its sweep as has run."""
        unknown, sweep = self._replay(known, None)
        if unknown:
            return self._guess(known)
        successes: list[bool] = []
        for k in sweep:
            if (level := self._known_successes(k, known)) is None:
                return (sweep[0] + sweep[-1]) / 2 / self.m
            successes += level
        share = fmean(successes)
        return (sweep[0] + share * (sweep[-1] - sweep[0])) / self.m

    def _guess(self, known: Known) -> float | None:
        """The line through the two points before this one."""
        last = self.before
        if last is None or (rho := last._estimate(known)) is None:
            return None
        earlier = last.before
        if earlier is None or earlier.m == last.m or earlier._replay(known, None)[0]:
            return rho
        slope = (rho - (earlier._estimate(known) or rho)) / (last.m - earlier.m)
        return rho + max(slope, 0) * min(self.m - last.m, 2 * (last.m - earlier.m))
