"""Choosing how many digits to show, so that settings such as 1 and 1.0004 look different."""

from collections.abc import Hashable, Sequence
from typing import Any

_EXACT_DIGITS = 17  # This many significant digits tell any two doubles apart.


def digits_to_distinguish(pairs: Sequence[tuple[Hashable, Any]], min_digits: int) -> int:
    """Return the fewest significant digits at which different values of one key look different."""
    if not any(isinstance(value, float) for _, value in pairs):
        return min_digits
    distinct = {(key, rounded(value, _EXACT_DIGITS)): value for key, value in pairs}
    for digits in range(min_digits, _EXACT_DIGITS):
        shown = {(key, rounded(value, digits)) for (key, _), value in distinct.items()}
        if len(shown) == len(distinct):
            return digits
    return _EXACT_DIGITS


def digits_by_column(rows: Sequence[dict[str, Any]], min_digits: int) -> dict[str, int]:
    """Return each column's digits. Only the leading columns that identify a row can get more."""
    digits = dict.fromkeys((name for row in rows for name in row), min_digits)
    keys: list[tuple[Any, ...]] = [()] * len(rows)
    for name in digits:
        if len(set(keys)) == len(rows):
            break
        pairs = [(key, row.get(name)) for key, row in zip(keys, rows, strict=True)]
        digits[name] = digits_to_distinguish(pairs, min_digits)
        keys = [(*key, rounded(value, digits[name])) for key, value in pairs]
    return digits


def rounded(value: Any, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
