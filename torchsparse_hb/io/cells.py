"""From the cells of a table, as people lay them out, to its numbers."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .numbers import is_number, parse_number

_INDEX_NAMES = ("", "index", "unnamed: 0", "row")
_MISSING = re.compile(r"n/?a|null|none|#.*[!?a]", re.IGNORECASE)  # or a spreadsheet's error


@dataclass(frozen=True)
class TextHints:
    """The user's answers for ambiguous files, and what the other file says about this one."""

    decimal: str | None = None  # "." or ","
    first_row: str | None = None  # "header" or "data"
    first_column: str | None = None  # "index" or "data"
    length: int | None = None  # for y: the number of rows of A
    finite: bool = False  # whether NaN and infinity are refused
    tell: Callable[[str], None] = lambda note: None


class Row(NamedTuple):
    line: int
    cells: list[str]


def numbers_in(rows: list[Row], delimiter: str, hints: TextHints) -> np.ndarray:
    """A 2-D array, without titles, headers, margins, an index or columns of names."""
    header, rows = _split_off_header([row for row in rows if any(row.cells)], hints)
    header, rows = _without_idle_columns(header, rows, hints)
    rows = _without_index(header, _rectangular(rows, header), hints)
    decimal = _decimal_mark(rows, delimiter, hints)
    values = np.array([_values(row, decimal) for row in rows])
    if hints.finite and not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"line {rows[row].line}: {not_finite(values[row, column], row, column)}")
    return values


def not_finite(value: complex, row: int, column: int) -> str:
    kind = "NaN" if np.isnan(value) else "infinity"
    return f"{kind} in row {row + 1}, column {column + 1} of the matrix (counting from 1)"


def _without_idle_columns(
    header: list[str] | None, rows: list[Row], hints: TextHints
) -> tuple[list[str] | None, list[Row]]:
    """Drop each column that holds only names, or nothing at all."""
    width = len(rows[0].cells)
    if len(rows) < 2 or any(len(row.cells) != width for row in rows):
        return header, rows
    names = header if header and len(header) == width else [""] * width
    columns = list(zip(*(row.cells for row in rows), strict=True))
    filled = [place for place, cells in enumerate(columns) if any(cells)]
    idle = set()
    for place, cells in enumerate(columns):
        if all(_is_label(cell) or not cell for cell in cells):
            if names[place] and not any(cells):  # leaving it out would renumber the unknowns
                raise ValueError(
                    f"line {rows[0].line}, column {place + 1}: the cell is empty, like all under "
                    f"the name {names[place][:40]!r}; fill that column or delete it"
                )
            idle.add(place)
            if any(cells) or filled[0] < place < filled[-1]:
                content = "names" if any(cells) else "nothing"
                hints.tell(f"column {place + 1} holds {content}, and is left out")
    if len(idle) == width:
        return header, rows

    def kept(cells: list[str]) -> list[str]:
        return [cell for place, cell in enumerate(cells) if place not in idle]

    header = kept(names) if names is header else header
    return header, [Row(row.line, kept(row.cells)) for row in rows]


def _is_label(cell: str) -> bool:
    """Text that is a name, as opposed to a number, a mistyped number or a missing value."""
    words = re.search(r"[^\W\d]", cell) and not re.fullmatch(r"[-+.,\d]+\w?[-+.,\d]*", cell)
    return bool(words) and not _MISSING.fullmatch(cell) and not is_number(cell)


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _all_whole(rows: list[Row], skip: int = 0) -> bool:
    return all(re.fullmatch(r"[+-]?\d*", cell) for row in rows for cell in row.cells[skip:])


def _split_off_header(rows: list[Row], hints: TextHints) -> tuple[list[str] | None, list[Row]]:
    """Drop titles; return the column names, if there are any, and the data."""
    header, start = None, 0
    for start, (line, cells) in enumerate(rows):
        filled, below = [cell for cell in cells if cell], rows[start + 1 : start + 4]
        numbers = sum(map(is_number, filled))
        usual = max((sum(map(bool, row.cells)) for row in below), default=0)
        title = _is_label(filled[0]) and (numbers == 0 or len(filled) < usual)
        names = numbers == 0 and any(map(_is_label, filled))
        names |= header is not None and bool(below) and _are_units(filled, below)
        counted = len(cells) > 1 and cells[0].lower() in _INDEX_NAMES and _counts_up(cells[1:])
        if not (title or names or (counted and below) or _is_numbered_header(rows[start:], hints)):
            return header, rows[start:]
        units = header is not None and len(header) == len(cells) and sum(map(bool, header)) > 1
        header = header if units else cells
        hints.tell(f"line {line} is taken as a title or header")
    raise ValueError(f"line {rows[start].line if rows else 1}: the file holds no numbers")


