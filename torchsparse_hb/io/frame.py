"""The rows around a table's data: titles, a header and units above it, and notes below."""

import itertools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .cells import (
    Row,
    TextHints,
    are_whole,
    comparable,
    counts_up,
    is_label,
    is_missing,
    is_ordered,
)
from .columns import is_index_name
from .numbers import is_number, parse_number

_NEARBY = 4  # rows, which show how wide the table is around a title or a note
_NOTE = re.compile(r"[*†(©]|.*\w:( |$)|(notes?|sources?)\b", re.IGNORECASE)


class Frame(NamedTuple):
    header: list[str] | None
    rows: list[Row]
    remarks: list[str]  # on what was left out


def frame_of(
    rows: list[Row], hints: TextHints, count: int | None = None, blank: Iterable[int] = ()
) -> Frame:
    """`rows` may be only the first and last few of `count`. `blank` lines may be gaps in y."""
    blank = itertools.chain(blank, [row.line for row in rows if not any(row.cells)])
    rows = [row for row in rows if any(row.cells)]
    end = len(rows)
    while end > 1 and _is_footnote(
        rows[end - 1].cells, rows[max(0, end - _NEARBY) : end - 1], hints
    ):
        end -= 1
    count = (count or len(rows)) - (len(rows) - end)
    header, remarks = None, list[str]()
    for start, (line, cells) in enumerate(rows[:end]):
        if _is_data(rows[start:end], count - start, header, hints):
            notes = [f"line {row.line} is taken as a note" for row in rows[end:]]
            data, edges = rows[start:end], [rows[start - 1].line if start else 0, math.inf]
            if hints.has_gaps and hints.length and len(data) < hints.length != len(cells):
                edges[1] = rows[end].line if notes else math.inf
                data = _with_blank_lines(data, hints.length, sorted(blank), *edges)
            return Frame(header, data, remarks + notes)
        if _has_wanted_names(cells, hints) or not _is_under_a_header(
            rows[start:end], header, hints
        ):
            header = cells
        remarks.append(f"line {line} is taken as a title or header")
    raise ValueError(f"line {rows[end - 1].line if rows else 1}: the file holds no numbers")


def _with_blank_lines(
    rows: list[Row], length: int, blank: list[int], above: float, below: float
) -> list[Row]:
    """Blank lines among the rows, or else also those around them, if that makes up the `length`."""
    for first, last in ((rows[0].line, rows[-1].line), (above, below)):
        gaps = [Row(line, [""] * len(rows[0].cells)) for line in blank if first < line < last]
        if len(rows) + len(gaps) == length:
            return sorted(rows + gaps)
    return rows


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_footnote(cells: list[str], above: list[Row], hints: TextHints) -> bool:
    filled = [cell for cell in cells if cell]
    if not is_label(filled[0]) or any(map(is_missing, filled)):
        return False
    is_named = any(is_label(row.cells[0]) and is_number(row.cells[-1]) for row in above)
    if hints.has_gaps and is_named and not _NOTE.match(filled[0]) and cells[1:]:
        return False  # a named row in which nothing was measured
    is_short = len(filled) < max(map(_filled, above))
    return not any(map(is_number, filled)) or (is_short and bool(_NOTE.match(filled[0])))


def _has_wanted_names(cells: list[str] | None, hints: TextHints) -> bool:
    return bool(hints.wanted) and set(map(comparable, hints.wanted)) <= set(
        map(comparable, cells or ())
    )


def _is_under_a_header(rows: list[Row], header: list[str] | None, hints: TextHints) -> bool:
    """Whether `header` names the columns of `rows`, and is no mere title."""
    if header is None or len(header) != len(rows[0].cells):
        return _has_wanted_names(header, hints)
    return 2 * sum(map(bool, header)) > max(2, *map(_filled, rows[:_NEARBY]))


def _is_data(rows: list[Row], count: int, header: list[str] | None, hints: TextHints) -> bool:
    """Whether the first of `rows` is, of which the table has `count`."""
    cells, below = rows[0].cells, rows[1:_NEARBY]
    filled = [cell for cell in cells if cell]
    has_numbers = any(map(is_number, filled))
    is_title = is_label(filled[0]) and len(filled) < max(map(_filled, below), default=0)
    is_under_a_header = _is_under_a_header(rows[:_NEARBY], header, hints)
    has_only_gaps = len(cells) > 1 and all(not cell or is_missing(cell) for cell in cells[1:])
    if hints.has_gaps and has_only_gaps and count == hints.length:
        return True
    if is_under_a_header and any(map(is_missing, filled)):
        return True
    if (
        is_under_a_header
        and is_title
        and (has_numbers or (cells[0] and _is_one_named_value(below[0])))
    ):
        return True  # a named row with gaps, which must not vanish
    if is_title or (not has_numbers and any(map(is_label, filled))):
        return False
    if not below:
        return True
    if header is not None and _are_units(filled, below):
        return False
    if is_under_a_header:
        return True
    is_header = _has_wanted_names(cells, hints) or _is_numeric_header(cells, rows[1:], hints)
    return not (is_header or _is_numbered_header(rows, count, hints))


def _is_one_named_value(row: Row) -> bool:
    return _filled(row) == 2 and is_label(row.cells[0]) and is_number(row.cells[1])


def _are_units(cells: list[str], below: list[Row]) -> bool:
    """Whether a row under a header holds units, where "1" and "-" stand for none."""
    others = [cell for cell in cells if cell != "1"]
    if not others or any(is_number(cell) or is_missing(cell) for cell in others):
        return False
    has_names = any(is_label(cell) for row in below for cell in row.cells)
    return len(others) == len(cells) or (len(others) > 1 and not has_names)


def _is_numeric_header(cells: list[str], rest: list[Row], hints: TextHints) -> bool:
    """Whether numbers such as wavelengths name the columns, by the evidence of the corner cell."""
    start = next(place for place, cell in enumerate(rest[0].cells) if cell)
    if len(cells) < start + 2 or is_number(corner := cells[start]) or is_missing(corner):
        return False
    names = [cell for cell in cells[start + 1 :] if cell]
    if not names or not all(map(is_number, names)):
        return False
    if is_index_name(corner) and counts_up(names):
        return True
    # Above a column of names, a name may well begin a row of data.
    is_set_apart = is_index_name(corner) or (is_label(corner) and is_number(rest[0].cells[start]))
    if hints.first_row is not None or not is_set_apart:
        return is_set_apart and hints.first_row == "header"
    is_named = is_label(rest[0].cells[start]) or are_whole(
        row.cells[start] for row in rest[:3] if row.cells[start:]
    )
    values = np.array([parse_number(name, "," if "," in name else ".") or 0 for name in names])
    return (bool(corner) or is_named) and is_ordered(values)


def _is_numbered_header(rows: list[Row], count: int, hints: TextHints) -> bool:
    """Whether the first row is the 0, 1, 2, ... that pandas writes for unnamed columns."""
    (line, cells), rest = rows[0], rows[1:]
    if cells[0] != "0" or not counts_up(cells):
        return False
    if len(cells) == 1 or (hints.length is not None and len(cells) != hints.length):
        return hints.length == count - 1
    if hints.first_row is not None:
        return hints.first_row == "header"
    is_whole = are_whole(cell for row in rest for cell in row.cells)
    if is_whole and len(cells) > 2:
        raise ValueError(
            f"line {line}: 0, 1, 2, ... could be column names or data; "
            "pass --first-row header or --first-row data"
        )
    return not is_whole
