"""Delimited text as people save it. What could be read in two ways is refused, not guessed."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .numbers import is_number, parse_number
from .text import read_lines

_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?[ij]\b)")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
_INDEX_NAMES = ("", "index", "unnamed: 0", "row")
_MISSING = re.compile(r"n/?a|null|none|#.*[!?a]", re.IGNORECASE)  # or a spreadsheet's error


@dataclass(frozen=True)
class TextHints:
    """The user's answers for ambiguous files, and what the other file says about this one."""

    decimal: str | None = None  # "." or ","
    first_row: str | None = None  # "header" or "data"
    first_column: str | None = None  # "index" or "data"
    length: int | None = None  # for y: the number of rows of A
    tell: Callable[[str], None] = lambda note: None


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_delimited(path: Path, hints: TextHints) -> np.ndarray:
    """The numbers in a text file, as a 2-D array."""
    lines = [
        (number, _SPACED_COMPLEX.sub(r"\1", text.translate(_LOOKALIKES)))
        for number, text in enumerate(read_lines(path, only_numbers=True), 1)
        if text.strip() and not re.match(r'\s*(#(?![A-Z/0]+[!?A])|%|"?sep=)', text)
    ]
    try:
        delimiter = _delimiter(lines, hints)
        rows = [_Row(number, _split(text, delimiter)) for number, text in lines]
        header, rows = _split_off_header([row for row in rows if any(row.cells)], hints)
        rows = _without_index(header, _rectangular(rows, header), hints)
        decimal = _decimal_mark(rows, delimiter, hints)
        return np.array([_values(row, decimal) for row in rows])
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, {error}") from None


def _delimiter(lines: list[tuple[int, str]], hints: TextHints) -> str:
    """The separator; " " for any white space, and "" for a single column."""
    unquoted = [(number, re.sub(r'"[^"]*"', "0", text).strip(" ")) for number, text in lines]
    data = [(n, text) for n, text in unquoted if not re.search(r"[a-zA-Z_]{2}|^[a-zA-Z]$", text)]
    data = data or unquoted[-1:]
    texts = [text for _, text in data]
    if all(not re.search(r"[,;|\s]", text.strip()) for text in texts):
        return ""
    for mark in ";|\t":
        if 2 * sum(mark in text.strip() and f",{mark}" not in text for text in texts) > len(texts):
            return mark
    if 2 * sum(bool(re.search(r"[\d.ij)]\s+[\d.(+-]", text)) for text in texts) > len(texts):
        return " "
    if not all(_DECIMAL_COMMA.fullmatch(text) for text in texts):
        return ","
    # Lines such as 1,5 are two whole numbers or one with a decimal comma.
    if any(re.search(r",0\d|^-0,|[eE]", text) for text in texts):
        return ""
    named_pair = len(data) < len(unquoted) and "," in unquoted[0][1]
    if hints.length is None or len(data) == 1 < hints.length or named_pair:
        return ","
    if hints.decimal is None:
        number, text = next((n, text) for n, text in data if "," in text)
        raise ValueError(
            f"line {number}: {text!r} could be one number or two; pass --decimal , or --decimal ."
        )
    return "" if hints.decimal == "," else ","


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter in ("", " "):
        cells = text.split() if delimiter else [text]
    else:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _is_label(cell: str) -> bool:
    """Text that is a name, as opposed to a number, a mistyped number or a missing value."""
    words = re.search(r"[^\W\d]", cell) and not re.fullmatch(r"[-+.,\d]+\w?[-+.,\d]*", cell)
    return bool(words) and not _MISSING.fullmatch(cell) and not is_number(cell)


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _all_whole(rows: list[_Row], skip: int = 0) -> bool:
    return all(re.fullmatch(r"[+-]?\d*", cell) for row in rows for cell in row.cells[skip:])


def _split_off_header(rows: list[_Row], hints: TextHints) -> tuple[list[str] | None, list[_Row]]:
    """Drop titles; return the column names, if there are any, and the data."""
    header, start = None, 0
    for start, (line, cells) in enumerate(rows):
        filled, below = [cell for cell in cells if cell], rows[start + 1 : start + 4]
        numbers = sum(map(is_number, filled))
        usual = max((sum(map(bool, row.cells)) for row in below), default=0)
        title = _is_label(filled[0]) and (numbers == 0 or len(filled) < usual)
        names = numbers == 0 and any(map(_is_label, filled))
        counted = len(cells) > 1 and cells[0].lower() in _INDEX_NAMES and _counts_up(cells[1:])
        if not (title or names or (counted and below) or _is_numbered_header(rows[start:], hints)):
            return header, rows[start:]
        header = cells
        hints.tell(f"line {line} is taken as a title or header")
    raise ValueError(f"line {rows[start].line if rows else 1}: the file holds no numbers")


def _is_numbered_header(rows: list[_Row], hints: TextHints) -> bool:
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


def _rectangular(rows: list[_Row], header: list[str] | None) -> list[_Row]:
    """The rows without the empty margins that spreadsheets add, if all are equally long."""
    ends = [max(i for i, cell in enumerate(row.cells) if cell) + 1 for row in rows]
    start = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    width = max(ends)
    usual = max(set(ends), key=lambda end: (ends.count(end), end == ends[0]))
    for row, end in zip(rows, ends, strict=True):
        if end > usual or len(row.cells) < usual:
            raise ValueError(
                f"line {row.line}: {end - start} value(s), where other rows have {usual - start}"
            )
    if header and all(len(row.cells) == len(header) for row in rows) and all(header):
        return rows  # every column has a name, so an empty one is no margin
    return [_Row(row.line, row.cells[start:width]) for row in rows]


def _without_index(header: list[str] | None, rows: list[_Row], hints: TextHints) -> list[_Row]:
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
    return [_Row(row.line, row.cells[1:]) for row in rows] if is_index else rows


def _decimal_mark(rows: list[_Row], delimiter: str, hints: TextHints) -> str:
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


def _values(row: _Row, decimal: str) -> list[complex]:
    values = []
    for column, cell in enumerate(row.cells, 1):
        if (value := parse_number(cell, decimal)) is None:
            cause = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
            if is_number(cell):
                cause += f" with {decimal!r} as the decimal mark, which other cells use"
            raise ValueError(f"line {row.line}, column {column}: {cause}")
        values.append(value)
    return values
