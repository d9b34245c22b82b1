"""The columns that summarise the trials of one cell."""

import statistics
from collections.abc import Sequence
from typing import Any

from scipy.stats import binomtest

from .trials import Outcome


def cells_of(outcomes: Sequence[Outcome], trials: int) -> list[Sequence[Outcome]]:
    return [outcomes[first : first + trials] for first in range(0, len(outcomes), trials)]


def success_columns(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    successes = sum(outcome.success for outcome in outcomes)
    low, high = map(float, binomtest(successes, len(outcomes)).proportion_ci(method="wilson"))
    rate = successes / len(outcomes)
    return {"trials": len(outcomes), "success_rate": rate, "rate_low": low, "rate_high": high}


def mean_columns(name: str, values: Sequence[float | None]) -> dict[str, Any]:
    """The mean of the known values, and its standard error."""
    known = [value for value in values if value is not None]
    error = statistics.stdev(known) / len(known) ** 0.5 if len(known) > 1 else 0.0
    return {name: statistics.fmean(known) if known else None, f"{name}_error": error}


def time_columns(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The mean time of the recoveries; failures are not recoveries, and do not count."""
    return mean_columns("seconds", [outcome.seconds for outcome in outcomes if outcome.success])
