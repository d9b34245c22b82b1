"""The columns that summarise the trials of one cell."""

import functools
import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import binomtest

from .trials import Outcome

_RESAMPLES = 1000


def cells_of(outcomes: Sequence[Outcome], trials: int) -> list[Sequence[Outcome]]:
    return [outcomes[first : first + trials] for first in range(0, len(outcomes), trials)]


@functools.cache
def rate_interval(successes: int, trials: int) -> tuple[float, float]:
    low, high = binomtest(successes, trials).proportion_ci(method="wilson")
    return float(low), float(high)


def success_columns(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    successes = sum(outcome.success for outcome in outcomes)
    (low, high), rate = rate_interval(successes, len(outcomes)), successes / len(outcomes)
    return {"trials": len(outcomes), "success_rate": rate, "rate_low": low, "rate_high": high}


def as_errors(errors: Sequence[float | None]) -> np.ndarray:
    """A trial that diverged counts as endlessly wrong, and is not dropped."""
    return np.array([math.inf if error is None else error for error in errors])


def decibel_columns(name: str, errors: Sequence[float | None]) -> dict[str, float]:
    """The mean squared error in decibels, with a 95% bootstrap interval."""
    squares, rng = as_errors(errors) ** 2, np.random.default_rng(0)
    means = [rng.choice(squares, len(squares)).mean() for _ in range(_RESAMPLES)]
    ends = np.quantile(means, [0.025, 0.975], method="nearest")
    with np.errstate(divide="ignore"):
        values = (10 * np.log10([squares.mean(), *ends])).tolist()
    return dict(zip((f"{name}_db", f"{name}_low", f"{name}_high"), values, strict=True))


def mean_columns(name: str, values: Sequence[float | None]) -> dict[str, Any]:
    """The mean of the known values, and its standard error."""
    known = [value for value in values if value is not None]
    error = statistics.stdev(known) / len(known) ** 0.5 if len(known) > 1 else 0.0
    return {name: statistics.fmean(known) if known else None, f"{name}_error": error}


def time_columns(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The mean time of the recoveries, and what ran. Trials in format 1 do not say what ran."""
    times = mean_columns("seconds", [outcome.seconds for outcome in outcomes if outcome.success])
    ran = {part for outcome in outcomes for part in (outcome.backend or "").split(" + ")}
    return times | {"backend": " + ".join(sorted(ran - {""}))}
