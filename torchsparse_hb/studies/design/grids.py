"""The grids of section 5.2 in exact fractions, since ceil(0.14 * 50) is 8 in floating point."""

import math
import numbers
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

PAPER_N = 4096
PAPER_ALGORITHMS = ("hbhtp", "hbht", "htp", "iht", "sp", "cosamp")
PAPER_DELTAS = (0.02, 0.04, 0.06, 0.08, *((1000 + 445 * j) / 10_000 for j in range(21)))
_FINEST_DELTA = 100_000  # a delta given as a float is read to five decimals
RHOS = tuple(Fraction(j, 50) for j in range(1, 51))


def measurements(delta: float, n: int) -> int:
    return math.ceil(Fraction(delta).limit_denominator(_FINEST_DELTA) * n) or 1


def sparsity_levels(m: int) -> list[int]:
    return sorted({math.ceil(rho * m) for rho in RHOS})


def numbers_in(
    values: Any, name: str, low: float, high: float = math.inf, above_low: bool = False
) -> list[float]:
    """One number or several, as distinct floats in increasing order."""
    listed = list(values) if isinstance(values, Iterable) else [values]
    for value in listed or [None]:
        number = float(value) if isinstance(value, numbers.Real) else math.nan
        if not (math.isfinite(number) and low <= number <= high) or (above_low and number == low):
            limits = f"{'above' if above_low else 'at least'} {low:g}"
            limits += f" and at most {high:g}" if high < math.inf else ""
            raise ValueError(f"{name} must be {limits}, got {value!r}")
    return sorted({float(value) for value in listed})
