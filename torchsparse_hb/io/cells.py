"""What a single cell holds, and what the reader is told before it opens a file."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple

_MAX_QUOTED = 40  # Quoting more characters or cells than this would bury a message.
_TO_ASCII = str.maketrans("\u2212\u2013\u00a0\u202f\u2019\uff0e", "--  '.")
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[\u00a0\u202f](?=\d{3}(?!\d))")
_SHEET_ERROR = r"#N(?:[AV]|/[A-Z])|#[¡¿]?[A-Z/0]+[!?]"
_MISSING = re.compile(rf"(?!Na$)(?i:n/?a|nan|null|none)|\.\.?|{_SHEET_ERROR}")  # Na is sodium.
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")  # Most are so, and skip the rest.
# Python's own parsers would also accept "j", "1_0" and the label "1J".
_NUMBER_START = re.compile(r"[-+(.,\d](?!.*(_|[,IJ]$))|(?i:nan|inf)")
_WITH_THOUSANDS = {  # The key is the decimal mark.
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}
_FORMATTED_NUMBER = re.compile(
    r"[-+(]*[$€£¥] ?[-\d.,' ]+\)?"  # $1,200
    r"|[-+]?[\d.,' ]+[%$€£¥]"  # 12 %
    r"|\W*\d+[.,]\d+(e[-+]?\d+)?(\W*| ?[^\W\d]{2}\D*| [^\W\d]\D*| ?\S ?10\^.*)"  # (2.65), 3.2 kg
    r"|\[+-?\d+|-?\d+\]+"  # These are the ends of a printed list.
    r"|(?=.*[.,])[-+\d.,e]+(?:\s+[-+\d.,e]+)+"  # These numbers were not split apart.
)
# An index without a heading becomes "Unnamed: 0" in pandas, and "...1" in R's readr.
ID_HEADING = re.compile(
    r"(?i:(.*[\W_])?(id|(?<!to.)date|datum|datetime|timestamp)|id[\W_].*|idx)|.*[a-z](Id|ID)"
    r"|Unnamed: 0(\.\d+)*|\.\.\.1"
)
COUNTER_HEADING = re.compile(
    r"(?i)#|index|level_\d|(sample|subject|patient|run|trial|obs(ervation)?|case|record|row)?"
    r"[ _.]*(no\.?|nr\.?|num(ber)?|name|key|labels?)?"
)


@dataclass(frozen=True)
class TextHints:
    """The user's flags for one file, and what the file is for.

    Attributes:
        answers: The values of "decimal", "first-row" and "first-column", where they were given.
        forced: Those of them that are meant for this file, and not just for any that needs them.
        overrides: The numbers given to each flag such as "skip-lines" or "keep-columns".
        allow_missing: Whether an empty cell, or one such as NA, is read as NaN.
        targets: Names of columns that the header must hold.
        array_name: What the file is called in a flag, such as the y of `--skip-lines y=3`.
    """

    answers: dict[str, str] = field(default_factory=dict)
    forced: tuple[str, ...] = ()
    overrides: dict[str, list[range]] = field(default_factory=dict)
    allow_missing: bool = False
    targets: tuple[str, ...] = ()
    array_name: str = "A"

    @property
    def allows_empty_rows(self) -> bool:
        """Whether a row with no values can be data, which is so only in a file of y alone."""
        return self.allow_missing and self.array_name == "y"

    def is_target(self, heading: str) -> bool:
        return any(normalize_name(heading) == normalize_name(name) for name in self.targets)

    def lists(self, flag: str, number: int) -> bool:
        """Return whether a flag such as "keep-lines" lists this line or column."""
        return flag in self.overrides and any(number in span for span in self.overrides[flag])

    def flag(self, flag: str, value: object) -> str:
        """Return the flag as the user would type it for this file."""
        prefix = "" if self.array_name == "A" else f"{self.array_name}="
        return f"--{flag} {prefix}{value}"


class Row(NamedTuple):
    line: int  # Lines are counted from 1, as in an editor.
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def width(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    @property
    def text(self) -> str:
        return ", ".join(self.filled[:_MAX_QUOTED])


def quote(cell: str) -> str:
    return repr(cell[:_MAX_QUOTED])


def plain_signs(text: str) -> str:
    """Make minus signs and spaces ASCII, and remove the no-break spaces between thousands."""
    return text if text.isascii() else _THOUSANDS_SPACE.sub("", text).translate(_TO_ASCII)


def parse_number(cell: str, decimal_mark: str) -> complex | None:
    """Parse a number as spreadsheets, MATLAB or NumPy write it. Return None for other cells."""
    if decimal_mark == "." and _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    text = cell.lower()
    if not _NUMBER_START.match(cell):
        return float(text == "true") if text in ("true", "false") else None
    other_mark = "," if decimal_mark == "." else "."
    if _WITH_THOUSANDS[decimal_mark].fullmatch(text):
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


def is_missing(cell: str) -> bool:
    """Return whether the cell spells out a missing value, such as NA. An empty cell does not."""
    return bool(_MISSING.fullmatch(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def is_word(cell: str) -> bool:
    return bool(cell) and not is_value(cell)


def is_formatted_number(cell: str) -> bool:
    """Return whether the cell is a number with a currency or unit, which is not a label."""
    return bool(_FORMATTED_NUMBER.fullmatch(cell))


def name_pattern(name: str) -> str:
    """Return what names such as s1 and s12, or "plot a" and "plot b", have in common."""
    return re.sub(r"\d+|^\w$|(?<= )\w$", "0", name.casefold())


def is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d+", cell))


def counts_up(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Return whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in starts)


def normalize_name(name: str) -> str:
    """Undo the differences between how a sheet and a text file may spell the same name."""
    return re.sub(r"(?<=\d)\.0+$", "", unicodedata.normalize("NFKC", name).casefold())
