"""Turns the forecast's seconds into real ones, at the pace that a run has kept so far."""

from collections import defaultdict, deque
from collections.abc import Mapping

_TRUSTED_SHARE = 0.03  # of the work: until so much has run, an assumed pace counts beside the clock
_LEAST_MEMORY = 0.1  # likewise: the pace is that of the latest so much, or more


class Paces:
    """One for each kind of work, since the forecast can be wrong about each in its own way."""

    def __init__(self) -> None:
        self._overall, self._kinds = _Pace(), defaultdict[str, _Pace](_Pace)

    def record(self, done: Mapping[str, float], elapsed: float) -> None:
        """Both since the run began. Work that ran together shares the time as it was forecast."""
        new = {kind: work - self._kinds[kind].work for kind, work in done.items()}
        new = {kind: work for kind, work in new.items() if work > 0}
        total, seconds = sum(new.values()), elapsed - self._overall.seconds
        for kind, work in new.items():
            self._kinds[kind].add(work, seconds * work / total)
        if new:
            self._overall.add(total, seconds)

    def seconds_for(self, left: Mapping[str, float]) -> float:
        overall = self._overall.expected(sum(left.values()), assumed=1)
        return sum(work * self._kinds[kind].expected(work, overall) for kind, work in left.items())


class _Pace:
    def __init__(self) -> None:
        self.work = self.seconds = 0.0
        self._history = deque([(0.0, 0.0)])

    def add(self, work: float, seconds: float) -> None:
        self.work, self.seconds = self.work + work, self.seconds + seconds
        self._history.append((self.work, self.seconds))

    def expected(self, left: float, assumed: float) -> float:
        # Near the end, the latest work says more of what is left than the whole run does.
        memory = max(left, _LEAST_MEMORY * (self.work + left))
        while len(self._history) > 1 and self._history[1][0] < self.work - memory:
            self._history.popleft()
        work, seconds = self._history[0]
        unseen = max(_TRUSTED_SHARE * (self.work + left) - self.work, 0)
        return (self.seconds - seconds + unseen * assumed) / (self.work - work + unseen or 1)
