"""The fewest measurements at which a share of the trials succeeds.

The search is a generator that yields lists of (m, trial) and is sent whether each succeeded.
"""

from collections import defaultdict
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

from .summaries import rate_interval

_FIRST_ROUND, _GROWTH = 20, 5  # trials: most levels fail so plainly that a few decide them

T = TypeVar("T")
Steps = Generator[list[tuple[int, int]], list[bool], T]


class Need(NamedTuple):
    """Each is None if even the most measurements were too few."""

    m: int | None
    m_low: int | None
    m_high: int | None


def fewest_measurements(least: int, most: int, rate: float, trials: int) -> Steps[Need]:
    """By bisection. Two more find where the trials first allow that rate, and first prove it."""
    seen: dict[int, list[bool]] = defaultdict(list)

    def passes(m: int, needed: int) -> Steps[bool]:
        """Whether so many of its trials succeed. It runs only until that is settled."""
        while sum(seen[m]) < needed <= trials - seen[m].count(False):
            done = len(seen[m])
            upto = min(trials, max(_FIRST_ROUND, _GROWTH * done))
            seen[m] += yield [(m, trial) for trial in range(done, upto)]
        return sum(seen[m]) >= needed

    def first(is_enough: Callable[[int], bool], low: int, high: int) -> Steps[int]:
        """Above `low`, and at most `high`. Levels that have run come first, and cost little."""
        needed = next((count for count in range(trials + 1) if is_enough(count)), trials + 1)
        while high - low > 1:
            inside = [m for m in seen if low < m < high] or [(low + high) // 2]
            m = min(inside, key=lambda m: abs(2 * m - low - high))
            low, high = (low, m) if (yield from passes(m, needed)) else (m, high)
        return high

    m = yield from first(lambda count: count / trials >= rate, least - 1, most + 1)
    low = yield from first(lambda count: rate_interval(count, trials)[1] >= rate, least - 1, m)
    high = yield from first(lambda count: rate_interval(count, trials)[0] >= rate, m - 1, most + 1)
    return Need(*(each if each <= most else None for each in (m, low, high)))
