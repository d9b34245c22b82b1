"""A first row of numbers, such as wavelengths, that only a flag or the other file shows to be a header."""

import itertools

import numpy as np

from ..io.cells import Labelled, is_ordered
from ..io.columns import ORDERED_BY_DESIGN
from .inputs import Arguments, tell

_ROLES = ("matrix", "measurements")


def with_numeric_headers(
    A: Labelled, y: Labelled, arguments: Arguments
) -> tuple[Labelled, Labelled]:
    tables, flag = dict(zip(_ROLES, (A, y), strict=True)), arguments["first_row"]
    if y.values.ndim not in (1, 2):
        return A, y
    likely = {role for role, table in tables.items() if _looks_like_header(table)}
    unheaded = {role for role, t in tables.items() if t.first_row and t.column_names is None}

    def fits(headed: set[str]) -> bool:
        down, *across = y.values.shape
        return A.values.shape[0] - ("matrix" in headed) in (down - ("measurements" in headed), *across)

    if flag == "header":
        # The flag is for both files, so the sizes say which of them it is meant for.
        is_met = not unheaded or any(table.column_names for table in tables.values())
        roles = sorted(likely | unheaded)
        choices = [
            set(c) for size in range(not is_met, 3) for c in itertools.combinations(roles, size)
        ]
        is_zero = bool(y.first_row and y.first_row.cells == ["0"])
        is_meant = likely - ({"measurements"} if is_zero and "matrix" in likely else set())
        headed = max(choices, key=lambda c: (is_meant <= c, fits(c), -len(c)))
        reason = "by --first-row"
    else:
        choices = [set(), *({role} for role in _ROLES if role in likely)]
        headed = next(filter(fits, choices), set())
        reason = "since only then do A and y agree in size; otherwise pass --first-row data"
    for role, table in tables.items():
        if table.first_row is None or role not in likely | headed:
            continue
        line, cells = table.first_row
        row = f"its first row, line {line} ({', '.join(cells[:3])}{', ...' * (len(cells) > 3)})"
        if role in headed:
            tell(arguments, role, f"{row}, is taken as a header, {reason}")
            tables[role] = Labelled(table.values[1:], tuple(n[1:] for n in table.row_names), cells)
        elif flag is None and role == "matrix" and fits(headed) and _stands_out(table, y):
            raise ValueError(
                f"{arguments[role]}: {row}, could be column names or data; "
                "pass --first-row header or --first-row data"
            )
        else:
            tell(arguments, role, f"{row}, is taken as data; otherwise pass --first-row header")
    return tables["matrix"], tables["measurements"]


def _looks_like_header(table: Labelled) -> bool:
    if table.first_row is None:
        return False
    if table.first_row.cells in (["0"], ["0", "1"]):  # as pandas heads a series or a pair
        return True
    first = table.values[0]
    is_regular = len(first) >= ORDERED_BY_DESIGN or _is_even(first) or _is_far(table.values)
    return is_ordered(first) and is_regular


def _stands_out(A: Labelled, y: Labelled) -> bool:
    """Whether the first row is so unlike the others that taking it as data would be rash."""
    first, rest = A.values[0], A.values[1:]
    is_even = len(first) >= ORDERED_BY_DESIGN and _is_even(first) and not _is_even(rest[0])
    may_both_be_headed = y.first_row is not None and y.column_names is None
    return _is_far(A.values) or (is_even and may_both_be_headed and (rest != rest.round()).any())


def _is_far(values: np.ndarray) -> bool:
    """Whether the first row lies well outside the others in every column, and alone is in order."""
    first, rest = values.real[0], values.real[1:]
    if min(len(first), len(rest) - 1) < 3 or is_ordered(rest[0]):
        return False
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    return bool((abs(first - (low + high) / 2) > high - low).all())


def _is_even(values: np.ndarray) -> bool:
    """Whether they are three or more whole numbers in equal steps."""
    is_whole = len(values) > 2 and np.isfinite(values).all() and (values == values.round()).all()
    return bool(is_whole and values[0] != values[1] and not np.diff(values, 2).any())
