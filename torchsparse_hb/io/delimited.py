"""Reading a table from delimited text, cell by cell or, for a long file, mostly with NumPy."""

import contextlib
import csv
import functools
import itertools
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .body import Body, parse_body
from .cells import BYTES_PER_CHARACTER, Row, TextHints
from .columns import LabelledArray, extract_data
from .layout import Layout, find_layout
from .lines import table_lines
from .report import ParseReport
from .separators import find_separator, split_line, strip_cell

_END_SIZE = 2**15  # This many characters at each end of a long file show how it is laid out.


def read_delimited(
    texts: list[str], hints: TextHints, check_size: Callable[[float], None]
) -> LabelledArray:
    """Read the lines of a file. `check_size` raises if so many bytes do not fit in memory."""
    n_characters = sum(map(len, texts))
    parsed = None
    if n_characters > 4 * _END_SIZE and not hints.allow_missing:
        # After an error the file is parsed again cell by cell, which finds the line at fault.
        with contextlib.suppress(ValueError, csv.Error):
            parsed = _parse_in_bulk(texts, hints)
    if parsed is not None:
        return extract_data(*parsed)
    check_size(BYTES_PER_CHARACTER * n_characters)
    report = ParseReport(hints, len(texts))
    layout, body, _ = _parse_cell_by_cell(enumerate(texts, 1), report)
    return extract_data(layout, body, report)


def _parse_cell_by_cell(
    numbered: Iterable[tuple[int, str]], report: ParseReport
) -> tuple[Layout, Body, str]:
    lines = table_lines(numbered, report)
    separator = find_separator(lines, report)
    rows = [Row(number, split_line(text, separator)) for number, text in lines]
    layout = find_layout(rows, report, is_spaced=separator == " ")
    return layout, parse_body(layout, separator, report), separator


def _parse_in_bulk(texts: list[str], hints: TextHints) -> tuple[Layout, Body, ParseReport] | None:
    """Parse the two ends of a file cell by cell, and the lines between them with `np.loadtxt`.

    Return None wherever the result could differ from that of parsing every cell.
    """
    start = 2 + _count_end_lines(texts)
    stop = len(texts) - _count_end_lines(reversed(texts))
    skipped = hints.overrides.get("skip-lines", ())
    if start >= stop or any(span[0] <= stop and span[-1] > start for span in skipped):
        return None
    report = ParseReport(hints, len(texts))
    end_lines = [*enumerate(texts[:start], 1), *enumerate(texts[stop:], stop + 1)]
    layout, ends, separator = _parse_cell_by_cell(end_lines, report)

    middle = list(filter(None, texts[start:stop]))
    n_above = int((ends.lines <= start).sum())
    has_data_at_both_ends = 2 < n_above < len(ends.lines)
    if not has_data_at_both_ends or not middle or ends.decimal_mark == separator:
        return None
    may_have_decimal_comma = separator == ";" or ends.decimal_mark == ","
    if may_have_decimal_comma and not ends.is_mark_certain and re.search("[.,]", "".join(middle)):
        return None
    name_columns = [i for i in ends.text_columns if np.isnan(ends.values[:, i]).mean() > 0.5]
    values = _load_numbers(middle, separator, ends.decimal_mark, name_columns)
    if values.shape != (len(middle), ends.values.shape[1]):
        return None
    values[:, name_columns] = np.nan

    @functools.cache
    def column_cells(column: int) -> list[str]:
        end_cells = ends.column_cells(column)
        middle_cells = [_cell_at(text, separator, column) for text in middle]
        return end_cells[:n_above] + middle_cells + end_cells[n_above:]

    if 0 in name_columns and any(name.startswith(("#", "%")) for name in column_cells(0)):
        return None  # These lines may be comments.
    middle_lines = start + 1 + np.flatnonzero(list(map(bool, texts[start:stop])))
    body = ends._replace(
        values=np.concatenate([ends.values[:n_above], values, ends.values[n_above:]]),
        lines=np.insert(ends.lines, n_above, middle_lines),
        column_cells=column_cells,
    )
    return layout, body, report


def _count_end_lines(texts: Iterable[str]) -> int:
    """Count the first lines that hold `_END_SIZE` characters, with a few more for a wide table."""
    totals = itertools.accumulate(map(len, texts))
    return 3 + sum(1 for _ in itertools.takewhile(lambda total: total < _END_SIZE, totals))


def _load_numbers(
    texts: Iterable[str], separator: str, decimal_mark: str, name_columns: list[int]
) -> np.ndarray:
    """Parse lines with NumPy. The values in `name_columns` mean nothing."""
    if decimal_mark == ",":  # A point becomes an underscore, so that NumPy refuses it.
        texts = (text.replace(".", "_").replace(",", ".") for text in texts)
    converters: Any = dict.fromkeys(name_columns, len)  # `len` is a fast way to accept any text.
    return np.loadtxt(
        texts,
        delimiter=separator.strip(" ") or None,
        converters=converters,
        comments=None,
        quotechar='"',
        ndmin=2,
        encoding=None,
    )


def _cell_at(text: str, separator: str, column: int) -> str:
    if '"' in text or separator in (" ", ""):
        return split_line(text, separator)[column]
    return strip_cell(text.split(separator, column + 1)[column])
