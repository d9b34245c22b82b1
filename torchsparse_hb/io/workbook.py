"""Sheets of an .xlsx workbook, by openpyxl."""

import contextlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .cells import Row, TextHints, numbers_in


def read_sheet(path: Path, choose: Callable[[list[str]], str], hints: TextHints) -> np.ndarray:
    """The numbers of the sheet that `choose` picks among those that hold any."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
        with contextlib.closing(
            openpyxl.load_workbook(path, read_only=True, data_only=True)
        ) as book:
            sheets = {sheet.title: _cells(sheet) for sheet in book.worksheets}
        numeric = [
            name
            for name, rows in sheets.items()
            if any(any(map(str.isdigit, cell)) for row in rows for cell in row)
        ]
        name = choose(numeric)
        with contextlib.closing(openpyxl.load_workbook(path, read_only=True)) as book:
            written = _cells(book[name])
    width = max(map(len, sheets[name]))
    rows = [Row(line, row + [""] * (width - len(row))) for line, row in enumerate(sheets[name], 1)]
    for row, formulas in zip(rows, written, strict=False):
        if any(
            text.startswith("=") and not cell
            for cell, text in zip(row.cells, formulas, strict=False)
        ):
            raise ValueError(
                f"line {row.line}: a formula has no stored value; open the file and save it"
            )
    return numbers_in(rows, "\t", hints)


def _cells(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # the size that a sheet claims can be wrong
    return [
        [
            "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()
            for value in row
        ]
        for row in sheet.iter_rows(values_only=True)
    ]
