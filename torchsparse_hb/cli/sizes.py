"""What a file cannot show alone, and the sizes of A and y can. The account says whenever they do.

That is whether a first row of numbers is a header, and which empty lines of y were not measured.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..io.cells import ORDERED_BY_DESIGN, is_ordered
from ..io.columns import Labelled
from ..io.totals import is_far
from .accounts import Arguments

_UNITS = ("line", "column")
_NONE = np.zeros(0, dtype=int)


class _Reading(NamedTuple):
    headed: tuple[str, ...]  # "A" and "y", if the first row of that file is a header
    unit: str  # along which y has its measurements
    gaps: np.ndarray  # the empty lines or columns that are among them


def fitted(A: Labelled, y: Labelled, arguments: Arguments) -> tuple[Labelled, Labelled]:
    if y.values.ndim not in (1, 2):
        return A, y
    tables, flag = {"A": A, "y": y}, arguments["first_row"]
    likely = tuple(role for role, table in tables.items() if _looks_like_header(table))
    choices = _choices(tables, likely, flag)
    reading = next((found for group in choices if (found := _fit(A, y, group))), None)
    headed = reading.headed if reading else choices[0][0]
    for role in sorted({*likely, *headed}):
        table, account, cells = tables[role], tables[role].account, tables[role].first_row or []
        row = f"its first row, line {account.used['line'][0]} ({', '.join(cells[:3])})"
        if role in headed:
            reason = "to make A and y agree in size; otherwise pass --first-row data"
            reason = {"header": "by --first-row", "data": "to fit A"}.get(flag, reason)
            account.remarks.append(f"{row}, is taken as a header, {reason}")
            names = tuple(names[1:] for names in table.row_names)
            tables[role] = table._replace(
                values=table.values[1:], row_names=names, column_names=cells
            )
        elif role == "A" and reading and not flag and _stands_out(A, y):
            raise ValueError(
                f"{arguments['matrix']}: {row}, could be column names or data; "
                "pass --first-row header or --first-row data"
            )
        else:
            skip = account.hints.flag("skip-lines", account.used["line"][0])
            remedy = skip if flag else f"--first-row header or {skip}"
            account.remarks.append(f"{row}, is taken as data; if it is a header, pass {remedy}")
    return tables["A"], _with_gaps(tables["y"], reading) if reading else tables["y"]


def _choices(
    tables: dict[str, Labelled], likely: tuple[str, ...], flag: str | None
) -> list[list[tuple[str, ...]]]:
    """Which files may be headed. A later group counts only if nothing in an earlier one fits."""
    if flag is None:
        return [[(), *((role,) for role in likely)]]
    if flag == "data":  # which may be meant for A alone, if both look headed
        return [[()], [("y",)] * (len(likely) == 2)]
    # The flag is for both files, so it is meant for any that looks headed, or else for some other.
    A, y = tables.values()
    others = [r for r, t in tables.items() if t.first_row and (r in likely or not t.column_names)]
    is_for_A = "A" in likely or any(name.isdigit() for name in (A.column_names or [])[:1])
    meant = {role for role in likely if not (role == "y" and y.first_row == ["0"] and is_for_A)}
    is_met = bool(A.column_names or y.column_names) or not others
    subsets = (c for size in range(not is_met, 3) for c in itertools.combinations(others, size))
    return [[headed] for headed in subsets if meant <= set(headed)]


def _fit(A: Labelled, y: Labelled, choices: list[tuple[str, ...]]) -> _Reading | None:
    """The likeliest reading in which y has a measurement for each row of A."""
    found = []
    for axis, size in enumerate(y.values.shape):
        options = _gap_options(y, _UNITS[axis]) if y.account.hints.has_gaps else [_NONE]
        for (rank, gaps), headed in itertools.product(enumerate(options), choices):
            m = A.values.shape[0] - ("A" in headed)
            if size + len(gaps) - (axis == 0 and "y" in headed) == m:
                is_needless = size != m and m in y.values.shape  # the other way round, it fits
                found.append(
                    ((is_needless, rank, len(headed)), _Reading(headed, _UNITS[axis], gaps))
                )
    return min(found, key=lambda each: each[0])[1] if found else None


def _empty(y: Labelled, unit: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All that are empty, those amid the data, and those that the file shows to be of the table."""
    used, empty = y.account.used[unit], y.account.empty(unit)
    if not len(empty) or (unit == "column" and y.column_names):  # there, data have a heading
        return _NONE, _NONE, _NONE
    inner = empty[(used[0] < empty) & (empty < used[-1])]
    if y.bare_lines is None:
        return empty, inner, inner
    return empty, inner, empty if unit == "column" else empty[np.isin(empty, y.bare_lines)]


