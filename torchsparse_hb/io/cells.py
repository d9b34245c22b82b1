"""Classifying the cells of a table as numbers, labels or missing values, and the reader's hints."""

import re
import unicodedata
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import numpy as np

MIN_MONOTONIC_LENGTH = 6  # Six random numbers rise or fall throughout only once in 360 times.
BYTES_PER_CHARACTER = 40  # A file that is read cell by cell has a Python string for each cell.
_MAX_QUOTED = 40  # Quoting more characters or cells than this would bury a message.

TO_ASCII = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
NOTE = re.compile(r"(?i)[*†(©]|.*\w:( |$)|(notes?|sources?)\b")
_DAY = r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)|\d{4}-[01]\d"
_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?"
DATE = re.compile(rf"(?:{_DAY})(?:[ T]{_TIME})?|{_TIME}")
_SHEET_ERROR = r"#N(?:[AV]|/[A-Z])|#[¡¿]?[A-Z/0]+[!?]"
_MISSING = re.compile(rf"(?!Na$)(?i:n/?a|null|none)|{_SHEET_ERROR}")  # "Na" is sodium.
_MISTYPED_NUMBER = re.compile(r"[-+.,\d]+(?:[^\W\d][-+.,\d]*)?")
_WORD = re.compile(r"[^\W\d]|^[#%]")
# Python's own parsers would also accept "j" and "1_0".
_NUMBER_START = re.compile(r"[-+(.,\d](?!.*(_|,$))|nan|inf")
_WITH_THOUSANDS = {  # The key is the decimal mark.
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}


@dataclass(frozen=True)
class TextHints:
    """What the reader knows before it opens a file: the user's flags, and what the file is for.

    Attributes:
        decimal: The decimal mark, "." or ",".
        first_row: "header" or "data", for a first row of numbers that could be either.
        first_column: "index" or "data", for a first column of numbers that could be either.
            "always" makes it an index whatever it holds.
        length: The number of rows of A, if this file holds y.
        allow_missing: Whether an empty cell, or one such as NA, is read as NaN.
        targets: Names of columns that the header must hold.
        array_name: What the file is called in a flag, such as the y of `--skip-lines y=3`.
        overrides: The numbers given to each flag such as "skip-lines" or "keep-columns".
    """

    decimal: str | None = None
    first_row: str | None = None
    first_column: str | None = None
    length: int | None = None
    allow_missing: bool = False
    targets: tuple[str, ...] = ()
    array_name: str = "A"
    overrides: dict[str, list[range]] = field(default_factory=dict)

    def is_target(self, heading: str) -> bool:
        return normalize_name(heading) in map(normalize_name, self.targets)

    def has_all_targets(self, cells: list[str]) -> bool:
        """Return whether there are targets, and every one of them is among the cells."""
        targets = set(map(normalize_name, self.targets))
        return bool(targets) and targets <= set(map(normalize_name, cells))

    def keeps(self, axis: str, number: int) -> bool:
        """Return whether the user asked to take this "line" or "column" as data."""
        return self._is_listed(f"keep-{axis}s", number)

    def skips(self, axis: str, number: int) -> bool:
        """Return whether the user asked to leave out this "line" or "column"."""
        return self._is_listed(f"skip-{axis}s", number)

    def _is_listed(self, flag: str, number: int) -> bool:
        return flag in self.overrides and any(int(number) in span for span in self.overrides[flag])

    def format_flag(self, flag: str, numbers: object) -> str:
        prefix = "" if self.array_name == "A" else f"{self.array_name}="
        return f"--{flag} {prefix}{numbers}"


class Row(NamedTuple):
    line: int  # Lines are counted from 1, as in an editor.
    cells: list[str]

    @property
    def text(self) -> str:
        return ", ".join(filter(None, self.cells[:_MAX_QUOTED]))

    @property
    def has_comment_mark(self) -> bool:
        """Whether the first cell, or the only filled one, begins with # or % and is not #N/A."""
        filled = [cell for cell in self.cells[:_MAX_QUOTED] if cell]
        first = filled[0] if len(filled) == 1 else self.cells[0]
        return first.startswith(("#", "%")) and not is_missing(first)


def columns_of(rows: list[Row]) -> list[list[str]]:
    return [list(column) for column in zip(*(row.cells for row in rows), strict=True)]


def quote(cell: str) -> str:
    return repr(cell[:_MAX_QUOTED])


def parse_number(cell: str, decimal_mark: str) -> complex | None:
    """Parse a number as spreadsheets, MATLAB or NumPy write it. Return None for other cells."""
    text = cell.lower()
    if not _NUMBER_START.match(text):
        return float(text == "true") if text in ("true", "false") else None
    other_mark = "," if decimal_mark == "." else "."
    may_have_thousands = other_mark in text or " " in text or "'" in text
    if may_have_thousands and _WITH_THOUSANDS[decimal_mark].fullmatch(text):
        text = re.sub(f"[{other_mark}' ]", "", text)
    if other_mark in text:
        return None
    text = text.replace(",", ".").replace("d", "e")  # Fortran writes its exponent with a D.
    try:
        if text.rstrip(") ").endswith(("i", "j")) and text.strip("( )") not in ("i", "j"):
            # numpy.savetxt writes a negative imaginary part as in (1+-2j).
            return complex(re.sub(r"\*?i\b", "j", text).replace("+-", "-"))
        return float(text)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def are_integers(cells: list[str]) -> bool:
    """Return whether every cell is written as an integer or is empty."""
    return all(re.fullmatch(r"[+-]?\d*", cell) for cell in cells)


def is_missing(cell: str) -> bool:
    """Return whether the cell spells out a missing value, such as NA. An empty cell does not."""
    return bool(_MISSING.fullmatch(cell))


def is_label(cell: str) -> bool:
    """Return whether the cell is a name or date, not a number, mistyped number or missing value."""
    is_word = _WORD.search(cell) and not _MISTYPED_NUMBER.fullmatch(cell) and not is_missing(cell)
    return bool(is_word or DATE.fullmatch(cell)) and not is_number(cell)


def has_label(cells: list[str]) -> bool:
    return any(map(is_label, cells))


def counts_up(cells: list[str]) -> bool:
    """Return whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1))


def is_monotonic(values: np.ndarray) -> bool:
    """Return whether two or more real values strictly rise or fall, as wavelengths or times do."""
    if len(values) < 2 or values.imag.any():
        return False
    before, after = values.real[:-1], values.real[1:]
    return bool((before < after).all() or (before > after).all())


def name_pattern(name: str) -> str:
    """Replace each run of digits by 0, so that s8, s9 and s10 share one pattern."""
    return re.sub(r"\d+", "0", name)


def normalize_name(name: str) -> str:
    """Undo the differences between how a sheet and a text file may spell the same name."""
    name = unicodedata.normalize("NFKC", name).casefold().removesuffix(" 00:00:00")
    if not re.fullmatch(r"[+-]?\d+(\.\d*)?(e[+-]?\d\d?)?", name):
        return name
    digits = f"{Decimal(name):f}"  # A float would round a long identifier.
    return digits.rstrip("0").removesuffix(".") if "." in digits else digits
