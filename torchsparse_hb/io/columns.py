"""Parsing the columns of a table, and separating its numbers from its labels."""

import contextlib
import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from .cells import (
    COUNTER_HEADING,
    ID_HEADING,
    Row,
    TextHints,
    counts_up,
    is_formatted_number,
    is_missing,
    is_number,
    is_word,
    parse_number,
    quote,
)
from .grid import Grid
from .layout import find_layout, is_monotonic
from .lines import check_size
from .report import ParseReport
from .totals import find_totals, statistic_named

_AXIS_HEADING = re.compile(
    r"(?i)(wave ?(length|number)|freq(uency)?|time|elapsed|year|month|week|day|date)(\b|_).*"
)
_DEFAULT_HEADING = re.compile(r"|Unnamed: .*|index|level_\d|X(\.1)?|\.\.\.1")
_MAX_EXACT_INTEGER = 2**53  # A double holds every integer up to this one.
_BYTES_PER_CELL = 40  # A cell has a place in its column, and its number is copied a few times.


class LabelledArray(NamedTuple):
    """An array, with its parse report and the names that its file gave to its rows and columns."""

    values: Any
    account: ParseReport
    row_names: tuple[list[str], ...] = ()  # There is one list for each column of labels.
    column_names: list[str] | None = None
    row_numbers: list[str] | None = None  # This is the count that pandas or R writes by default.
    left_out: tuple[tuple[str, list[str]], ...] = ()  # These are headings, each with its cells.


class _Column(NamedTuple):
    number: int
    headings: list[str]  # It has one for the header and for each row of units.
    cells: list[str]
    values: np.ndarray  # A cell that is not a number is NaN here.

    @property
    def heading(self) -> str:
        return self.headings[0] if self.headings else ""


def parse_table(grid: Grid, report: ParseReport) -> LabelledArray:
    """Return the numbers that are data, and record all else in the report."""
    headers, rows = find_layout(grid, report)
    if report.hints.allows_empty_rows:
        rows = sorted(rows + _empty_rows(grid, headers, rows, report))
    lines = [row.line for row in rows]
    columns, skipped = _parse_columns(headers, rows, grid.separator, report)

    # A total's label may stand in a column of numbers, which is therefore judged without it.
    row_labels: dict[int, str] = {}
    for column in columns[::-1]:
        texts = {column.cells[i] for i in np.flatnonzero(np.isnan(column.values))}
        if named := set(filter(statistic_named, texts)):
            row_labels |= {i: cell for i, cell in enumerate(column.cells) if cell in named}
    is_plain = np.array([i not in row_labels for i in range(len(rows))])
    labels, data = _split_labels(columns, is_plain, report)

    values = np.stack([column.values for column in data], 1)
    is_target = np.array([report.hints.is_target(column.heading) for column in data])
    column_labels = {
        i: heading
        for i, column in enumerate(data)
        for heading in column.headings
        if statistic_named(heading) and not is_target[i]
    }
    kept_rows = np.flatnonzero(~find_totals(values, row_labels, "line", lines, report))
    values = values[kept_rows]
    numbers = [column.number for column in data]
    is_total = find_totals(values.T, column_labels, "column", numbers, report, is_target)
    data = [column for column, total in zip(data, is_total, strict=True) if not total]
    for column in data:
        _check_cells(column, kept_rows, lines, report.hints)

    report.used = {"line": [lines[i] for i in kept_rows], "column": [c.number for c in data]}
    names = []
    row_numbers = None
    for column in labels:
        cells = [column.cells[i] for i in kept_rows]
        if counts_up(cells) and _DEFAULT_HEADING.fullmatch(column.heading):
            row_numbers = cells
        else:
            names.append(cells)
    return LabelledArray(
        np.ascontiguousarray(values[:, ~is_total]),
        report,
        row_names=_fill_merged(names),
        left_out=tuple((c.heading, [c.cells[i] for i in kept_rows]) for c in labels + skipped),
        row_numbers=row_numbers,
        column_names=[column.heading for column in data] if headers else None,
    )


def _fill_merged(names: list[list[str]]) -> tuple[list[str], ...]:
    """Repeat an outer label, such as a site, that is written only in the first of its rows."""
    if any(len(set(cells)) == len(cells) for cells in names):
        return tuple(names)
    for cells in names[:-1]:
        for i in range(1, len(cells)):
            cells[i] = cells[i] or cells[i - 1]
    return tuple(names)


