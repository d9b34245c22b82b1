"""What a cell of a table holds, and what is known of a file before and after it is read."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .numbers import is_number, parse_number

_SHOWN = 40  # characters
BYTES_PER_CHARACTER = 40  # of a file read cell by cell, where each is a Python string
LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_MISSING = re.compile(r"n/?a|null|none|#.*[!?a]", re.IGNORECASE)  # or a spreadsheet's error
_MISTYPED = re.compile(r"[-+.,\d]+\w?[-+.,\d]*")
_DAY = r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)|\d{4}-[01]\d"
_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?"
DATE = re.compile(rf"(?<![\d.])(?:(?:{_DAY})(?:[ T]{_TIME})?|{_TIME})(?![\d.])")


@dataclass(frozen=True)
class TextHints:
    """The user's answers for ambiguous files, and what the other files say about this one."""

    decimal: str | None = None  # "." or ","
    first_row: str | None = None  # "header" or "data"
    first_column: str | None = None  # "index" or "data"
    length: int | None = None  # for y: the number of rows of A
    finite: bool = False  # whether NaN and infinity are refused
    has_gaps: bool = False  # whether an empty cell, or one such as NA, is read as NaN
    tell: Callable[[str], None] = lambda note: None
    wanted: tuple[str, ...] = ()  # names of columns, which the header must then hold


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Labelled:
    """An array, with the names that its file gave to its rows and columns."""

    values: Any
    row_names: tuple[list[str], ...] = ()  # one list for each column that held names
    column_names: list[str] | None = None
    is_typed: bool = False  # whether it was text or a sheet, where names can look like numbers

    def with_first_row_as_header(self) -> "Labelled":
        return replace(
            self,
            values=self.values[1:],
            row_names=tuple(names[1:] for names in self.row_names),
            column_names=[f"{value:.15g}" for value in self.values[0]],
        )


def shown(cell: str) -> str:
    """For a message, in which a long cell would bury the rest."""
    return repr(cell[:_SHOWN])


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_label(cell: str) -> bool:
    """A name or a date, as opposed to a number, a mistyped number or a missing value."""
    if is_number(cell):
        return False
    is_word = re.search(r"[^\W\d]", cell) and not _MISTYPED.fullmatch(cell) and not is_missing(cell)
    return bool(is_word or DATE.fullmatch(cell))


def are_whole(cells: Iterable[str]) -> bool:
    return all(re.fullmatch(r"[+-]?\d*", cell) for cell in cells)


def counts_up(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1))


def is_ordered(values: np.ndarray) -> bool:
    """Whether they rise all the way or fall all the way, as wavelengths and times do."""
    steps = np.diff(values.real)
    return len(steps) > 0 and not values.imag.any() and bool((steps > 0).all() or (steps < 0).all())


def comparable(name: str) -> str:
    """The same for two spellings of one name, as a sheet and a text file may give them."""
    value = parse_number(name, ".")
    if value is not None and not name.isdigit():  # a long identifier would lose digits
        return f"{value:.15g}"
    name = unicodedata.normalize("NFKC", name).casefold().removesuffix(" 00:00:00")
    return (name.lstrip("0") or "0") if name.isdigit() else name


def not_finite(value: complex, row: int, column: int) -> str:
    kind = "NaN" if np.isnan(value) else "infinity"
    return f"{kind} in row {row + 1}, column {column + 1} of the matrix (counting from 1)"
