"""The columns of a table's data: its numbers, and the names, identifiers and margins among them."""

import re

import numpy as np

from . import headings
from .account import Account
from .body import Body
from .cells import Labelled, Row, comparable, is_label, is_missing, is_ordered, not_finite, shown
from .frame import Frame
from .gaps import Axis, fitted
from .numbers import is_number, parse_number
from .totals import without_totals

ORDERED_BY_DESIGN = 6  # so many numbers are in order by chance once in 360 times
_EXACT = 2**53  # a float holds every whole number up to this
_BY_FLAG = "taken as an index by --first-column, and is left out"


def labelled(frame: Frame, body: Body, account: Account) -> Labelled:
    """The numbers that are data. Every other line and column is in the account."""
    hints, header, numbers = account.hints, frame.header, np.array(frame.columns)
    account.sizes["column"] = max(account.sizes["column"], numbers[-1])
    summed = [
        place
        for place, is_numeric in enumerate(np.isfinite(body.values[:50]).any(0))
        if is_numeric and not (header and header[place] and headings.may_name_rows(header[place]))
    ]
    body = without_totals(body, summed, account) if summed else body
    places, naming, took_flag = _sorted_columns(frame, body, account)
    _check_cells(frame, body, places, account)
    values = body.values if len(places) == len(numbers) else body.values[:, places]
    row_names = [body.cells_of(place) for place in naming]
    names, lines, columns = header and [header[p] for p in places], body.lines, numbers[places]
    first = next(row for row in frame.rows if row.line == lines[0])
    first = Row(first.line, [first.cells[place] for place in places])
    may_be_header = (not header or len(first.cells) == len(numbers) == 1) and len(lines) > 1
    may_be_header &= hints.first_row != "data" and not hints.picks("keep-lines", first.line)

    if hints.length is not None:
        down, across = _axes(frame, lines, columns, account)
        is_count = first.cells == [str(place) for place in range(len(places))]
        gap_lines, gap_columns, is_headed = fitted(
            down, across, may_be_header and is_count, account
        )
        rows = np.searchsorted(lines, gap_lines)
        values = np.insert(values, rows, np.nan, 0)
        values = np.insert(values, np.searchsorted(columns, gap_columns), np.nan, 1)
        row_names = [np.insert(np.array(n, dtype=object), rows, "").tolist() for n in row_names]
        lines, columns = np.union1d(lines, gap_lines), np.union1d(columns, gap_columns)
        may_be_header &= lines[0] == first.line and not is_headed and not len(gap_columns)
        if is_headed:
            reason = "taken as the header that pandas writes, to fit the rows of A"
            account.add("line", first.line, f"{reason}; otherwise pass --first-row data")
            start = np.searchsorted(lines, first.line) + 1
            values, lines, row_names = values[start:], lines[start:], [n[start:] for n in row_names]
    account.close(lines, columns)
    return Labelled(values, tuple(row_names), names, first if may_be_header else None, took_flag)


def _axes(frame: Frame, lines: np.ndarray, columns: np.ndarray, account: Account) -> list[Axis]:
    axes = []
    for unit, filled in (("line", lines), ("column", columns)):
        empty = account.empty(unit, filled)
        if unit == "column" and frame.header:
            empty = empty[:0]  # under a header, a column of data has a heading
        if frame.bare is None:  # a sheet has no separators, so only what lies within it is sure
            bare = empty[(filled[0] < empty) & (empty < filled[-1])]
        else:
            bare = np.intersect1d(empty, frame.bare).astype(int) if unit == "line" else empty
        axes.append(Axis(unit, filled, empty, bare))
    return axes


def _sorted_columns(
    frame: Frame, body: Body, account: Account
) -> tuple[list[int], list[int], bool]:
    """The places of the data and of the rows' names, and whether --first-column chose one."""
    hints, wanted = account.hints, set(map(comparable, account.hints.wanted))
    data: list[int] = []
    naming: list[int] = []
    took_flag = False
    last = max(np.flatnonzero(~np.isnan(body.values[:50]).all(0)), default=0)
    for place, number in enumerate(frame.columns):
        heading = frame.header[place] if frame.header else None
        cells = set(body.cells_of(place)) if place in body.odd else None
        is_first, reason, undo = not data and not naming, None, ""
        if account.skips("column", number):
            continue
        if (
            cells == {""}
            and not heading
            and (len(body.lines) > 1 or not data or place > last or hints.has_gaps)
        ):
            continue
        if hints.picks("keep-columns", number):
            pass
        elif cells and _are_names(
            cells, heading, is_first and hints.first_column in ("index", "always")
        ):
            if len(body.lines) > 1 or not data:  # in a single row, a word among numbers is a fault
                reason = "taken as names, and is left out"
        elif (data or place < last) and comparable(heading or "") not in wanted:
            reason = _as_index(body, place, heading, len(data), len(naming), number, account)
            took_flag, undo = took_flag or reason == _BY_FLAG, "keep" * (reason != _BY_FLAG)
        (naming if reason else data).append(place)
        if reason:
            example = next(filter(None, body.cells_of(place)), "") if not undo else ""
            account.add("column", number, reason, ": ".join(filter(None, (heading, example))), undo)
    if not data:
        raise ValueError(f"line {body.lines[0]}: the file holds no numbers")
    return data, naming, took_flag


