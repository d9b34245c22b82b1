"""Two ways to find the sparsity at which half of the trials succeed, for one m.

Each is a generator that yields lists of (k, trial) and is sent whether each succeeded.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Generator
from fractions import Fraction

import numpy as np
from scipy.special import expit

from .fits import Transition, fit_transition
from .grids import sparsity_levels

Protocol = Generator[list[tuple[int, int]], list[bool], Transition]

# The paper's protocol.
_MOST_STEPS = 50  # of k in a sweep
_RELIABLE, _POSSIBLE = Fraction(9, 10), Fraction(1, 10)  # the success rates that bound a sweep
# The adaptive one.
_FEWEST_TRIALS = 16  # before the posterior is trusted
_MOST_TRIALS = 20_000  # if it never settles
_FINEST = 0.6  # levels of k: no data can place the 50% point more closely
_CENTRES_PER_GOAL = 16  # so that the grid is far finer than the interval
_WIDTHS = np.geomspace(0.02, 2.0, 14)  # times 1 / sqrt(m), as transitions sharpen
_FREAK = 0.002  # tails are heavier than logistic, and one odd trial must not decide
_QUANTILES = (1e-4, 0.025, 0.5, 0.975, 0.9999)  # the 95% interval, and all that is worth summing
_CANDIDATES = 13  # levels across the interval, among which the next is chosen
_DONE_PER_TRIAL_ASKED = 12  # requests grow, since each trial moves the posterior less
_SWEPT, _ADAPTIVE_TRIALS = 1.2, 1.5  # for the progress bar: how the trials go with m


def expected_trials(m: int, trials: int, precision: float | None, limit: int) -> Counter[int]:
    """By k, if the 50% point is at `limit`. The adaptive protocol has a `precision`."""
    if precision is not None:
        count = _ADAPTIVE_TRIALS / (m * max(precision, _FINEST / m) ** 2)
        return Counter({limit: _FEWEST_TRIALS + round(count)})
    levels, steps = Counter[int](), bisection(m, trials)
    with contextlib.suppress(StopIteration):
        k = next(steps)[0][0]
        while True:
            levels[k] = trials
            k = steps.send([k <= limit] * trials)[0][0]
    levels[limit] += trials * round(min(m - len(levels), _MOST_STEPS, _SWEPT * math.sqrt(m)))
    return levels


def bisection(m: int, trials: int) -> Generator[list[tuple[int, int]], list[bool], list[int]]:
    """Find [k_min, k_max], and return up to 51 levels of k that span it."""
    grid = sparsity_levels(m)

    def last_level(
        holds: Callable[[int], bool], low: int
    ) -> Generator[list[tuple[int, int]], list[bool], int]:
        high = len(grid)
        while high - low > 1:
            middle = (low + high) // 2
            successes = yield [(grid[middle], trial) for trial in range(trials)]
            low, high = (middle, high) if holds(sum(successes)) else (low, middle)
        return low

    reliable = yield from last_level(lambda count: count >= _RELIABLE * trials, -1)
    possible = yield from last_level(lambda count: count > _POSSIBLE * trials, reliable)
    k_min = grid[reliable] if reliable >= 0 else 1
    k_max = grid[min(possible + 1, len(grid) - 1)]
    steps = min(k_max - k_min, _MOST_STEPS)
    # A quotient of such small integers is correctly rounded, so its ceiling is exact.
    return [k_min + math.ceil(j * (k_max - k_min) / (steps or 1)) for j in range(steps + 1)]


def paper_protocol(m: int, trials: int) -> Protocol:
    """Section 5.2.1: bisect, sweep the levels that this leaves, and fit."""
    levels = yield from bisection(m, trials)
    outcomes = yield [(k, trial) for k in levels for trial in range(trials)]
    counts = np.reshape(outcomes, (len(levels), trials)).sum(1)
    return fit_transition(np.array(levels) / m, counts, trials, 1 / m)


def adaptive_protocol(m: int, precision: float) -> Protocol:
    """Keep a posterior over logistic curves, and try the k that should narrow the 50% point most.

    It stops when the 95% credible interval is within `precision`, or one level of k, either way.
    """
    goal = max(precision, _FINEST / m)
    centres = np.linspace(0, 1, round(_CENTRES_PER_GOAL / goal) + 1)
    # Favouring wide curves guards against stopping too early.
    widths = _WIDTHS / math.sqrt(m)
    belief = np.tile(widths**0.5, (len(centres), 1))
    belief /= belief.sum()

    def chance(k: int | np.ndarray, rows: slice) -> np.ndarray:
        rho = np.asarray(k)[..., None, None] / m
        return _FREAK + (1 - 2 * _FREAK) * expit((centres[rows, None] - rho) / widths)

    done = 0
    while True:
        cumulative = belief.sum(1).cumsum()
        first, low, median, high, last = np.searchsorted(cumulative, _QUANTILES)
        reach = (centres[high] - centres[low]) / 2
        if (done >= _FEWEST_TRIALS and reach <= goal) or done >= _MOST_TRIALS:
            return Transition(*centres[[median, low, high]].tolist())

        rows = slice(first, last + 1)
        around = m * (centres[median] + reach * np.linspace(-1, 1, _CANDIDATES))
        levels = np.unique(np.clip(np.round(around), 1, m).astype(int))
        joint = belief[rows] * chance(levels, rows)
        success = joint.sum((1, 2)) / belief[rows].sum()
        offsets = centres[rows] - np.average(centres[rows], weights=belief[rows].sum(1))
        variance_removed = (joint.sum(2) @ offsets) ** 2 / (success * (1 - success))
        k = int(levels[variance_removed.argmax()])

        outcomes = yield [(k, done + i) for i in range(1 + done // _DONE_PER_TRIAL_ASKED)]
        likelihood = chance(k, slice(None))
        for succeeded in outcomes:
            belief *= likelihood if succeeded else 1 - likelihood
            belief /= belief.sum()
        done += len(outcomes)
