"""What the procedure for one point of a curve will ask for next, so that it can be run early."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

from scipy.special import expit

from ..design.protocols import bisection
from ..design.trials import Job
from .plan import Known, Outlook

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

    def job(self, k: int, trial: int) -> Job:
        return Job(self.algorithm, self.noise, self.m, k, trial)

    def paper_outlook(self, request: list[Job], known: Known) -> Outlook | None:
        """The rest of the bisection, if the transition is where the neighbours suggest."""
        unknown, sweep = self._replay(known, None)
        if not unknown and request == [job for k in sweep for job in self._level(k)]:
            return None
        guess = self._guess(known)
        likely = [] if guess is None else self._replay(known, guess)[0]
        centre = request[0].k if guess is None else guess * self.m
        nearest = sorted(range(1, self.m + 1), key=lambda k: abs(k - centre))
        return Outlook(map(self._level, likely), map(self._level, nearest))

    def adaptive_outlook(self, request: list[Job], known: Known) -> Outlook:
        """The coming trial numbers, at each level that the posterior could move to."""
        k, done = request[0].k, request[-1].trial + 1
        reach = round(2 + _SPREAD * math.sqrt(self.m / done) + self.m * _HOMING**done)
        levels = range(max(1, k - reach), min(self.m, k + reach) + 1)

        def batches() -> Iterator[list[Job]]:
            for trial in range(done, done + max(_FEWEST_AHEAD, done)):
                yield [self.job(level, trial) for level in levels]

        return Outlook([], batches())

    def _level(self, k: int) -> list[Job]:
        return [self.job(k, trial) for trial in range(self.trials)]

    def _replay(self, known: Known, guess: float | None) -> tuple[list[int], list[int]]:
        """The levels of the bisection that have not run, and those of the sweep that it ends in.

        Outcomes that are not known follow a transition at rho = `guess`; without one it stops.
        """
        steps, unknown = bisection(self.m, self.trials), []
        try:
            k = next(steps)[0][0]
            while True:
                if all(job in known for job in self._level(k)):
                    successes = [known[job].success for job in self._level(k)]
                elif guess is None:
                    return [k], []
                else:
                    unknown.append(k)
                    count = self.trials * expit(
                        (guess - k / self.m) * _STEEPNESS * math.sqrt(self.m)
                    )
                    successes = [trial + 0.5 < count for trial in range(self.trials)]
                k = steps.send(successes)[0][0]
        except StopIteration as end:
            return unknown, end.value

    def _estimate(self, known: Known) -> float | None:
        """This point's rho, from as much of its sweep as has run."""
        unknown, sweep = self._replay(known, None)
        if unknown:
            return self._guess(known)
        outcomes = [known.get(job) for k in sweep for job in self._level(k)]
        share = fmean(o.success for o in outcomes if o) if all(outcomes) else 0.5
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
