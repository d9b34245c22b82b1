"""The grids of section 5.2, and the checks of the values that a user gives in their place.

The grids use exact fractions, since ceil(0.14 * 50) is 8 in floating point.
"""

import itertools
import math
import numbers
from collections.abc import Collection, Iterable
from fractions import Fraction
from typing import Any

PAPER_N = 4096
PAPER_ALGORITHMS = ("hbhtp", "hbht", "htp", "iht", "sp", "cosamp")
PAPER_DELTAS = (0.02, 0.04, 0.06, 0.08, *((1000 + 445 * j) / 10_000 for j in range(21)))
_PAPER_RHOS = tuple(Fraction(j, 50) for j in range(1, 51))
_DELTA_DENOMINATOR = 100_000  # A delta that is given as a float is read to five decimals.
_MAX_DECIBELS = 300
MAX_TRIALS = 10**7  # A study holds all of its trials in memory, at about a kilobyte each.
MAX_VALUES = 100_000  # This limits each list of sizes or parameters, and their combinations.


def measurements(delta: float, n: int) -> int:
    """Return m = ceil(delta n), which is at least 1."""
    return max(1, math.ceil(Fraction(delta).limit_denominator(_DELTA_DENOMINATOR) * n))


def sparsity_levels(m: int) -> list[int]:
    """Return the distinct values of k = ceil(rho m) for rho = 0.02, 0.04, ..., 1."""
    # A quotient of small integers has an exact ceiling.
    return sorted({math.ceil(rho.numerator * m / rho.denominator) for rho in _PAPER_RHOS})


def resolve_deltas(deltas: Any, n: int, max_rows: int) -> list[float]:
    """Check and sort the deltas. None means those of the paper that the ensemble has rows for."""
    if deltas is None:
        grid = [delta for delta in PAPER_DELTAS if measurements(delta, n) <= max_rows]
        return grid or [max_rows / n]
    grid = sorted_numbers(deltas, "each delta", 0, 1, above_low=True)
    if (m := measurements(grid[-1], n)) > max_rows:
        raise ValueError(f"delta = {grid[-1]:g} needs {m} rows, but the ensemble has {max_rows}")
    return grid


def noise_ratio(snr_db: Any) -> float:
    """Convert a signal-to-noise ratio to ||e|| / ||A x||. None or infinity means no noise."""
    if snr_db is None or (isinstance(snr_db, numbers.Real) and snr_db == math.inf):
        return 0.0
    if not (isinstance(snr_db, numbers.Real) and abs(float(snr_db)) <= _MAX_DECIBELS):
        raise ValueError(
            f"snr_db must be a number from -{_MAX_DECIBELS} to {_MAX_DECIBELS}, got {snr_db!r}"
        )
    # The ratio is part of a stored job's key, so it is rounded to be the same on any machine.
    return float(f"{10 ** (-float(snr_db) / 20):.12g}")


def sorted_numbers(
    values: Any, name: str, low: float, high: float = math.inf, above_low: bool = False
) -> list[float]:
    """Check that one or more numbers are in range, and return the distinct ones, sorted."""
    listed = as_list(values, name)
    for value in listed or [None]:  # An empty list is refused as None would be.
        number = float(value) if isinstance(value, numbers.Real) else math.nan
        is_high_enough = number > low if above_low else number >= low
        if not (math.isfinite(number) and is_high_enough and number <= high):
            limits = f"above {low:g}" if above_low else f"at least {low:g}"
            if high < math.inf:
                limits += f" and at most {high:g}"
            raise ValueError(f"{name} must be {limits}, got {value!r}")
    return sorted({float(value) for value in listed})


def as_list(values: Any, name: str) -> list[Any]:
    """Return one value or several as a list. An absurdly long range is refused unread."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    listed = list(itertools.islice(values, MAX_VALUES + 1))
    if len(listed) > MAX_VALUES:
        raise ValueError(f"{name.removeprefix('each ')} can have at most {MAX_VALUES:,} values")
    return listed


def check_at_most(count: int, name: str, limit: int) -> None:
    if count > limit:
        raise ValueError(f"{name} must be at most {limit:,}, got {count:,}")


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
