"""Using the sizes of A and y to decide what neither file shows alone.

There are two such questions: whether a first row of numbers is a header, and which empty lines or
columns of y are missing measurements. Each decision goes into the parse report.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..io.cells import MIN_MONOTONIC_LENGTH, is_monotonic
from ..io.columns import LabelledArray
from ..io.report import AXES
from ..io.totals import is_outlier
from .file_flags import Arguments

_NO_GAPS = np.zeros(0, dtype=int)
HeaderChoice = tuple[str, ...]  # It holds "A" or "y" if the first row of that file is a header.


class _Interpretation(NamedTuple):
    """A way to read the files in which y has one measurement for each row of A."""

    with_header: HeaderChoice
    axis: str  # The measurements of one problem are in successive lines, or successive columns.
    gaps: np.ndarray  # These empty lines or columns count as measurements.


class _Empty(NamedTuple):
    """The numbers of the empty lines of y, or of its empty columns."""

    everywhere: np.ndarray
    inner: np.ndarray  # These lie between the first and the last that hold data.
    in_table: np.ndarray  # The file shows these to be part of the table, as by bare separators.


def reconcile_sizes(
    A: LabelledArray, y: LabelledArray, arguments: Arguments
) -> tuple[LabelledArray, LabelledArray]:
    """Remove numeric headers and insert NaN for gaps in y, if that makes the sizes agree."""
    if y.values.ndim not in (1, 2):
        return A, y
    tables = {"A": A, "y": y}
    flag = arguments["first_row"]
    likely = tuple(name for name, table in tables.items() if _looks_like_header(table))
    tiers = _header_choices(A, y, likely, flag)
    fit = next(filter(None, (_best_interpretation(A, y, choices) for choices in tiers)), None)
    # If nothing fits, the caller's error gives the sizes under the first choice.
    with_header = fit.with_header if fit else tiers[0][0]

    for name in sorted({*likely, *with_header}):
        table = tables[name]
        report = table.account
        line = report.used["line"][0]
        row = f"its first row, line {line} ({', '.join((table.possible_header or [])[:3])})"
        if name in with_header:
            if flag is None:
                reason = "to make A and y agree in size; otherwise pass --first-row data"
            else:
                reason = "by --first-row" if flag == "header" else "to fit A"
            report.remarks.append(f"{row}, is taken as a header, {reason}")
            tables[name] = table._replace(
                values=table.values[1:],
                row_names=tuple(names[1:] for names in table.row_names),
                column_names=table.possible_header,
            )
        elif name == "A" and fit and not flag and _is_unsafe_as_data(A, y):
            raise ValueError(
                f"{arguments['matrix']}: {row}, could be column names or data; "
                "pass --first-row header or --first-row data"
            )
        else:
            skip = report.hints.format_flag("skip-lines", line)
            remedy = skip if flag else f"--first-row header or {skip}"
            report.remarks.append(f"{row}, is taken as data; if it is a header, pass {remedy}")
    return tables["A"], _insert_gaps(tables["y"], fit) if fit else tables["y"]


def _header_choices(
    A: LabelledArray, y: LabelledArray, likely: HeaderChoice, flag: str | None
) -> list[list[HeaderChoice]]:
    """Return the choices to try, in tiers. A tier counts only if nothing in an earlier one fits.

    `likely` names the files whose first row looks like a header, and `flag` is --first-row.
    """
    no_header: HeaderChoice = ()
    if flag is None:
        return [[no_header, *((name,) for name in likely)]]
    if flag == "data":  # If both first rows look like headers, the flag may be meant for A alone.
        return [[no_header], [("y",)]] if len(likely) == 2 else [[no_header]]

    # "header" is meant for every file that looks as if it has one, and may be meant for others.
    required = set(likely)
    suits_A = "A" in likely or bool(A.column_names and A.column_names[0].isdigit())
    if suits_A and y.possible_header == ["0"]:
        required.discard("y")  # That 0 may be a measurement.
    possible = [
        name
        for name, table in (("A", A), ("y", y))
        if table.possible_header and (name in likely or not table.column_names)
    ]
    # The flag has to apply to some file, unless one has a header already or none can have one.
    min_headers = 0 if A.column_names or y.column_names or not possible else 1
    return [
        [choice]
        for n_headers in range(min_headers, 3)
        for choice in itertools.combinations(possible, n_headers)
        if required <= set(choice)
    ]


def _best_interpretation(
    A: LabelledArray, y: LabelledArray, choices: list[HeaderChoice]
) -> _Interpretation | None:
    """Return the interpretation that needs the least guessing, or None if the sizes never agree."""
    candidates = []
    for axis, size in zip(AXES, y.values.shape, strict=False):
        gap_options = _gap_options(y, axis) if y.account.hints.allow_missing else [_NO_GAPS]
        for (gap_rank, gaps), with_header in itertools.product(enumerate(gap_options), choices):
            m = A.values.shape[0]
            if "A" in with_header:
                m -= 1
            n_measurements = size + len(gaps)
            if "y" in with_header and axis == "line":
                n_measurements -= 1
            if n_measurements == m:
                other_axis_fits_as_is = size != m and m in y.values.shape
                cost = (other_axis_fits_as_is, gap_rank, len(with_header))
                candidates.append((cost, _Interpretation(with_header, axis, gaps)))
    return min(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def _find_empty(y: LabelledArray, axis: str) -> _Empty:
    used = y.account.used[axis]
    empty = y.account.empty_numbers(axis)
    # Under a header, a column of data would have a heading even if it had no values.
    if not len(empty) or (axis == "column" and y.column_names):
        return _Empty(_NO_GAPS, _NO_GAPS, _NO_GAPS)
    inner = empty[(used[0] < empty) & (empty < used[-1])]
    if y.separator_lines is None:  # A sheet does not show where its table ends.
        return _Empty(empty, inner, inner)
    if axis == "column":
        return _Empty(empty, inner, empty)
    return _Empty(empty, inner, empty[np.isin(empty, y.separator_lines)])


def _gap_options(y: LabelledArray, axis: str) -> list[np.ndarray]:
    """Return the sets of empty lines or columns that could be measurements, the likeliest first."""
    used = y.account.used[axis]
    empty, inner, in_table = _find_empty(y, axis)
    if not len(empty):
        return [_NO_GAPS]
    # Of those outside the data, only the unbroken runs that touch it count.
    before = empty[empty < used[0]]
    before = before[before + np.arange(len(before), 0, -1) == used[0]]
    after = empty[empty > used[-1]]
    after = after[after - np.arange(1, len(after) + 1) == used[-1]]
    additions = (in_table, _NO_GAPS, np.r_[before, after], before, after)
    return [in_table, *(np.union1d(inner, addition) for addition in additions), _NO_GAPS]


def _insert_gaps(y: LabelledArray, fit: _Interpretation) -> LabelledArray:
    """With --missing, insert NaN for the missing measurements and for problems with no data."""
    report, values, row_names = y.account, y.values, y.row_names
    for dim, axis in enumerate(AXES):
        empty, inner, in_table = _find_empty(y, axis)
        used = report.used[axis]
        if not report.hints.allow_missing:
            if axis != fit.axis and len(np.intersect1d(inner, in_table)):
                report.remarks.append(f"if an empty {axis} is a problem, pass --missing")
            continue
        if axis == fit.axis:
            gaps = fit.gaps
            reason = "taken as not measured, to fit the rows of A"
        else:
            # Those after the last problem would move no answer, and may well be a margin.
            last = used[-1] if len(in_table) and values.shape[dim] > 1 else 0
            gaps = in_table[in_table < last]
            reason = "taken as a problem with no data"
        gaps = np.union1d(gaps, [number for number in empty if report.hints.keeps(axis, number)])
        for number in np.setdiff1d(np.union1d(inner, in_table), gaps):
            report.add(axis, number, "empty, and taken as spacing", undo="keep")
        if not len(gaps):
            continue
        for number in gaps:
            report.add(axis, number, reason, undo="skip")
        n_header_lines = len(used) - values.shape[dim]  # `used` still has a removed header.
        positions = np.searchsorted(used[n_header_lines:], gaps)
        values = np.insert(values, positions, np.nan, dim)
        report.used[axis] = np.union1d(used, gaps)
        if axis == "line":
            row_names = tuple(
                np.insert(np.array(names, object), positions, "").tolist() for names in row_names
            )
    return y._replace(values=values, row_names=row_names)


def _looks_like_header(table: LabelledArray) -> bool:
    if table.possible_header is None:
        return False
    if table.possible_header in (["0"], ["0", "1"]):  # This is how pandas heads one or two columns.
        return True
    first = table.values[0]
    is_regular = len(first) >= MIN_MONOTONIC_LENGTH or _is_evenly_spaced(first)
    return is_monotonic(first) and (is_regular or _is_first_row_outlier(table.values))


def _is_unsafe_as_data(A: LabelledArray, y: LabelledArray) -> bool:
    """Return whether A's first row is too unlike the others to be data, though the sizes agree."""
    if _is_first_row_outlier(A.values):
        return True
    first, rest = A.values[0], A.values[1:]
    is_only_first_regular = (
        len(first) >= MIN_MONOTONIC_LENGTH
        and _is_evenly_spaced(first)
        and not _is_evenly_spaced(rest[0])
    )
    y_may_have_header_too = y.possible_header is not None and y.column_names is None
    return is_only_first_regular and y_may_have_header_too and (rest != rest.round()).any()


def _is_first_row_outlier(values: np.ndarray) -> bool:
    """Return whether the first row is an outlier in every column, above a row that is unsorted."""
    is_large_enough = values.shape[0] > 4 and values.shape[1] > 2
    return (
        is_large_enough and not is_monotonic(values[1]) and bool(is_outlier(values.real, 0).all())
    )


def _is_evenly_spaced(values: np.ndarray) -> bool:
    """Return whether the values are three or more integers in equal steps."""
    are_integers = np.isfinite(values).all() and (values == values.round()).all()
    if len(values) < 3 or not are_integers:
        return False
    return bool(values[0] != values[1] and not np.diff(values, 2).any())
