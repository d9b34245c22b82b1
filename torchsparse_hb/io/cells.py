"""What a cell of a table holds, and what is known of a file before it is read."""

import re
import unicodedata
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .numbers import is_number

_SHOWN = 40  # characters, since a long cell would bury a message
ORDERED_BY_DESIGN = 6  # so many numbers are in order by chance once in 360 times
BYTES_PER_CHARACTER = 40  # of a file read cell by cell, where each is a Python string
LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_SHEET_ERROR = r"#N(?:[AV]|/[A-Z])|#[¡¿]?[A-Z/0]+[!?]"
_MISSING = re.compile(rf"(?!Na$)(?i:n/?a|null|none)|{_SHEET_ERROR}")  # not sodium
_MISTYPED = re.compile(r"[-+.,\d]+(?:[^\W\d][-+.,\d]*)?")
_WORD = re.compile(r"[^\W\d]|^[#%]")
NOTE = re.compile(r"(?i)[*†(©]|.*\w:( |$)|(notes?|sources?)\b")
_DAY = r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)|\d{4}-[01]\d"
_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?"
DATE = re.compile(rf"(?:{_DAY})(?:[ T]{_TIME})?|{_TIME}")


@dataclass(frozen=True)
class TextHints:
    """The user's flags for one file, and what it is read for."""

    decimal: str | None = None  # "." or ","
    first_row: str | None = None  # "header" or "data"
    first_column: str | None = None  # "index" or "data"; "always" is an index whatever it holds
    length: int | None = None  # for y: the number of rows of A
    has_gaps: bool = False  # whether an empty cell, or one such as NA, is read as NaN
    wanted: tuple[str, ...] = ()  # names of columns, which the header must then hold
    role: str = "A"  # the file's name in a flag such as --skip-lines y=3
    picked: dict[str, list[range]] = field(default_factory=dict)  # by "skip-lines" and its like

    def wants(self, cells: list[str]) -> bool:
        return bool(self.wanted) and {*map(comparable, self.wanted)} <= {*map(comparable, cells)}

    def picks(self, flag: str, number: int) -> bool:
        return flag in self.picked and any(int(number) in span for span in self.picked[flag])

    def keeps(self, line: int) -> bool:
        return self.picks("keep-lines", line)

    def flag(self, name: str, numbers: object) -> str:
        return f"--{name} {'' if self.role == 'A' else f'{self.role}='}{numbers}"


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def text(self) -> str:
        return ", ".join(filter(None, self.cells[:_SHOWN]))

    @property
    def is_marked(self) -> bool:
        """Whether it begins as a comment does."""
        first = self.text if sum(map(bool, self.cells[:_SHOWN])) == 1 else self.cells[0]
        return first.startswith(("#", "%")) and not is_missing(first)


def shown(cell: str) -> str:
    return repr(cell[:_SHOWN])


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_label(cell: str) -> bool:
    """A name or a date, as opposed to a number, a mistyped number or a missing value."""
    is_word = _WORD.search(cell) and not _MISTYPED.fullmatch(cell) and not is_missing(cell)
    return bool(is_word or DATE.fullmatch(cell)) and not is_number(cell)


def counts_up(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1))


def is_ordered(values: np.ndarray) -> bool:
    """Whether they rise all the way or fall all the way, as wavelengths and times do."""
    before, after = values.real[:-1], values.real[1:]
    is_monotone = (before < after).all() or (before > after).all()
    return len(after) > 0 and not values.imag.any() and bool(is_monotone)


def series_of(name: str) -> str:
    return re.sub(r"\d+", "0", name)  # the same for s8, s9 and s10


def comparable(name: str) -> str:
    """The same for two spellings of one name, as a sheet and a text file may give them."""
    name = unicodedata.normalize("NFKC", name).casefold().removesuffix(" 00:00:00")
    if not re.fullmatch(r"[+-]?\d+(\.\d*)?(e[+-]?\d\d?)?", name):
        return name
    digits = f"{Decimal(name):f}"  # all of them: a float would round a long identifier
    return digits.rstrip("0").removesuffix(".") if "." in digits else digits