def _empty_rows(grid: Grid, headers: list[Row], rows: list[Row], report: ParseReport) -> list[Row]:
    """Return the empty lines of y that are gaps: those kept, and those above an unnamed row."""
    hints = report.hints
    taken = {row.line for row in grid.rows} | report.recorded("line")
    has_names = bool(headers and not headers[0].at(0)) or any(map(is_word, rows[0].cells))
    top = max((row.line for row in [*grid.rows, *headers] if row.line < rows[0].line), default=0)
    inner = range(0) if has_names else range(top, rows[-1].line)
    empty = (line for line in range(1, report.sizes["line"] + 1) if line not in taken)
    gaps = [line for line in empty if line in inner or hints.lists("keep-lines", line)]
    for line in gaps:
        report.add("line", line, "empty, and taken as not measured", undo="skip")
    return [Row(line, []) for line in gaps]


def _parse_columns(
    headers: list[Row], rows: list[Row], separator: str, report: ParseReport
) -> tuple[list[_Column], list[_Column]]:
    """Parse every column that is neither skipped nor empty. Return those, and the skipped ones."""
    hints = report.hints
    width = max(len(row.cells) for row in rows)
    report.sizes["column"] = width
    check_size(_BYTES_PER_CELL * width * len(rows))
    texts = list(map(list, itertools.zip_longest(*(row.cells for row in rows), fillvalue="")))
    filled = [i for i, cells in enumerate(texts) if any(cells)]
    columns, skipped = [], []
    for i, cells in enumerate(texts):
        headings = [header.at(i) for header in headers]
        is_gap = hints.allows_empty_rows and not headers and len(filled) > 1 and i < filled[-1]
        is_wanted = any(cells) or any(headings[:1]) or is_gap or hints.lists("keep-columns", i + 1)
        column = _Column(i + 1, headings, cells, np.empty(0))
        if report.skips("column", i + 1):
            skipped.append(column)
        elif is_wanted:
            columns.append(column)
    # Identifiers say nothing about how the numbers are written.
    relevant = [column for column in columns if not ID_HEADING.fullmatch(column.heading)]
    mark = _find_decimal_mark(relevant, rows, separator, report)
    return [column._replace(values=_parse_cells(column.cells, mark)) for column in columns], skipped


def _find_decimal_mark(
    columns: list[_Column], rows: list[Row], separator: str, report: ParseReport
) -> str:
    """Return the mark that a cell such as 0,5 proves. 1,304 proves nothing, and may be refused."""
    usual_mark = "," if separator == ";" else "."
    question = ""
    has_marks = False
    for column in columns:
        if not re.search("[.,]", "".join(column.cells)):
            continue
        # A sheet that marks thousands shows 640 beside 1,304, where decimals would be 640,000.
        is_mixed = None
        for row, cell in zip(rows, column.cells, strict=True):
            if ("." in cell or "," in cell) and is_number(cell):
                marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
                if is_mixed is None:
                    is_mixed = any(re.fullmatch(r"-?\d{3}", other) for other in column.cells)
                has_marks = True
                if not question and (usual_mark not in cell or (is_mixed and separator != ",")):
                    question = f"line {row.line}: {cell!r} could have decimals or thousands"
    if question or (has_marks and separator != "," and "decimal" in report.hints.answers):
        return "," if report.ask("decimal", (",", "."), question) else "."
    return usual_mark


def _parse_cells(cells: list[str], mark: str) -> np.ndarray:
    joined = "\n".join(cells)
    if "_" not in joined and (mark == "." or "." not in joined):
        with contextlib.suppress(ValueError):  # Most columns hold plain numbers, and this is fast.
            plain = cells if mark == "." else joined.replace(",", ".").split("\n")
            return np.fromiter(map(float, plain), float, len(cells))
    numbers = (parse_number(cell, mark) for cell in cells)
    return np.array([np.nan if number is None else number for number in numbers])


def _split_labels(
    columns: list[_Column], is_plain: np.ndarray, report: ParseReport
) -> tuple[list[_Column], list[_Column]]:
    """Return the columns of labels, and those of data."""
    hints = report.hints
    numeric = [column.number for column in columns if not np.isnan(column.values).all()]
    labels: list[_Column] = []
    data: list[_Column] = []
    for column in columns:
        example = ": ".join(filter(None, (column.heading, column.cells[0])))
        is_only_data = not data and [column.number] == numeric[-1:]
        if hints.lists("keep-columns", column.number) or hints.is_target(column.heading):
            data.append(column)
        elif column.number not in numeric and _are_labels(column.cells):
            report.add("column", column.number, "taken as labels, and left out", example)
            labels.append(column)
        elif not is_only_data and _is_index(column, is_plain, labels, bool(data), report):
            report.add("column", column.number, "taken as an index, and left out", example, "keep")
            labels.append(column)
        else:
            data.append(column)
    if not data:
        raise ValueError("no column of numbers is left")
    return labels, data


def _are_labels(cells: list[str]) -> bool:
    words = [cell for cell in set(cells) if cell and not is_missing(cell)]
    n_numbers = sum(is_formatted_number(word) or is_number(word) for word in words)
    return 2 * n_numbers < len(words)


