"""Separating the data columns of a table from its names, identifiers and empty margins."""

import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .body import Body
from .cells import TextHints, is_label, is_missing, is_number, parse_number, quote
from .identifiers import ID_HEADING, ColumnKind, classify_numeric_column, is_index_heading
from .layout import Layout
from .report import ParseReport
from .totals import drop_totals

_DATA_KINDS = (ColumnKind.DATA, ColumnKind.SUSPECT_DATA)
_REASON_AND_UNDO = {
    ColumnKind.NAMES: ("taken as names, and left out", ""),
    ColumnKind.INDEX: ("taken as an index or dates, and left out", "keep"),
    ColumnKind.INDEX_BY_FLAG: ("taken as an index by --first-column, and left out", ""),
    ColumnKind.SUSPECT_DATA: ("taken as data, but could be an index as by --first-column", "skip"),
}


class LabelledArray(NamedTuple):
    """An array, with its parse report and the names that its file gave to its rows and columns."""

    values: Any
    account: ParseReport
    row_names: tuple[list[str], ...] = ()  # There is one list for each column of names.
    column_names: list[str] | None = None
    possible_header: list[str] | None = None  # This is the first row, if it may yet be a header.
    separator_lines: list[int] | None = None  # See `Layout`.
    used_index_flag: bool = False  # --first-column made one of the columns an index.


def extract_data(layout: Layout, body: Body, report: ParseReport) -> LabelledArray:
    """Return the numbers that are data, and record totals and all other columns in the report."""
    header = layout.header
    numeric = np.flatnonzero(~np.isnan(body.values[:50]).all(0)).tolist()
    summable = [i for i in numeric if not (header and header[i] and is_index_heading(header[i]))]
    body = drop_totals(body, summable, report)

    kinds = _classify_columns(layout, body, max(numeric, default=0), report)
    data = [i for i, kind in kinds.items() if kind in _DATA_KINDS]
    if not data:
        raise ValueError(f"line {body.lines[0]}: the file holds no numbers")
    _check_cells(layout, body, data, report.hints)
    report.sizes["column"] = layout.column_numbers[-1]
    report.used = {"line": body.lines, "column": np.array(layout.column_numbers)[data]}

    first_row = next(row for row in layout.rows if row.line == body.lines[0])
    has_real_header = header is not None and len(header) > 1  # A lone word may be only a title.
    may_be_header = (
        not has_real_header
        and len(body.lines) > 1
        and not report.hints.keeps("line", first_row.line)
    )
    return LabelledArray(
        body.values if len(data) == len(layout.column_numbers) else body.values[:, data],
        report,
        row_names=tuple(body.column_cells(i) for i in kinds if kinds[i] not in _DATA_KINDS),
        column_names=[header[i] for i in data] if header else None,
        possible_header=[first_row.cells[i] for i in data] if may_be_header else None,
        separator_lines=layout.separator_lines,
        used_index_flag=ColumnKind.INDEX_BY_FLAG in kinds.values(),
    )


def _classify_columns(
    layout: Layout, body: Body, last_numeric: int, report: ParseReport
) -> dict[int, ColumnKind]:
    """Classify each column that is neither skipped nor an empty margin, from left to right."""
    hints = report.hints
    kinds: dict[int, ColumnKind] = {}
    follows_data = False
    for i, number in enumerate(layout.column_numbers):
        heading = layout.header[i] if layout.header else None
        texts = set(body.column_cells(i)) if i in body.text_columns else set()
        is_empty = texts == {""}
        # In a table of one row, a word or a gap among the numbers is an error in the data.
        interrupts_row = len(body.lines) == 1 and follows_data and (any(texts) or i < last_numeric)
        is_margin = is_empty and not heading and (hints.allow_missing or not interrupts_row)
        if report.record_if_skipped("column", number) or is_margin:
            continue

        is_first = not kinds
        is_flagged_index = is_first and hints.first_column in ("index", "always")
        is_last_chance_for_data = not follows_data and i >= last_numeric
        if hints.keeps("column", number) or (interrupts_row and texts):
            kind = ColumnKind.DATA
        elif _are_names(texts, heading, is_flagged_index):
            kind = ColumnKind.NAMES
        elif is_empty or is_last_chance_for_data or hints.is_target(heading or ""):
            kind = ColumnKind.DATA
        else:
            kind = classify_numeric_column(
                body.values[:, i:],
                partial(body.column_cells, i),
                heading,
                hints.first_column,
                is_first=is_first,
                follows_data=follows_data,
            )

        if kind is ColumnKind.AMBIGUOUS:
            start = ", ".join(body.column_cells(i)[:2])
            raise ValueError(
                f"line {body.lines[0]}: the first column runs {start}, ... and could be an index "
                "or data; pass --first-column index or --first-column data"
            )
        if kind is not ColumnKind.DATA:
            reason, undo = _REASON_AND_UNDO[kind]
            example = ": ".join(filter(None, (heading, layout.rows[0].cells[i])))
            report.add("column", number, reason, example, undo)
            if is_first and hints.first_column == "data":
                remark = f"--first-column data is not for this file, as column {number} shows"
                report.remarks.append(remark)
        kinds[i] = kind
        follows_data = follows_data or kind in _DATA_KINDS
    return kinds


def _are_names(texts: set[str], heading: str | None, is_flagged_index: bool) -> bool:
    """Return whether the cells of a column are names.

    Words mixed with numbers are an error in the data, unless a flag or the heading marks an index.
    """
    texts = {text for text in texts if text and not is_missing(text)}
    has_index_heading = heading == "" or ID_HEADING.fullmatch(heading or "")
    if is_flagged_index or (has_index_heading and not any(map(_has_decimals, texts))):
        return not all(map(is_number, texts))
    return any(map(is_label, texts)) and not any(map(is_number, texts))


def _has_decimals(cell: str) -> bool:
    return bool(re.search(r"\d[.,]\d", cell))


def _check_cells(layout: Layout, body: Body, data: list[int], hints: TextHints) -> None:
    """Raise for the first cell in the `data` columns that is not a number or an allowed gap."""
    suspects = sorted(body.text_columns.intersection(data))
    mark = body.decimal_mark
    for row, suspect in np.argwhere(np.isnan(body.values[:, suspects])):
        i = suspects[suspect]
        cell = body.column_cells(i)[row]
        is_gap = not cell or is_missing(cell)
        is_written_nan = parse_number(cell, mark) is not None
        if is_written_nan or (is_gap and hints.allow_missing):
            continue
        number = layout.column_numbers[i]
        heading = layout.header[i] if layout.header else ""
        cause = f"{quote(cell)} is not a number" if cell else "the cell is empty"
        if layout.header and not any(body.column_cells(i)):
            # Dropping a named column unasked would renumber the entries of x.
            flag = hints.format_flag("skip-columns", number)
            cause += f", like all under {quote(heading)}; fill them, or pass {flag}"
        elif is_gap and (hints.length or hints.is_target(heading)):
            cause += "; if it is a measurement that is missing, pass --missing"
        elif is_number(cell):
            cause += f" with {mark!r} as the decimal mark, which other cells use"
        elif cell and i == 0 and len(data) > 1:
            cause += "; if the column holds names, pass --first-column index"
        raise ValueError(f"line {body.lines[row]}, column {number}: {cause}")
