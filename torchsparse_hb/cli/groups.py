"""Reading a group label for each column of A. Labels in text or in a sheet may be words."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..io.arrays import read_text_cells
from ..io.cells import NOTE, Row, columns_of, counts_up, is_number, name_pattern, normalize_name
from ..io.columns import LabelledArray
from ..io.lines import NumberedLines
from ..io.report import ParseReport
from ..io.separators import split_line
from ..io.workbook import Grid
from .file_flags import Arguments, hints_for
from .inputs import read_dense
from .names import match_names

_MAX_GUESSED_TITLES = 3  # So many first rows may be dropped just to make the count fit.
_GROUP_HEADING = re.compile(r"(?i)\D*(group|label|block|class|cluster|category)\D*")


class _LabelTable(NamedTuple):
    """A table with one row for each label. It is transposed if they run across the file."""

    rows: list[Row]
    column_numbers: list[int]
    row_axis: str  # This is "line" or "column", whichever a row is in the file.
    column_axis: str


def read_labels(arguments: Arguments, A: LabelledArray) -> np.ndarray:
    path = arguments["groups"]
    n = A.values.shape[1]
    grid = read_text_cells(path, n, hints_for(arguments, "groups"), _split_words)
    if grid is None:
        labels = read_dense(arguments, "groups").numpy().ravel()
        if len(labels) != n:
            raise ValueError(f"{path} has {len(labels)} labels, but A has {n} columns")
        return labels
    arguments["reports"]["groups"] = grid.report
    try:
        return _labels_in_grid(grid, n, A.column_names)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None


def _split_words(lines: NumberedLines) -> list[Row]:
    """Split a file that may hold no numbers, by the separator that is on the most lines."""
    texts = [re.sub(r'"[^"]*"', "x", text) for _, text in lines if not re.match(r"\s*[#%] ", text)]
    counts = {separator: sum(separator in text for text in texts) for separator in ";\t|,"}
    separator = max(counts, key=counts.__getitem__)
    if not counts[separator] or 2 * counts[separator] < len(texts):
        # A space is part of a label, unless the labels are on one line or follow distinct names.
        words = [text.split() for text in texts[1:]]
        are_named = len({pair[0] for pair in words if len(pair) == 2}) == len(words)
        separator = " " if len(texts) <= 2 or are_named else ""
    return [Row(number, split_line(text, separator)) for number, text in lines]


def _labels_in_grid(grid: Grid, n: int, names_in_A: list[str] | None) -> np.ndarray:
    report = grid.report
    table = _orient(grid, n)
    headings, rows = _drop_titles_and_notes(table.rows, n, table.row_axis, report)
    # The report is printed even after an error, and would call these empty if they were not set.
    report.used[table.row_axis] = [row.line for row in rows]
    report.used[table.column_axis] = table.column_numbers
    if len(rows) != n:
        raise ValueError(f"has {len(rows)} labels, but A has {n} columns")
    columns = columns_of(rows)
    index, *rivals = _label_column_candidates(table, headings, columns, report)
    chosen = table.column_numbers[index]
    if rivals:
        flag = report.hints.format_flag(f"keep-{table.column_axis}s", chosen)
        raise ValueError(f"has several columns that could be the groups; choose one, as by {flag}")
    report.used[table.column_axis] = [chosen]
    for number in table.column_numbers:
        if number != chosen:
            reason = f"not the groups, which are in {table.column_axis} {chosen}"
            report.add(table.column_axis, number, reason, undo="keep")

    labels = columns.pop(index)
    if "" in labels:
        raise ValueError(f"has no label in {table.row_axis} {rows[labels.index('')].line}")
    if order := _order_of_labels(columns, names_in_A, report):
        labels = [labels[i] for i in order]
        report.remarks.append("its labels are put in the order of the columns of A")
    normalized = list(map(_normalize_label, labels))
    if len(set(normalized)) < len(set(labels)):
        report.remarks.append("labels that differ only in case, or as 1 and 1.0 do, are one group")
    return np.array(normalized)


def _label_column_candidates(
    table: _LabelTable, headings: list[str], columns: list[list[str]], report: ParseReport
) -> list[int]:
    """Return the columns with the best claim to hold the labels, or else the last column."""
    numbers = table.column_numbers
    kept = [i for i, number in enumerate(numbers) if report.hints.keeps(table.column_axis, number)]
    named = [i for i, heading in enumerate(headings) if _GROUP_HEADING.fullmatch(heading)]
    repeating = [i for i, cells in enumerate(columns) if len(set(cells)) < len(cells)]
    # A constant column is a candidate only if no other one repeats.
    repeating = [i for i in repeating if len(set(columns[i])) > 1] or repeating
    named_and_repeating = [i for i in named if i in repeating]
    return kept or named_and_repeating or repeating or named or [-1]


def _normalize_label(label: str) -> str:
    # A number stays text, since 1.1 and 1.10 may well be two sections.
    return re.sub(r"\.0+$", "", label) if is_number(label) else normalize_name(label)


def _orient(grid: Grid, n: int) -> _LabelTable:
    """Drop comments and near-empty columns, and transpose if only the width can hold n labels."""
    report = grid.report
    report.sizes["column"] = max(grid.column_numbers, default=0)
    rows = _drop_comments([row for row in grid.rows if any(row.cells)], report)
    width = len(grid.column_numbers)
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    columns = {
        number: cells
        for number, cells in zip(grid.column_numbers, columns_of(rows), strict=False)
        if not report.record_if_skipped("column", number) and any(cells)
    }
    row_numbers = [row.line for row in rows]
    row_axis, column_axis = "line", "column"
    if len(rows) < n <= len(columns):
        row_axis, column_axis = column_axis, row_axis
        row_numbers, columns = list(columns), _transpose(columns, row_numbers)
    for number, cells in list(columns.items()):
        if 2 * sum(map(bool, cells)) <= len(cells):
            report.add(column_axis, number, "mostly empty, and taken as a title or note")
            del columns[number]
    transposed = _transpose(columns, row_numbers)
    rows = [Row(number, cells) for number, cells in transposed.items() if any(cells)]
    return _LabelTable(rows, list(columns), row_axis, column_axis)


def _transpose(columns: dict[int, list[str]], row_numbers: list[int]) -> dict[int, list[str]]:
    return {
        number: [cells[i] for cells in columns.values()] for i, number in enumerate(row_numbers)
    }


def _drop_comments(rows: list[Row], report: ParseReport) -> list[Row]:
    """Drop the rows that begin with # or %, except for labels such as the colour #ff0000."""
    # Unlike most comments, such a label has no space after its mark.
    patterns = Counter(name_pattern(r.cells[0]) for r in rows if re.match(r"[#%]\w", r.cells[0]))
    most_are_marked = 2 * patterns.total() > len(rows)
    kept: list[Row] = []
    for row in rows:
        if row.has_comment_mark and not report.hints.keeps("line", row.line):
            n_alike = patterns[name_pattern(row.cells[0])]
            is_like_other_labels = n_alike > 1 or (n_alike == 1 and most_are_marked)
            fills_row = kept and len(kept[-1].cells) == sum(map(bool, row.cells)) > 1
            if not (is_like_other_labels or fills_row):
                report.add("line", row.line, "taken as a comment", row.text, "keep")
                continue
            report.add("line", row.line, "taken as data, and not as a comment", undo="skip")
        kept.append(row)
    return kept