def _are_units(cells: list[str], below: list[Row]) -> bool:
    """Whether a row under a header holds units, where "1" and "-" stand for none."""
    others = [cell for cell in cells if cell != "1"]
    has_names = any(_is_label(cell) for row in below for cell in row.cells)
    marks = bool(others) and not any(is_number(cell) or _MISSING.fullmatch(cell) for cell in others)
    return marks and (len(others) == len(cells) or (len(others) > 1 and not has_names))


def _is_numbered_header(rows: list[Row], hints: TextHints) -> bool:
    """Whether the first row is the 0, 1, 2, ... that pandas writes for unnamed columns."""
    (line, cells), rest = rows[0], rows[1:]
    if not rest or cells[0] != "0" or not _counts_up(cells):
        return False
    if len(cells) == 1 or (hints.length is not None and len(cells) != hints.length):
        return hints.length == len(rest)
    if hints.first_row is not None:
        return hints.first_row == "header"
    if _all_whole(rest) and len(cells) > 2:
        raise ValueError(
            f"line {line}: 0, 1, 2, ... could be column names or data; "
            "pass --first-row header or --first-row data"
        )
    return not _all_whole(rest)


def _rectangular(rows: list[Row], header: list[str] | None) -> list[Row]:
    """The rows without the empty margins that spreadsheets add, if all are equally long."""
    ends = [max(i for i, cell in enumerate(row.cells) if cell) + 1 for row in rows]
    start = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    width = max(ends)
    usual = max(set(ends), key=lambda end: (ends.count(end), end == ends[0]))
    even = len({len(row.cells) for row in rows}) == 1  # then a gap is an empty cell
    for row, end in zip(rows, ends, strict=True):
        if not even and (end > usual or len(row.cells) < usual):
            raise ValueError(
                f"line {row.line}: {end - start} value(s), where other rows have {usual - start}"
            )
    if header and all(len(row.cells) == len(header) for row in rows) and all(header):
        return rows  # every column has a name, so an empty one is no margin
    return [Row(row.line, row.cells[start:width]) for row in rows]


def _without_index(header: list[str] | None, rows: list[Row], hints: TextHints) -> list[Row]:
    first, width = [row.cells[0] for row in rows], len(rows[0].cells)
    if width == 1:
        return rows
    names = header or []
    unnamed = len(names) == width and names[0].lower() in _INDEX_NAMES and any(names[1:])
    short = len(names) == width - 1 > 1 and _counts_up(first)  # R names no index column
    is_index = unnamed or short or all(map(_is_label, first))
    if not is_index and len(rows) > 2 and _counts_up(first) and (names or not _all_whole(rows, 1)):
        if hints.first_column is None:
            raise ValueError(
                f"line {rows[0].line}: the first column counts {first[0]}, {first[1]}, ... and "
                "could be an index or data; pass --first-column index or --first-column data"
            )
        is_index = hints.first_column == "index"
    if is_index:
        hints.tell("the first column is taken as an index")
    return [Row(row.line, row.cells[1:]) for row in rows] if is_index else rows


def _decimal_mark(rows: list[Row], delimiter: str, hints: TextHints) -> str:
    marked = [(row.line, cell) for row in rows for cell in row.cells if "," in cell]
    if not marked:
        return "."
    for cell in (cell for row in rows for cell in row.cells):
        marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
        if len(marks) == 1:
            return marks[0]
    if hints.decimal is None and delimiter not in (";", ""):
        line, cell = marked[0]
        raise ValueError(
            f"line {line}: the comma in {cell!r} could mark decimals or thousands; "
            "pass --decimal , or --decimal ."
        )
    return hints.decimal or ","


def _values(row: Row, decimal: str) -> list[complex]:
    values = []
    for column, cell in enumerate(row.cells, 1):
        if (value := parse_number(cell, decimal)) is None:
            cause = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
            if is_number(cell):
                cause += f" with {decimal!r} as the decimal mark, which other cells use"
            raise ValueError(f"line {row.line}, column {column}: {cause}")
        values.append(value)
    return values