def _is_index(
    column: _Column,
    is_plain: np.ndarray,
    labels: list[_Column],
    follows_data: bool,
    report: ParseReport,
) -> bool:
    """Decide whether a column with numbers in it only names the rows."""
    hints = report.hints
    is_first = not (labels or follows_data)
    has_id_heading = any(map(ID_HEADING.fullmatch, column.headings))
    values = column.values[is_plain].real
    numbers = values[~np.isnan(values)]
    if follows_data and not has_id_heading:
        return False
    if not len(numbers):  # Cells such as 5% are names only if the user says so.
        return is_first and any(column.cells) and report.ask("first-column", ("index", "data"))
    is_unnamed = bool(column.headings) and not column.heading
    if hints.answers.get("first-column") == "data" and not is_unnamed:
        return False
    are_whole = bool((numbers == numbers.round()).all())
    if has_id_heading and (are_whole or (is_first and is_monotonic(numbers))):
        return True
    if follows_data:
        return False
    is_key = are_whole and len(set(column.cells) - {""}) >= len(values)
    texts = {column.cells[i] for i in np.flatnonzero(np.isnan(column.values))}
    n_words = sum(map(is_word, texts))
    is_counter = bool(column.headings and COUNTER_HEADING.fullmatch(column.heading))
    is_mostly_words = are_whole and n_words > len(numbers)
    if (is_unnamed and (is_first or are_whole)) or (is_key and is_counter) or is_mostly_words:
        return True

    has_axis_heading = bool(_AXIS_HEADING.fullmatch(column.heading))
    is_sorted = len(numbers) > 3 and is_monotonic(numbers)
    is_count = is_sorted and are_whole and (np.diff(numbers) == 1).all()
    if is_count and labels and column.heading in ("X", "X.1"):  # R renames a saved index.
        return True
    # A year that repeats beside a site that repeats names the rows together with it.
    keys = list(zip(column.cells, *(label.cells for label in labels), strict=True))
    is_panel = are_whole and len({key[1:] for key in keys}) < len(set(keys)) == len(keys)
    is_axis = (len(numbers) > 2 and is_monotonic(numbers)) or (bool(labels) and is_panel)
    is_doubtful = (
        is_count
        or (is_axis and has_axis_heading)
        or (abs(numbers).max() > _MAX_EXACT_INTEGER and all(map(str.isdigit, column.cells)))
    )
    if is_first:
        is_possible = are_whole or is_sorted or n_words > 0 or "first-column" in hints.forced
    else:  # The first column of numbers may follow columns of words, as a plot follows a site.
        follows_words = all(np.isnan(label.values).all() for label in labels)
        is_possible = follows_words and is_key and not is_number(column.heading)
    start = ", ".join(column.cells[:2])
    question = f"column {column.number} runs {start}, ... and could be an index or data"
    if (is_doubtful or is_possible) and report.ask(
        "first-column", ("index", "data"), question if is_doubtful else ""
    ):
        return True
    if is_first and is_word(column.heading) and (is_sorted or (is_key and len(numbers) > 3)):
        report.add("column", column.number, "taken as data, and not as an index", column.heading)
    return False


def _check_cells(column: _Column, kept: np.ndarray, lines: list[int], hints: TextHints) -> None:
    """Raise for the first cell of a column of data that is not a number or an allowed gap."""
    holds_y = hints.is_target(column.heading) if hints.targets else hints.array_name == "y"
    is_unused = bool(hints.targets) and hints.array_name == "y" and not holds_y
    for i in kept[np.isnan(column.values[kept])]:
        cell = column.cells[i]
        is_gap = not cell or is_missing(cell)
        is_written_nan = "nan" in cell.lower() and is_number(cell)
        if is_unused or is_written_nan or (is_gap and holds_y and hints.allow_missing):
            continue
        cause = f"{quote(cell)} is not a number" if cell else "the cell is empty"
        flags = [hints.flag("skip-lines", lines[i]), hints.flag("skip-columns", column.number)]
        if is_gap and holds_y:
            flags = ["--missing if it was not measured"]
        elif is_number(cell):
            cause += " with the decimal mark that other cells use"
        elif is_formatted_number(cell):
            cause += ", as it has a unit or other signs"
            if column.number == 1:
                flags = [f"{hints.flag('first-column', 'index')} if it names the rows", *flags]
        elif not is_gap and i == 0 and not column.headings:
            flags.append(hints.flag("first-row", "header"))
        elif not is_gap and column.number == 1:
            flags.insert(0, hints.flag("first-column", "index"))
        place = f"line {lines[i]}, column {column.number}"
        raise ValueError(f"{place}: {cause}; correct it, or pass {' or '.join(flags)}")
