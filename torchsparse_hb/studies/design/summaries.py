"""The columns that summarise a cell, which is the set of trials behind one row of a table."""

import functools
import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import binomtest

from .trials import Outcome

_RESAMPLES = 1000


@functools.cache
def rate_interval(successes: int, trials: int) -> tuple[float, float]:
    """Return the 95% Wilson interval of a success rate."""
    low, high = binomtest(successes, trials).proportion_ci(method="wilson")
    return float(low), float(high)


def success_columns(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    trials = len(outcomes)
    successes = sum(outcome.success for outcome in outcomes)
    low, high = rate_interval(successes, trials)
    return {
        "trials": trials,
        "success_rate": successes / trials,
        "rate_low": low,
        "rate_high": high,
    }


def error_array(errors: Sequence[float | None]) -> np.ndarray:
    """Give each trial that diverged an infinite error, so that it is not dropped."""
    return np.array([math.inf if error is None else error for error in errors])


def decibel_columns(name: str, errors: Sequence[float | None]) -> dict[str, float]:
    """Return the mean squared error in decibels, with a 95% bootstrap interval."""
    squares = error_array(errors) ** 2
    rng = np.random.default_rng(0)
    means = [rng.choice(squares, len(squares)).mean() for _ in range(_RESAMPLES)]
    interval = np.quantile(means, [0.025, 0.975], method="nearest")
    with np.errstate(divide="ignore"):
        mean, low, high = (10 * np.log10([squares.mean(), *interval])).tolist()
    return {f"{name}_db": mean, f"{name}_low": low, f"{name}_high": high}


def mean_columns(name: str, values: Sequence[float | None]) -> dict[str, Any]:
    """Return the mean of the values that are not None, and its standard error."""
    known = [value for value in values if value is not None]
    error = statistics.stdev(known) / len(known) ** 0.5 if len(known) > 1 else 0.0
    return {name: statistics.fmean(known) if known else None, f"{name}_error": error}


def time_columns(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Return the mean time of the successes, and the back ends that ran, where they are known."""
    times = mean_columns("seconds", [outcome.seconds for outcome in outcomes if outcome.success])
    backends = set()
    for outcome in outcomes:
        if outcome.backend:
            backends.update(outcome.backend.split(" + "))
    return times | {"backend": " + ".join(sorted(backends))}
