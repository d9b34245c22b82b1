"""How many digits of a number to show, so that settings such as 1 and 1.0004 stay apart."""

from collections.abc import Hashable, Sequence
from typing import Any

_EXACT = 17  # significant digits, which tell any two doubles apart


def digits_apart(pairs: Sequence[tuple[Hashable, Any]], usual: int) -> int:
    """The `usual` significant digits, or more if two values with one key would look alike."""
    if not any(isinstance(value, float) for _, value in pairs):
        return usual
    different = {(key, rounded(value, _EXACT)): value for key, value in pairs}

    def are_apart(digits: int) -> bool:
        shown = {(key, rounded(value, digits)) for (key, _), value in different.items()}
        return len(shown) == len(different)

    return next(filter(are_apart, range(usual, _EXACT + 1)))


def digits_by_column(rows: Sequence[dict[str, Any]], usual: int) -> dict[str, int]:
    """Only the first columns get more, as many of them as it takes to tell the rows apart."""
    digits = dict.fromkeys((name for row in rows for name in row), usual)
    keys: list[tuple[Any, ...]] = [()] * len(rows)
    for name in digits:
        if len(set(keys)) == len(rows):
            break
        pairs = [(key, row.get(name)) for key, row in zip(keys, rows, strict=True)]
        digits[name] = digits_apart(pairs, usual)
        keys = [(*key, rounded(value, digits[name])) for key, value in pairs]
    return digits


def rounded(value: Any, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
