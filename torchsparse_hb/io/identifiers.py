"""Deciding whether a column of numbers is data, or an index that only names the rows.

A heading can suggest an index, but the numbers under it must agree.
"""

import enum
import re
from collections.abc import Callable

import numpy as np

from .cells import MIN_MONOTONIC_LENGTH, is_monotonic

ID_HEADING = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*|idx)|.*[a-z](Id|ID)")
# An index without a heading becomes "Unnamed: 0" in pandas, and "...1" in R's readr.
_BLANK_HEADING = re.compile(r"(?i)|unnamed: \d+(\.\d+)*|\.\.\.\d+")
_INDEX_HEADING = re.compile(r"(?i)index|row|level_\d")
_DATE_HEADING = re.compile(r"(?i)(?P<prefix>.*[\W_])?(date|datetime|timestamp)")
_COUNTER_HEADING = re.compile(
    r"(?i)#|((sample|subject|patient|run|trial|obs(ervation)?|case|record|row)[\W_]*)?"
    r"(no\.?|nr\.?|num(ber)?|name|key|label)?"
)
_AXIS_HEADING = re.compile(r"(?i)(wave ?(length|number)|freq(uency)?|time)(\b|_).*")
_MAX_EXACT_INTEGER = 2**53  # A double holds every integer up to this one.


class ColumnKind(enum.Enum):
    DATA = enum.auto()
    SUSPECT_DATA = enum.auto()  # It is read as data, and the report says that it could be an index.
    AMBIGUOUS = enum.auto()  # The file is refused unless --first-column is given.
    INDEX = enum.auto()
    INDEX_BY_FLAG = enum.auto()
    NAMES = enum.auto()


def is_index_heading(heading: str) -> bool:
    """Return whether an index, identifiers, dates or an axis could stand under this heading."""
    patterns = (
        ID_HEADING,
        _BLANK_HEADING,
        _INDEX_HEADING,
        _DATE_HEADING,
        _COUNTER_HEADING,
        _AXIS_HEADING,
    )
    return any(pattern.fullmatch(heading) for pattern in patterns)


@np.errstate(invalid="ignore")
def classify_numeric_column(
    values: np.ndarray,
    get_cells: Callable[[], list[str]],
    heading: str | None,
    flag: str | None,
    *,
    is_first: bool,
    follows_data: bool,
) -> ColumnKind:
    """Classify `values[:, 0]`. The rest of `values` are the columns to its right.

    `get_cells` returns the column as text, `heading` is None if the table has no header, and `flag`
    is `--first-column`. A column that is not first and follows no data has only labels to its left.
    """
    column = values[:, 0]
    name = heading or ""
    if follows_data and not (name and is_index_heading(name)):
        return ColumnKind.DATA
    is_integer = _is_integer_array(column)
    # After the data, only pandas's "Unnamed: 0" is an index that was saved earlier.
    is_unnamed = heading is not None and _BLANK_HEADING.fullmatch(name)
    if is_unnamed and (not follows_data or ": 0" in name):
        is_index = is_integer or (is_first and flag != "data")
        return ColumnKind.INDEX if is_index else ColumnKind.DATA
    if flag == "data":
        return ColumnKind.DATA
    if _holds_dates(column, name) or (is_integer and ID_HEADING.fullmatch(name)):
        return ColumnKind.INDEX
    if follows_data or len(column) < 2:
        return ColumnKind.SUSPECT_DATA if _is_id_or_date_heading(name) else ColumnKind.DATA
    return _classify_leading_column(values, get_cells, heading, flag, is_first)


def _classify_leading_column(
    values: np.ndarray,
    get_cells: Callable[[], list[str]],
    heading: str | None,
    flag: str | None,
    is_first: bool,
) -> ColumnKind:
    """Classify a column before the data by whether its numbers are distinct or in order."""
    column = values[:, 0]
    name = heading or ""
    is_integer = _is_integer_array(column)
    is_too_long_for_float = (
        is_integer and abs(column).max() > _MAX_EXACT_INTEGER and all(map(str.isdigit, get_cells()))
    )
    is_key = is_too_long_for_float or (is_integer and len(np.unique(column)) == len(column))
    is_sorted = len(column) > 2 and is_monotonic(column)
    is_consecutive = is_integer and is_sorted and (np.diff(column) == 1).all()
    is_counter = is_key and bool(name and _COUNTER_HEADING.fullmatch(name))

    if _INDEX_HEADING.fullmatch(name) and (is_key or (is_first and (is_integer or is_sorted))):
        return ColumnKind.INDEX
    if is_first and is_counter:
        return ColumnKind.INDEX
    if (
        not is_first and is_consecutive and name in ("X", "X.1")
    ):  # R gives a saved index these names.
        return ColumnKind.INDEX

    # There are three grades of evidence for an index, from the strongest to the weakest.
    is_likely = (
        is_too_long_for_float or is_consecutive or (is_sorted and _AXIS_HEADING.fullmatch(name))
    )
    is_possible = is_likely or is_counter or _is_id_or_date_heading(name)
    is_like_others = heading is None and _is_integer_array(values[:50, 1:])
    is_regular = is_sorted or (is_key and np.ptp(column.real) == len(column) - 1)
    stands_out = is_first and (
        (is_key and not is_like_others) or (is_regular and len(column) >= MIN_MONOTONIC_LENGTH)
    )
    if flag and (is_possible or stands_out or (is_first and flag == "always")):
        return ColumnKind.INDEX_BY_FLAG
    if is_first and is_likely and (is_too_long_for_float or not is_like_others):
        return ColumnKind.AMBIGUOUS
    if is_possible or (stands_out and heading is None):
        return ColumnKind.SUSPECT_DATA
    return ColumnKind.DATA


def _is_integer_array(values: np.ndarray) -> bool:
    return np.array_equal(values, values.real.round(), equal_nan=True)


def _is_id_or_date_heading(heading: str) -> bool:
    return bool(ID_HEADING.fullmatch(heading) or _DATE_HEADING.fullmatch(heading))


def _holds_dates(column: np.ndarray, heading: str) -> bool:
    match = _DATE_HEADING.fullmatch(heading)
    if not match:
        return False
    if not match["prefix"] and (_is_integer_array(column) or is_monotonic(column)):
        return True
    # A heading such as "sales to date" proves little, so the range must fit too.
    low, high = np.fmin.reduce(column.real), np.fmax.reduce(column.real)
    are_years = 1800 <= low <= high <= 2200
    are_spreadsheet_days = 1e4 <= low <= high <= 6e4
    are_timestamps = 1.8e5 <= high < 2 * low  # This covers 20240131, Unix time and the like.
    return are_years or are_spreadsheet_days or are_timestamps
