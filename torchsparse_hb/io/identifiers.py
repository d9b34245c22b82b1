"""Whether a column of numbers names the rows. A heading suggests it, and the numbers must agree."""

import re
from collections.abc import Callable

import numpy as np

from .cells import ORDERED_BY_DESIGN, is_ordered

IDENTIFIER = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*|idx)|.*[a-z](Id|ID)")
_UNHEADED = re.compile(r"(?i)|unnamed: \d+(\.\d+)*|\.\.\.\d+")  # as pandas and readr leave it
_INDEX = re.compile(r"(?i)index|row|level_\d")
_DATE = re.compile(r"(?i)(.*[\W_])?(date|datetime|timestamp)")
_COUNTER = re.compile(
    r"(?i)#|((sample|subject|patient|run|trial|obs(ervation)?|case|record|row)[\W_]*)?"
    r"(no\.?|nr\.?|num(ber)?|name|key|label)?"
)
_AXIS = re.compile(r"(?i)(wave ?(length|number)|freq(uency)?|time)(\b|_).*")
_EXACT = 2**53  # a float holds every whole number up to this


def may_name_rows(heading: str) -> bool:
    kinds = (IDENTIFIER, _UNHEADED, _INDEX, _DATE, _COUNTER, _AXIS)
    return any(kind.fullmatch(heading) for kind in kinds)


@np.errstate(invalid="ignore")
def verdict_on(
    values: np.ndarray, cells: Callable[[], list[str]], heading: str | None, after: str, flag: str
) -> str:
    """One of "index", "flagged", "open" (which needs a flag), "doubtful" and "data".

    It is on the first column of `values`, which stands `after` "nothing", "names" or "data".
    """
    column, name, is_first = values[:, 0], heading or "", after == "nothing"
    if after == "data" and not (name and may_name_rows(name)):
        return "data"
    is_whole = _are_whole(column)
    if heading is not None and _UNHEADED.fullmatch(name) and (after != "data" or ": 0" in name):
        return "index" if is_whole or (is_first and flag != "data") else "data"
    if flag == "data":
        return "data"
    if dated := _DATE.fullmatch(name):
        is_plain = not dated[1] and (is_whole or is_ordered(column))
        if is_plain or _could_be_dates(column.real):
            return "index"
    if (is_named := bool(IDENTIFIER.fullmatch(name))) and is_whole:
        return "index"
    if after == "data" or len(column) < 2:
        return "doubtful" if dated or is_named else "data"

    is_long = is_whole and abs(column).max() > _EXACT and all(map(str.isdigit, cells()))
    is_key = is_long or (is_whole and len(np.unique(column)) == len(column))
    is_axis = len(column) > 2 and is_ordered(column)
    counts = is_whole and is_axis and (np.diff(column) == 1).all()
    is_counter = is_key and bool(name and _COUNTER.fullmatch(name))
    if _INDEX.fullmatch(name) and (is_key or (is_first and (is_whole or is_axis))):
        return "index"
    if is_counter if is_first else (counts and name in ("X", "X.1")):  # R's earlier index
        return "index"
    is_like_the_rest = heading is None and _are_whole(values[:50, 1:])
    is_open = is_long or counts or (is_axis and _AXIS.fullmatch(name))
    is_doubtful = is_open or is_counter or dated or is_named
    is_regular = is_axis or (is_key and np.ptp(column.real) == len(column) - 1)
    is_odd = (is_key and not is_like_the_rest) or (is_regular and len(column) >= ORDERED_BY_DESIGN)
    if flag and (is_doubtful or (is_first and (is_odd or flag == "always"))):
        return "flagged"
    if is_first and is_open and (is_long or not is_like_the_rest):
        return "open"
    return "doubtful" if is_doubtful or (is_first and is_odd and heading is None) else "data"


def _are_whole(values: np.ndarray) -> bool:
    return np.array_equal(values, values.real.round(), equal_nan=True)


def _could_be_dates(column: np.ndarray) -> bool:
    """As years, as a spreadsheet's count of days, or as 20240131, Unix time and the like."""
    low, high = np.fmin.reduce(column), np.fmax.reduce(column)
    return 1800 <= low <= high <= 2200 or 1e4 <= low <= high <= 6e4 or 1.8e5 <= high < 2 * low
