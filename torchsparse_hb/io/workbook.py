"""Sheets of an .xlsx workbook, by openpyxl."""

import contextlib
import itertools
import re
import warnings
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .account import Account
from .body import body_of
from .cells import LOOKALIKES, Row, TextHints
from .columns import Labelled, labelled
from .frame import frame_of
from .numbers import is_number

_MOST_ROWS = 2**20  # in a sheet
_BYTES_PER_CELL = 100  # as a string, and then as a Python number
Place = tuple[int, int]  # row and column, from 1


class Grid(NamedTuple):
    """A sheet without its empty rows and columns."""

    rows: list[Row]
    columns: list[int]  # the number that each has in the sheet
    account: Account


def numbers_in_sheet(grid: Grid) -> Labelled:
    frame = frame_of(grid.rows, grid.account)._replace(bare=None, columns=grid.columns)
    return labelled(frame, body_of(frame, "\t", grid.account), grid.account)


def read_sheet(
    path: Path,
    choose: Callable[[list[str]], str],
    check_size: Callable[[float], None],
    hints: TextHints,
    least_words: int | None = None,
) -> Grid:
    """The sheet that `choose` picks among those that hold a number, or `least_words` cells."""
    with _opened(path, data_only=True) as book:
        name = choose([sheet.title for sheet in book.worksheets if _may_serve(sheet, least_words)])
        stored = {(c.row, c.column): (c.value, c.data_type) for c in _cells(book[name])}
    with _opened(path, data_only=False) as book:
        formulas = [(c.row, c.column) for c in _cells(book[name]) if c.data_type == "f"]
    _check_formulas(formulas, stored, _awaits_calculation(path))
    texts = {place: text for place, (value, _) in stored.items() if (text := _text(value))}
    texts = _without_strays(texts, account := Account(hints))
    lines, columns = (sorted({place[axis] for place in texts}) for axis in (0, 1))
    check_size(_BYTES_PER_CELL * len(lines) * len(columns))
    account.sizes["line"] = max(lines, default=0)
    lines = [line for line in lines if not account.skips("line", line)]
    rows = [Row(line, [texts.get((line, column), "") for column in columns]) for line in lines]
    return Grid(rows, columns, account)


@contextlib.contextmanager
def _opened(path: Path, data_only: bool) -> Iterator[Any]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
        book = openpyxl.load_workbook(path, read_only=True, data_only=data_only)
        with contextlib.closing(book):
            yield book


def _cells(sheet: Any) -> Iterator[Any]:
    """Those that the file has, without the padding between them."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # the size that a sheet claims can be wrong
    for row in filter(None, sheet.iter_rows(max_row=_MOST_ROWS)):
        yield from (cell for cell in row if cell is not EMPTY_CELL)


def _may_serve(sheet: Any, least_words: int | None) -> bool:
    texts = filter(None, (_text(cell.value) for cell in _cells(sheet)))
    if least_words is None:
        return any(map(is_number, texts))
    return sum(1 for _ in itertools.islice(texts, least_words)) == least_words


def _text(value: Any) -> str:
    text = "" if value is None else str(value).translate(LOOKALIKES).strip()
    # A stored 1.304 gets a fourth decimal, since as text it could be taken for thousands.
    return text + "0" * (isinstance(value, float) and bool(re.search(r"\.\d{3}$", text)))


def _awaits_calculation(path: Path) -> bool:
    """Read from the file itself, since openpyxl reports this flag as set where it is absent."""
    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name)]
        flag = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")
        return any(flag.search(archive.read(name)) for name in parts)


def _check_formulas(
    formulas: list[Place], stored: dict[Place, tuple[Any, str]], awaits_calculation: bool
) -> None:
    """Programs that write formulas without computing them store nothing for each, or 0."""
    lines: dict[tuple[int, int], list[Place]] = defaultdict(list)
    for place in formulas:
        lines[0, place[0]].append(place)
        lines[1, place[1]].append(place)
    # An empty string is stored as nothing too, but with its type.
    wrong = [p for p in formulas if stored[p][0] is None and stored[p][1] != "str"]
    for (axis, _), places in lines.items() if awaits_calculation else ():
        is_alone = len(lines[1 - axis, places[0][1 - axis]]) == 1
        if (len(places) > 1 or is_alone) and all(stored[place][0] == 0 for place in places):
            wrong.append(places[0])
    if wrong:
        cause = "line {}: a formula has no stored value, in column {}".format(*wrong[0])
        raise ValueError(f"{cause}; open the file in a spreadsheet, recalculate it and save it")


def _without_strays(texts: dict[Place, str], account: Account) -> dict[Place, str]:
    """Leave out each cell that lies off by itself, past both the last row and the last column."""
    rows, columns = (Counter(place[axis] for place in texts) for axis in (0, 1))
    joined = [(row, column) for row, column in texts if rows[row] > 1 or columns[column] > 1]
    last_row, last_column = map(max, zip(*(joined or [*texts, (0, 0)]), strict=True))
    strays = {(row, column) for row, column in texts if row > last_row and column > last_column}
    if strays:
        start = "line {}, column {}".format(*min(strays))
        account.remarks.append(f"{len(strays)} stray cell(s) left out, from {start}")
    return {place: text for place, text in texts.items() if place not in strays}
