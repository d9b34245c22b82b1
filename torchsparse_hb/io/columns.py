"""The columns of a table's data: its numbers, and the names, index and margins among them."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .cells import (
    Labelled,
    Row,
    TextHints,
    are_whole,
    comparable,
    is_label,
    is_missing,
    is_ordered,
    not_finite,
    shown,
)
from .numbers import is_number, parse_number

# Headings, from those that always mark an index to those that may.
_INDEX = re.compile(r"|index|unnamed: 0|row", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*|idx)|.*[a-z](Id|ID)")
_DATE = re.compile(r"(.*[\W_])?(date|datetime|timestamp)", re.IGNORECASE)
_COUNTER = re.compile(
    r"#|((sample|subject|patient|run|trial|obs(ervation)?|case|record|row)[\W_]*)?"
    r"(no\.?|nr\.?|num(ber)?|name|key|label)?",
    re.IGNORECASE,
)
_AXIS = re.compile(r"(wave ?(length|number)|freq(uency)?|time)(\b|_).*", re.IGNORECASE)


class Body(NamedTuple):
    values: np.ndarray  # (rows, width), with zeros under `texts`
    texts: dict[int, list[str]]  # the columns that hold only names, or nothing, by their place
    line_of: Callable[[int], int]  # a row


def is_index_name(name: str) -> bool:
    return any(kind.fullmatch(name) for kind in (_INDEX, _IDENTIFIER, _DATE, _COUNTER, _AXIS))


def holds_no_numbers(cells: list[str]) -> bool:
    return all(not cell or is_label(cell) for cell in cells)


def body_of(
    rows: list[Row], delimiter: str, hints: TextHints, column_of: Callable[[int], int]
) -> Body:
    """Cell by cell, which reads every spelling and names every fault."""
    rows = _rectangular(rows)
    columns = [list(cells) for cells in zip(*(row.cells for row in rows), strict=True)]
    texts = {place: cells for place, cells in enumerate(columns) if holds_no_numbers(cells)}
    if len(rows) == 1:  # where a word or a gap among the numbers is a fault
        numeric = [place for place in range(len(columns)) if place not in texts] or [0]
        texts = {
            p: c for p, c in texts.items() if p < numeric[0] or (p > numeric[-1] and not any(c))
        }
    labels = {place: cells for place, cells in texts.items() if any(cells)}
    if hints.has_gaps and hints.length and 0 <= len(columns) - len(labels) - hints.length <= 1:
        texts = labels  # the table is as wide as y is long, an index aside, so none is a margin
    numeric = [place for place in range(len(columns)) if place not in texts]
    decimal = decimal_mark(rows, numeric, delimiter, hints)

    def value(row: Row, place: int) -> complex:
        if place in texts:
            return 0.0
        if (number := parse_number(cell := row.cells[place], decimal)) is None:
            is_gap = not cell or is_missing(cell)
            if is_gap and hints.has_gaps:
                return np.nan
            cause = f"{shown(cell)} is not a number" if cell else "the cell is empty"
            if is_gap and (hints.wanted or not hints.finite):
                cause += "; if it is a measurement that is missing, pass --missing"
            if is_number(cell):
                cause += f" with {decimal!r} as the decimal mark, which other cells use"
            raise ValueError(f"line {row.line}, column {column_of(place)}: {cause}")
        return number

    values = np.array([[value(row, place) for place in range(len(columns))] for row in rows])
    return Body(values, texts, lambda row: rows[row].line)


def _rectangular(rows: list[Row]) -> list[Row]:
    """The rows, if they are equally long but for empty cells at their ends."""
    if len({len(row.cells) for row in rows}) == 1:
        return rows
    ends = [max(i for i, cell in enumerate(row.cells) if cell) + 1 for row in rows]
    start = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    usual = max(set(ends), key=lambda end: (ends.count(end), end == ends[0]))
    for row, end in zip(rows, ends, strict=True):
        if end > usual or len(row.cells) < usual:
            raise ValueError(
                f"line {row.line}: {end - start} value(s), where other rows have {usual - start}"
            )
    return [Row(row.line, row.cells[:usual]) for row in rows]


def decimal_mark(rows: list[Row], places: list[int], delimiter: str, hints: TextHints) -> str:
    cells = ((row.line, row.cells[place]) for row in rows for place in places)
    if (marked := next(((line, cell) for line, cell in cells if "," in cell), None)) is None:
        return "."
    for cell in (row.cells[place] for row in rows for place in places):
        marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
        if len(marks) == 1:
            return marks[0]
    if hints.decimal is None and delimiter not in (";", ""):
        raise ValueError(
            f"line {marked[0]}: the comma in {marked[1]!r} could mark decimals or thousands; "
            "pass --decimal , or --decimal ."
        )
    return hints.decimal or ","


def labelled(
    body: Body,
    header: list[str] | None,
    first_rows: list[Row],
    hints: TextHints,
    column_of: Callable[[int], int],
) -> Labelled:
    """The numbers that are data. Each column that is left out is reported."""
    values, texts, line_of = body
    numeric = [place for place in range(values.shape[1]) if place not in texts]
    if not numeric:
        raise ValueError(f"line {line_of(0)}: the file holds no numbers")
    names = _names_by_place(header, body, numeric)
    row_names = {place: cells for place, cells in texts.items() if any(cells)}
    for place, cells in texts.items():
        if names and names[place] and not any(cells):  # leaving it out would renumber the unknowns
            raise ValueError(
                f"line {line_of(0)}, column {column_of(place)}: the cell is empty, like all under "
                f"the name {shown(names[place])}; fill that column or delete it"
            )
        if any(cells) or numeric[0] < place < numeric[-1]:
            content = "names" if any(cells) else "nothing"
            hints.tell(f"column {column_of(place)} holds {content}, and is left out")

    is_whole = are_whole(row.cells[place] for row in first_rows for place in numeric[1:])
    wanted = set(map(comparable, hints.wanted))
    for place in numeric[: None if names else 1]:
        name = None if names is None else names[place]
        is_first = place == numeric[0] and not any(other < place for other in row_names)
        if (
            len(numeric) > 1
            and comparable(name or "") not in wanted
            and _is_index(values[:, place], name, is_first, is_whole, hints, line_of)
        ):
            numeric.remove(place)
            row_names[place] = [f"{value:.15g}" for value in values[:, place].real.tolist()]
            hints.tell(f"column {column_of(place)} is taken as an index, and is left out")

    values = values if len(numeric) == values.shape[1] else values[:, numeric]
    may_lack = [hints.has_gaps and comparable(names[p] if names else "") in wanted for p in numeric]
    if hints.finite and not (is_sound := np.isfinite(values) | np.array(may_lack)).all():
        row, column = np.argwhere(~is_sound)[0]
        raise ValueError(f"line {line_of(row)}: {not_finite(values[row, column], row, column)}")
    column_names = None if names is None else [names[place] for place in numeric]
    return Labelled(values, tuple(row_names[p] for p in sorted(row_names)), column_names, True)


def _names_by_place(header: list[str] | None, body: Body, numeric: list[int]) -> list[str] | None:
    """None if what stands above the data is only a title."""
    width, first = body.values.shape[1], body.values[:, 0]
    if header is None:
        return None
    has_index = any(body.texts.get(0, ())) or (_steps_by_one(first) and first[0] in (0, 1))
    if (
        len(header) == width - 1 > 0
        and has_index
        and all(header)
        and (width > 2 or 0 in body.texts)
    ):
        return ["", *header]  # R gives its index no heading
    names = (header + [""] * width)[:width]
    named = sum(bool(names[place]) for place in numeric)
    is_header = len(header) > numeric[-1] and not any(header[width:]) and 2 * named >= len(numeric)
    return names if is_header else None


def _steps_by_one(column: np.ndarray) -> bool:
    return len(column) > 1 and column[0].real % 1 == 0 and bool((np.diff(column) == 1).all())


def _is_index(
    column: np.ndarray,
    name: str | None,
    is_first: bool,
    others_are_whole: bool,
    hints: TextHints,
    line_of: Callable[[int], int],
) -> bool:
    def is_whole() -> bool:
        return bool((column == column.real.round()).all())

    def numbers_the_rows() -> bool:
        return is_whole() and len(np.unique(column)) == len(column)

    if is_first and name is not None and _INDEX.fullmatch(name):
        return True
    if hints.first_column == "data":
        return False
    if name and (_DATE.fullmatch(name) or (_IDENTIFIER.fullmatch(name) and is_whole())):
        return True
    if not is_first or (name is None and others_are_whole) or len(column) < 2:
        return False
    if name and _COUNTER.fullmatch(name) and numbers_the_rows():
        return True
    is_axis = bool(name and _AXIS.fullmatch(name)) and is_ordered(column)
    is_doubtful = len(column) > 2 and (is_axis or _steps_by_one(column))
    if hints.first_column == "index":
        return is_doubtful or (name is not None and numbers_the_rows())
    if is_doubtful:
        raise ValueError(
            f"line {line_of(0)}: the first column runs {column[0].real:g}, {column[1].real:g}, ... "
            "and could be an index or data; pass --first-column index or --first-column data"
        )
    return False
