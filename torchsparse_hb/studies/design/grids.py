"""The grids of section 5.2 in exact fractions, since ceil(0.14 * 50) is 8 in floating point."""

import math
import numbers
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

PAPER_N = 4096
PAPER_ALGORITHMS = ("hbhtp", "hbht", "htp", "iht", "sp", "cosamp")
RIVALS = ("hbhtp", "hbht", "htp", "sp", "cosamp", "omp", "basis_pursuit", "recover")
PAPER_DELTAS = (0.02, 0.04, 0.06, 0.08, *((1000 + 445 * j) / 10_000 for j in range(21)))
_FINEST_DELTA = 100_000  # a delta given as a float is read to five decimals
_MOST_DECIBELS = 300
RHOS = tuple(Fraction(j, 50) for j in range(1, 51))


def measurements(delta: float, n: int) -> int:
    return math.ceil(Fraction(delta).limit_denominator(_FINEST_DELTA) * n) or 1


def deltas_within(deltas: Any, n: int, most_rows: int) -> list[float]:
    """By default the paper's, as far as the ensemble has rows for them."""
    if deltas is None:
        return [d for d in PAPER_DELTAS if measurements(d, n) <= most_rows] or [most_rows / n]
    grid = numbers_in(deltas, "each delta", 0, 1, above_low=True)
    if (m := measurements(grid[-1], n)) > most_rows:
        raise ValueError(f"delta = {grid[-1]:g} needs {m} rows, but the ensemble has {most_rows}")
    return grid


def noise_ratio(snr_db: Any) -> float:
    """||e|| / ||A x||, where None or infinity means no noise."""
    if snr_db is None or (isinstance(snr_db, numbers.Real) and snr_db == math.inf):
        return 0.0
    if not (isinstance(snr_db, numbers.Real) and abs(float(snr_db)) <= _MOST_DECIBELS):
        raise ValueError(
            f"snr_db must be a number from -{_MOST_DECIBELS} to {_MOST_DECIBELS}, got {snr_db!r}"
        )
    return float(f"{10 ** (-float(snr_db) / 20):.12g}")  # the same key in a store on any machine


def sparsity_levels(m: int) -> list[int]:
    """The distinct values of ceil(rho m). A quotient of small integers has an exact ceiling."""
    return sorted({math.ceil(rho.numerator * m / rho.denominator) for rho in RHOS})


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
