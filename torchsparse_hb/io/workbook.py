"""Reading a sheet of an .xlsx workbook with openpyxl."""

import contextlib
import itertools
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .cells import Row, TextHints, is_number, plain_signs
from .grid import Grid
from .lines import check_size
from .report import ParseReport

_MAX_SHEET_ROWS = 2**20
Position = tuple[int, int]  # This is a row and a column, both counted from 1.


def read_sheet(
    path: Path, choose: Callable[[list[str]], str], report: ParseReport, min_cells: int | None
) -> Grid:
    """Read the sheet that `choose` picks among those that hold a number.

    With `min_cells`, it picks among the sheets that have so many filled cells of any kind.
    """
    # openpyxl gives either the stored values or the formulas, so the file is opened twice.
    with _open_workbook(path, data_only=True) as book:
        name = choose([sheet.title for sheet in book.worksheets if _is_usable(sheet, min_cells)])
        stored = {(c.row, c.column): (c.value, c.data_type) for c in _stored_cells(book[name])}
    with _open_workbook(path, data_only=False) as book:
        formulas = [(c.row, c.column) for c in _stored_cells(book[name]) if c.data_type == "f"]
    skips = report.hints.lists
    used = [p for p in formulas if not (skips("skip-lines", p[0]) or skips("skip-columns", p[1]))]
    _check_formulas(used, stored, _needs_recalculation(path), report.hints)

    texts = {position: text for position, (value, _) in stored.items() if (text := _to_text(value))}
    lines = sorted({line for line, _ in texts})
    columns = range(1, max(column for _, column in [*texts, *formulas]) + 1)
    check_size(8 * len(lines) * len(columns))
    report.sizes["line"] = max(line for line, _ in [*texts, *formulas])
    lines = [line for line in lines if not report.skips("line", line)]
    rows = [Row(line, [texts.get((line, column), "") for column in columns]) for line in lines]
    return Grid(rows, "\t")  # A tab is the separator that favours neither decimal mark.


@contextlib.contextmanager
def _open_workbook(path: Path, data_only: bool) -> Iterator[Any]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of styles and extensions, which hold no numbers.
        book = openpyxl.load_workbook(path, read_only=True, data_only=data_only)
        with contextlib.closing(book):
            yield book


def _stored_cells(sheet: Any) -> Iterator[Any]:
    """Yield the cells that are in the file, without the padding that openpyxl puts between them."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # The size that a sheet claims can be wrong.
    for row in filter(None, sheet.iter_rows(max_row=_MAX_SHEET_ROWS)):
        yield from (cell for cell in row if cell is not EMPTY_CELL)


def _is_usable(sheet: Any, min_cells: int | None) -> bool:
    texts = filter(None, (_to_text(cell.value) for cell in _stored_cells(sheet)))
    if min_cells is None:
        return any(map(is_number, texts))
    return sum(1 for _ in itertools.islice(texts, min_cells)) == min_cells


def _to_text(value: Any) -> str:
    text = "" if value is None else " ".join(plain_signs(str(value)).split())
    if isinstance(value, float) and re.search(r"\.\d{3}$", text):
        return text + "0"  # As text, 1.304 could be taken for thousands, but 1.3040 cannot.
    return text


def _needs_recalculation(path: Path) -> bool:
    """Read the flag from the XML, since openpyxl reports it as set where it is absent."""
    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name)]
        flag = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")
        return any(flag.search(archive.read(name)) for name in parts)


def _check_formulas(
    formulas: list[Position],
    stored: dict[Position, tuple[Any, str]],
    needs_recalculation: bool,
    hints: TextHints,
) -> None:
    """Refuse formulas that were written without being computed. They store nothing, or 0."""
    # An empty string is stored as nothing too, but it has the type "str".
    uncomputed = [p for p in formulas if stored[p][0] is None and stored[p][1] != "str"]
    if needs_recalculation:
        groups: dict[tuple[str, int], list[Position]] = defaultdict(list)
        for row, column in formulas:
            groups["row", row].append((row, column))
            groups["column", column].append((row, column))
        # One 0 may be a true value. It counts only with all other formulas of its row or column,
        # or if it has no other in either.
        for group in groups.values():
            row, column = group[0]
            is_isolated = len(groups["row", row]) == len(groups["column", column]) == 1
            if (len(group) > 1 or is_isolated) and all(stored[p][0] == 0 for p in group):
                uncomputed.append(group[0])
    if uncomputed:
        row, column = uncomputed[0]
        raise ValueError(
            f"line {row}: a formula has no stored value, in column {column}; "
            "open the file in a spreadsheet, recalculate it and save it, or pass "
            f"{hints.flag('skip-lines', row)} or {hints.flag('skip-columns', column)}"
        )