def _gap_options(y: Labelled, unit: str) -> list[np.ndarray]:
    used, (empty, inner, bare) = y.account.used[unit], _empty(y, unit)
    if not len(empty):
        return [_NONE]
    before, after = empty[empty < used[0]], empty[empty > used[-1]]
    before = before[before + np.arange(len(before), 0, -1) == used[0]]  # those next to the data
    after = after[after - np.arange(1, len(after) + 1) == used[-1]]
    edges = (bare, _NONE, np.r_[before, after], before, after)
    return [bare, *(np.union1d(inner, edge) for edge in edges), _NONE]


def _with_gaps(y: Labelled, reading: _Reading) -> Labelled:
    account, values, names = y.account, y.values, y.row_names
    for axis, unit in enumerate(_UNITS):
        empty, inner, bare = _empty(y, unit)
        if not account.hints.has_gaps:
            if unit != reading.unit and len(np.intersect1d(inner, bare)):
                account.remarks.append(f"if an empty {unit} is a problem, pass --missing")
            continue
        if unit == reading.unit:
            gaps, reason = reading.gaps, "taken as not measured, to fit the rows of A"
        else:  # after the last problem they move no answer, and may well be a margin
            last = account.used[unit][-1] if len(bare) and values.shape[axis] > 1 else 0
            gaps, reason = bare[bare < last], "taken as a problem with no data"
        gaps = np.union1d(gaps, [n for n in empty if account.hints.picks(f"keep-{unit}s", n)])
        for number in np.setdiff1d(np.union1d(inner, bare), gaps):
            account.add(unit, number, "empty, and taken as spacing", undo="keep")
        if len(gaps):
            for number in gaps:
                account.add(unit, number, reason, undo="skip")
            used = account.used[unit]
            places = np.searchsorted(used[len(used) - values.shape[axis] :], gaps)
            values, account.used[unit] = (
                np.insert(values, places, np.nan, axis),
                np.union1d(used, gaps),
            )
            if unit == "line":
                names = tuple(np.insert(np.array(n, object), places, "").tolist() for n in names)
    return y._replace(values=values, row_names=names)


def _looks_like_header(table: Labelled) -> bool:
    if table.first_row in (None, ["0"], ["0", "1"]):  # as pandas heads a series or a pair
        return table.first_row is not None
    first = table.values[0]
    is_regular = len(first) >= ORDERED_BY_DESIGN or _is_even(first)
    return is_ordered(first) and (is_regular or _is_apart(table.values))


def _stands_out(A: Labelled, y: Labelled) -> bool:
    """Whether the first row is so unlike the others that taking it as data would be rash."""
    first, rest = A.values[0], A.values[1:]
    is_even = len(first) >= ORDERED_BY_DESIGN and _is_even(first) and not _is_even(rest[0])
    may_both_be_headed = y.first_row is not None and y.column_names is None
    return _is_apart(A.values) or (is_even and may_both_be_headed and (rest != rest.round()).any())


def _is_apart(values: np.ndarray) -> bool:
    """Whether the first row is far from the others in every column, and the next has no order."""
    is_enough = values.shape[0] > 4 and values.shape[1] > 2 and not is_ordered(values[1])
    return is_enough and bool(is_far(values.real, 0).all())


def _is_even(values: np.ndarray) -> bool:
    """Whether they are three or more whole numbers in equal steps."""
    is_whole = len(values) > 2 and np.isfinite(values).all() and (values == values.round()).all()
    return bool(is_whole and values[0] != values[1] and not np.diff(values, 2).any())
