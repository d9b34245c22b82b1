"""Reading a group label for each column of A. Labels in text or in a sheet may be words."""

import re

import numpy as np

from ..io.arrays import naming_file, read_grid
from ..io.cells import Row, counts_up, is_missing, is_number, name_pattern, normalize_name, quote
from ..io.columns import LabelledArray
from ..io.grid import is_note, split_comments
from ..io.report import ParseReport
from .file_flags import Arguments, hints_for
from .inputs import read_dense
from .names import match_names

_GROUP_HEADING = re.compile(
    r"(?i)(.*[\W_])?(group|label|block|class|cluster|category|kind|type)s?([\W_]\D*)?"
)


def read_labels(arguments: Arguments, A: LabelledArray) -> np.ndarray:
    path = arguments["groups"]
    n = A.values.shape[1]
    report = ParseReport(hints_for(arguments, "groups"))
    with naming_file(path):
        if (grid := read_grid(path, None, report, min_cells=n)) is not None:
            arguments["reports"]["groups"] = report
            return _labels_in_table(grid.rows, n, A.column_names or [], report)
    labels = read_dense(arguments, "groups").numpy().ravel()
    if len(labels) != n:
        raise ValueError(f"{path} has {len(labels)} labels, but A has {n} columns")
    if np.isnan(labels).any():
        raise ValueError(f"{path}: label {np.isnan(labels).argmax() + 1} is NaN")
    return labels


def _labels_in_table(rows: list[Row], n: int, names: list[str], report: ParseReport) -> np.ndarray:
    hints = report.hints
    rows, numbers, (axis, across) = _one_row_per_label(rows, report)
    headings = [""] * len(numbers)
    if len(rows) > 1 and (count := _count_header_rows(rows, names, axis, report)):
        for row in rows[:count]:
            report.add(axis, row.line, "taken as a title or header", row.text, "keep")
        headings, rows = rows[count - 1].cells, rows[count:]
    if len(rows) != n:
        raise ValueError(
            f"it has {len(rows)} labels, but A has {n} columns; if the first is taken wrongly, "
            "pass --first-row groups=header or groups=data"
        )

    columns = {number: [row.cells[i] for row in rows] for i, number in enumerate(numbers)}
    kept = [number for number in numbers if hints.lists(f"keep-{across}s", number)]
    repeating = [number for number in numbers if 1 < len(set(columns[number])) < n]
    headed = [
        i for i, text in zip(numbers, headings, strict=True) if _GROUP_HEADING.fullmatch(text)
    ]
    both = [number for number in headed if number in repeating]
    chosen, *rivals = kept or both or repeating or headed or numbers[-1:]
    if rivals:
        flag = hints.flag(f"keep-{across}s", chosen)
        raise ValueError(f"several {across}s could be the groups; choose one, as by {flag}")
    labels = columns.pop(chosen)
    report.used = {axis: [row.line for row in rows], across: [chosen]}
    for number in columns:
        report.add(across, number, f"not the groups, which are in {across} {chosen}", undo="keep")
    for row, label in zip(rows, labels, strict=True):
        if not label or is_missing(label):
            raise ValueError(f"{axis} {row.line}: the label is missing; give each column a group")

    keys = {number: cells for number, cells in columns.items() if len(set(cells)) == n}
    try:
        order = _order_of_labels(list(keys.values()), names)
    except ValueError as error:
        flag = hints.flag(f"skip-{across}s", ",".join(map(str, keys)))
        raise ValueError(f"it does not name the columns of A: {error}; or pass {flag}") from None
    if order != sorted(order):
        labels = [labels[i] for i in order]
        report.remarks.append("its labels are put in the order of the columns of A")
    return np.array([normalize_name(label.removesuffix(".")) for label in labels])


def _one_row_per_label(
    rows: list[Row], report: ParseReport
) -> tuple[list[Row], list[int], tuple[str, str]]:
    """Return a rectangle without comments, titles and notes, transposed if it is wider than long.

    With it come the numbers of its columns, and what its rows and its columns are in the file.
    """
    hints = report.hints
    rows, comments = split_comments(rows, lambda row: not re.search(r"\s", row.cells[0]), report)
    for row in comments:
        report.add("line", row.line, "taken as a comment", row.text, "keep")
    is_table = 2 * sum(len(row.filled) > 1 for row in rows) >= len(rows)
    are_notes = 2 * sum(map(is_note, rows)) < len(rows)
    for end in (0, -1):
        while len(rows) > 1 and not hints.lists("keep-lines", (row := rows[end]).line):
            is_alone = is_table and len(row.filled) == 1 and row.cells[0]
            if not (is_alone or (are_notes and is_note(row))):
                break
            report.add("line", rows.pop(end).line, "taken as a title or note", row.text, "keep")
    report.sizes["column"] = width = max((row.width for row in rows), default=0)
    numbers = [i for i in range(1, width + 1) if not report.skips("column", i)]
    numbers = [i for i in numbers if any(row.at(i - 1) for row in rows)]
    if len(numbers) > len(rows):
        transposed = [Row(i, [row.at(i - 1) for row in rows]) for i in numbers]
        return transposed, [row.line for row in rows], ("column", "line")
    rows = [Row(row.line, [row.at(i - 1) for i in numbers]) for row in rows]
    return rows, numbers, ("line", "column")


def _count_header_rows(rows: list[Row], names: list[str], axis: str, report: ParseReport) -> int:
    """Return how many first rows are not labels. How many labels A needs plays no part."""
    first, *below = rows
    if report.hints.lists(f"keep-{axis}s", first.line) or is_missing(first.cells[-1]):
        return 0
    if "first-row" in report.hints.forced or report.hints.answers.get("first-row") == "data":
        return report.ask("first-row", ("header", "data"))
    headed = [i for i, row in enumerate(rows) if any(map(_GROUP_HEADING.fullmatch, row.cells))]
    if len(headed) == 1 and headed[0] < min(3, len(below)):  # Titles may stand above it.
        return headed[0] + 1
    known = set(map(normalize_name, names))
    for i, heading in enumerate(first.cells):
        cells = [row.cells[i] for row in below]
        if set(map(normalize_name, cells)) <= known:
            return normalize_name(heading) not in known
        has_digits = [any(map(str.isdigit, cell)) for cell in (heading, *cells)]
        if (all(has_digits[1:]) and not has_digits[0]) or (i == 0 and not heading and all(cells)):
            return 1
    # A label that occurs again, or is written as the others are, is not a header.
    patterns = [name_pattern(row.cells[-1]) for row in rows]
    is_doubtful = patterns[0] not in patterns[1:] and not any(map(is_number, first.cells))
    question = f"{axis} {first.line}: {quote(first.text)} could be a header or a label"
    if is_doubtful or first.cells == ["0"]:  # pandas writes 0 above an unnamed column.
        return report.ask("first-row", ("header", "data"), question if is_doubtful else "")
    return 0


def _order_of_labels(keys: list[list[str]], names: list[str]) -> list[int]:
    """Match the file's other columns with the names of A's columns, or else with their numbers."""
    indices = [key for key in keys if counts_up(sorted(key, key=lambda cell: (len(cell), cell)))]
    words = [key for key in keys if key not in indices or set(key) == set(names)]
    has_names = not counts_up(names) or any(key in indices for key in words)
    if has_names and (order := match_names([names], words)):
        return order
    return np.argsort(list(map(int, indices[0]))).tolist() if indices else []