def _drop_titles_and_notes(
    rows: list[Row], n: int, axis: str, report: ParseReport
) -> tuple[list[str], list[Row]]:
    """Return the headings, and the rows of labels under them."""
    hints = report.hints
    patterns = Counter(name_pattern(row.cells[-1]) for row in rows)
    middle = rows[1:-1]
    max_spaces = max((row.text.count(" ") for row in middle), default=np.inf)
    labels_look_like_notes = 2 * sum(bool(NOTE.match(row.text)) for row in middle) > len(middle)

    def is_prose(row: Row) -> bool:
        """Return whether a row lacks its last cell, or is a note or sentence unlike the others."""
        is_note = bool(NOTE.match(row.text)) and not labels_look_like_notes
        if len(row.cells) > 1:
            return not row.cells[-1] or (is_note and ":" in row.cells[0])
        is_sentence = row.text.count(" ") > max_spaces + 1
        return patterns[name_pattern(row.text)] == 1 and (is_note or is_sentence)

    def may_drop(index: int) -> bool:
        return len(rows) > 1 and not hints.keeps(axis, rows[index].line)

    while may_drop(-1) and is_prose(rows[-1]):
        note = rows.pop()
        report.add(axis, note.line, "taken as a note", note.text, "keep")

    headings: list[str] = []
    while may_drop(0) and (hints.first_row != "data" or len(rows) > n):
        row = rows[0]
        label = row.cells[-1]
        could_be_header = (
            patterns[name_pattern(label)] == 1
            or (label == "0" and len(rows) <= n + 1)  # This is how pandas heads a series.
            or (hints.first_row == "header" and len(rows) == n + 1)
        )
        if is_prose(row) or _is_clear_header(row, rows[1:]):
            reason = "taken as a title or header"
        elif could_be_header and n < len(rows) <= n + _MAX_GUESSED_TITLES:
            reason = "taken as a title or header, to fit the columns of A"
        else:
            if could_be_header and not headings:
                report.add(axis, row.line, "a label, but could be a header", label, "skip")
            break
        report.add(axis, row.line, reason, row.text, "keep")
        headings = rows.pop(0).cells
    return headings, rows


def _is_clear_header(row: Row, below: list[Row]) -> bool:
    """Return whether a row is a header whatever the number of labels is."""
    columns = columns_of(below)
    has_word_above_numbers = any(
        not is_number(heading) and all(map(is_number, cells))
        for heading, cells in zip(row.cells, columns, strict=True)
    )
    has_empty_corner = not row.cells[0] and all(columns[0])
    is_group_heading = _GROUP_HEADING.fullmatch
    says_group = is_group_heading(row.cells[-1]) and not any(map(is_group_heading, columns[-1]))
    return bool(has_word_above_numbers or has_empty_corner or says_group)


def _order_of_labels(
    keys: list[list[str]], names_in_A: list[str] | None, report: ParseReport
) -> list[int] | None:
    """Match the file's other columns, `keys`, with the names of A's columns, or else their numbers.

    Return None if the labels stay in the order of the file.
    """
    indices = [key for key in keys if counts_up(sorted(key, key=lambda cell: (len(cell), cell)))]
    # An index counts as names too if A's columns are named by the same numbers.
    names = tuple(key for key in keys if key not in indices or set(key) == set(names_in_A or ()))
    has_index_as_names = any(key in indices for key in names)
    match = match_names((names_in_A or [],), names, is_requested=has_index_as_names)
    if match.conflict:
        raise ValueError(f"names its columns otherwise than A does: {match.conflict}")
    if match.agrees:
        return match.order
    if indices and not counts_up(indices[0]):
        return np.argsort(list(map(int, indices[0]))).tolist()
    warning = "A has no names for its columns" if names and not names_in_A else match.warning
    if warning:
        report.remarks.append(f"{warning}, so its labels are taken in order")
    return None