def _are_names(cells: set[str], heading: str | None, is_declared: bool) -> bool:
    """Among names, one that looks like a number needs a heading or a flag to be no fault."""
    cells = {cell for cell in cells if cell and not is_missing(cell)}
    if heading is not None and (headings.IDENTIFIER.fullmatch(heading) or heading == ""):
        is_declared = is_declared or not any(re.search(r"\d[.,]\d", cell) for cell in cells)
    if is_declared:
        return not all(map(is_number, cells))
    return any(map(is_label, cells)) and not any(map(is_number, cells))


@np.errstate(invalid="ignore")
def _as_index(
    body: Body,
    place: int,
    heading: str | None,
    data: int,
    names: int,
    number: int,
    account: Account,
) -> str | None:
    """Why a column of numbers is not data, with so many columns of data and of names before it."""
    flag, column, name = account.hints.first_column, body.values[:, place], heading or ""
    if data and not (heading and headings.may_name_rows(name)):
        return None
    is_whole = _is_whole(column)
    index, is_first = "taken as an index, and is left out", not data and not names
    if not data and heading is not None and headings.UNHEADED.fullmatch(name):
        if is_whole or (is_first and flag != "data"):
            return index
    if flag == "data":
        return None
    if headings.IDENTIFIER.fullmatch(name) and _is_whole(column[~np.isnan(column)]):
        return index
    if (dated := headings.DATE.fullmatch(name)) and (
        _could_be_dates(column.real) or (not dated[1] and (is_whole or is_ordered(column)))
    ):
        return "taken as dates, and is left out"
    is_doubtful = bool(dated or headings.IDENTIFIER.fullmatch(name))
    if not data and len(column) > 1:
        is_long = (
            is_whole and abs(column).max() > _EXACT and all(map(str.isdigit, body.cells_of(place)))
        )
        is_key = is_long or (is_whole and len(np.unique(column)) == len(column))
        counts = is_whole and bool((np.diff(column) == 1).all())
        is_axis = len(column) > 2 and is_ordered(column)
        is_plain = heading is None and _is_whole(body.values[:50, place + 1 :])
        if headings.INDEX.fullmatch(name) and (is_key or (is_first and (is_whole or is_axis))):
            return index
        if name and headings.COUNTER.fullmatch(name) and is_key and is_first:
            return index
        if names and counts and re.fullmatch(r"X(\.\d)?", name):  # R's name for an earlier index
            return index
        is_open = (
            is_long or (counts and is_axis) or (is_axis and bool(headings.AXIS.fullmatch(name)))
        )
        is_doubtful |= is_open or (is_key and bool(name and headings.COUNTER.fullmatch(name)))
        is_likely = (is_key and not is_plain) or (is_axis and len(column) >= ORDERED_BY_DESIGN)
        if flag and (is_doubtful or (is_first and (is_likely or flag == "always"))):
            return _BY_FLAG
        if is_open and is_first and (is_long or not is_plain):
            raise ValueError(
                f"line {body.lines[0]}: the first column runs {', '.join(body.cells_of(place)[:2])}, "
                "... and could be an index or data; pass --first-column index or --first-column data"
            )
        if is_doubtful or (is_first and heading is None and is_likely):
            doubt = "taken as data, but could be an index; if so pass --first-column index"
            account.add("column", number, doubt, name)
    elif is_doubtful:
        account.add("column", number, "taken as data, in spite of the heading", name, "skip")
    return None


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.array_equal(values, values.real.round(), equal_nan=values.ndim > 1))


def _could_be_dates(column: np.ndarray) -> bool:
    """As years, as a spreadsheet's count of days, or as 20240131, seconds since 1970 and the like."""
    low, high = np.fmin.reduce(column), np.fmax.reduce(column)
    return bool(1800 <= low <= high <= 2200 or 1e4 <= low <= high <= 6e4 or 1.8e5 <= high < 2 * low)


def _check_cells(frame: Frame, body: Body, places: list[int], account: Account) -> None:
    hints, wanted = account.hints, set(map(comparable, account.hints.wanted))
    faults = []
    for place in body.odd.intersection(places):
        cells = body.cells_of(place)
        for row in np.flatnonzero(np.isnan(body.values[:, place])):
            is_gap = not (cell := cells[row]) or is_missing(cell)
            if parse_number(cell, body.decimals.mark) is None and not (is_gap and hints.has_gaps):
                faults.append((row, place, cell, is_gap))
                break
    if faults:
        row, place, cell, is_gap = min(faults)
        cause = f"{shown(cell)} is not a number" if cell else "the cell is empty"
        if frame.header and not any(body.cells_of(place)):
            cause += f", like all under the name {shown(frame.header[place])}; fill that column, "
            cause += f"or pass {hints.flag('skip-columns', frame.columns[place])}"
        elif is_gap and (hints.wanted or not hints.finite):
            cause += "; if it is a measurement that is missing, pass --missing"
        elif is_number(cell):
            cause += f" with {body.decimals.mark!r} as the decimal mark, which other cells use"
        elif cell and place == 0 and len(places) > 1:
            cause += "; if the column holds names, pass --first-column index"
        raise ValueError(f"line {body.lines[row]}, column {frame.columns[place]}: {cause}")
    if hints.finite and not (is_sound := np.isfinite(body.values))[:, places].all():
        for place, heading in enumerate(frame.header or () if hints.has_gaps else ()):
            is_sound[:, place] |= comparable(heading) in wanted
        for row, column in np.argwhere(~is_sound[:, places])[:1]:
            fault = not_finite(body.values[row, places[column]], row, column)
            raise ValueError(f"line {body.lines[row]}: {fault}")
