"""Parsing the data rows of a table into numbers, with the decimal mark that they use."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .cells import columns_of, is_number, parse_number
from .identifiers import ID_HEADING
from .layout import Layout
from .report import ParseReport

_THREE_DIGITS = re.compile(r"-?\d{3}")


class Body(NamedTuple):
    """The data rows of a table, both as numbers and as the text that they were written in."""

    values: np.ndarray  # A cell that is not a number is NaN here.
    lines: np.ndarray
    column_cells: Callable[[int], list[str]]  # This is lazy, since it is costly in a long file.
    text_columns: set[int]  # These columns may have a cell that is not a number.
    decimal_mark: str
    is_mark_certain: bool


class _AmbiguousCell(NamedTuple):
    """A cell such as 1,304, whose mark could be for decimals or for thousands.

    The fields are in an order that sorts the cell most likely to have thousands first.
    """

    has_point: bool
    is_uniform: bool  # Its column has no cell such as 640, which a sheet shows beside 1,304.
    line: int
    cell: str


def parse_body(layout: Layout, separator: str, report: ParseReport) -> Body:
    lines = [row.line for row in layout.rows]
    columns = columns_of(layout.rows)
    headings = layout.header or [""] * len(columns)
    # Identifiers and skipped columns say nothing about how the numbers are written.
    relevant = [
        cells
        for i, cells in enumerate(columns)
        if not ID_HEADING.fullmatch(headings[i])
        and not report.hints.skips("column", layout.column_numbers[i])
    ]
    mark, is_certain = _find_decimal_mark(relevant or columns, lines, separator, report)
    parsed = [[parse_number(cell, mark) for cell in cells] for cells in columns]
    text_columns = {i for i, numbers in enumerate(parsed) if None in numbers}
    transposed = np.array([[np.nan if n is None else n for n in numbers] for numbers in parsed])
    values = np.ascontiguousarray(transposed.T)
    return Body(values, np.array(lines), columns.__getitem__, text_columns, mark, is_certain)


def _find_decimal_mark(
    columns: list[list[str]], lines: list[int], separator: str, report: ParseReport
) -> tuple[str, bool]:
    """Return the decimal mark, and whether the file itself proves it, as a cell 0,5 does."""
    flag = report.hints.decimal

    def proven(mark: str, line: int) -> tuple[str, bool]:
        if flag not in (None, mark):
            report.remarks.append(f"--decimal {flag} is not for this file, as line {line} shows")
        return mark, True

    ambiguous = []
    for cells in columns:
        found = []
        for line, cell in zip(lines, cells, strict=True):
            if ("." in cell or "," in cell) and is_number(cell):
                marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
                if len(marks) == 1:
                    return proven(marks[0], line)
                found.append((line, cell))
        if found:
            is_uniform = not any(map(_THREE_DIGITS.fullmatch, cells))
            ambiguous += [_AmbiguousCell("," not in c, is_uniform, line, c) for line, c in found]
    if not ambiguous:
        return flag or ".", False
    example = min(ambiguous)
    if example.has_point and separator == ",":  # A decimal comma would have split the cell.
        return proven(".", example.line)
    if flag is not None:
        remark = f"line {example.line}: {example.cell!r} is read with --decimal {flag}"
        report.remarks.append(remark)
        return flag, False
    return _assume_decimals(example, separator, report), False


def _assume_decimals(example: _AmbiguousCell, separator: str, report: ParseReport) -> str:
    """Take the cell's mark as the decimal mark, or raise if it is as likely to mark thousands."""
    if example.has_point:
        mark, name, other_mark = ".", "point", ","
        # Files with semicolons tend to have decimal commas, and so points between thousands.
        is_obvious = example.is_uniform and separator != ";"
        is_likely = example.is_uniform or separator != ";"
    else:
        mark, name, other_mark = ",", "comma", "."
        is_obvious = False
        is_likely = example.is_uniform and separator in (";", "")
    problem = (
        f"line {example.line}: the {name} in {example.cell!r} could mark decimals or thousands"
    )
    if not is_likely:
        raise ValueError(f"{problem}; pass --decimal , or --decimal .")
    if not is_obvious:
        remedy = f"otherwise pass --decimal {other_mark}"
        report.remarks.append(f"{problem}, and is taken to mark decimals; {remedy}")
    return mark
