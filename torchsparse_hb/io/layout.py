"""Separating the rows of data from the titles, header, units, comments and notes around them."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from .cells import (
    COUNTER_HEADING,
    ID_HEADING,
    Row,
    TextHints,
    counts_up,
    is_formatted_number,
    is_number,
    is_value,
    is_whole,
    is_word,
    name_pattern,
    parse_number,
)
from .grid import Grid, is_marked, is_note, split_comments
from .report import ParseReport

_SAMPLED_ROWS = 30
_BELOW_LIMIT = re.compile(r"[nN]\.[dDaA]\.?|ND|(?i:bdl|<\s*lo[dq])")


class Layout(NamedTuple):
    headers: list[Row]  # The first is the header, and any others are units. There may be none.
    rows: list[Row]


class _Shape:
    """What most rows of data look like. A row's values are its cells where they have numbers."""

    def __init__(self, rows: list[Row]) -> None:
        rows = [row for row in rows if any(map(is_number, row.cells))]
        if not rows:
            raise ValueError("the file holds no numbers")
        rows = [row for row in rows if not is_marked(row)] or rows
        sample = rows[:: len(rows) // _SAMPLED_ROWS + 1][::-1]  # A later row wins a tie.
        patterns = [tuple(i for i, c in enumerate(row.cells) if is_number(c)) for row in sample]
        counts = Counter(patterns)
        self.columns = max(counts, key=lambda columns: counts[columns] * len(columns))
        alike = [row for row, own in zip(sample, patterns, strict=True) if own == self.columns]
        self.typical = alike[(len(alike) - 1) // 2]
        self.n_filled = len(self.typical.filled)
        names = {row.cells[0] for row in alike if row.cells[0].isdigit()}
        self.has_index = len(names) == len(alike) and self.typical.width > 1

    def values(self, row: Row) -> list[str]:
        return [row.at(i) for i in self.columns]

    def is_faulty_number(self, cell: str) -> bool:
        """Return whether a cell such as 12 %, n.d. or, in one column, 1.2.3 stands for a value."""
        is_mistyped = len(self.columns) == 1 and re.fullmatch(r"-?\d+[.,][\d.,]+", cell)
        return bool(is_mistyped or _BELOW_LIMIT.fullmatch(cell)) or is_formatted_number(cell)

    def is_complete(self, row: Row) -> bool:
        return all(map(is_value, self.values(row))) and not is_note(row)

    def is_text(self, row: Row) -> bool:
        """Return whether a row is a title or note. One such as "Year, 2024" may hold a number."""
        if not any(map(is_value, map(row.at, self.columns))):
            return not any(map(self.is_faulty_number, self.values(row)))
        n_filled = len(row.cells) - row.cells.count("")
        if n_filled <= 2 and is_note(row) and not is_note(self.typical):
            return True
        if n_filled == self.n_filled or not is_word(row.filled[0]):
            return False
        values = self.values(row)
        return any(map(is_word, values)) and 2 * sum(map(is_value, values)) <= len(values)

    def is_only_name(self, row: Row) -> bool:
        has_name = any(cell and self.typical.at(i) for i, cell in enumerate(row.cells))
        return has_name and not any(map(row.at, self.columns)) and not is_note(row)

    def is_sample(self, row: Row) -> bool:
        """Return whether a row is full and is named like the data, whatever its cells hold."""
        name = self.typical.cells[0]
        is_alike = is_word(name) and name_pattern(row.at(0)) == name_pattern(name)
        return is_alike and row.at(0) not in ("", name) and all(self.values(row))

    def is_units(self, row: Row) -> bool:
        """Return whether a row holds words, and no number but the 1 of a dimensionless column."""
        values = self.values(row)
        others = [cell for cell in values if cell not in ("", "1")]
        has_value = any(is_value(cell) or self.is_faulty_number(cell) for cell in others)
        # pandas gives the name of a pivot table's index a row of its own.
        is_index_name = len(values) > 1 and not any(values)
        return bool(others or is_index_name) and not (has_value or self.is_sample(row))


def find_layout(grid: Grid, report: ParseReport) -> Layout:
    """Find the header and the data, and record every other row in the report."""
    hints = report.hints
    shape = _Shape(grid.rows)
    has_names = shape.columns[0] > 0
    rows, comments = split_comments(grid.rows, lambda r: has_names and shape.is_complete(r), report)

    def is_kept(row: Row) -> bool:
        is_gap = hints.allows_empty_rows and shape.is_only_name(row)
        return is_gap or hints.lists("keep-lines", row.line)

    data = [row for row in rows if hints.lists("keep-lines", row.line) or not shape.is_text(row)]
    if not data:
        raise ValueError("the file holds no numbers outside its comments and notes")
    # A setting such as "Gain, 3" may stand above the header of two columns.
    full = (row for row in data if all(shape.values(row)))
    top = next((r for r in full if len(r.filled) > 2 or is_value(shape.values(r)[0])), data[0])
    candidates = [row for row in rows if row.line <= top.line]
    candidates += [_uncommented(row, grid.separator) for row in comments if row.line < top.line]
    header = _find_header(sorted(candidates), comments, shape, grid.separator, hints)
    # A single cell is a title if the table is wider, or if it is a phrase that names no target.
    may_be_title = header is None or (
        header.width == 1
        and (shape.typical.width > 1 or (header.text.count(" ") > 1 and not hints.targets))
    )
    may_be_header = may_be_title and len(data) > 1 and not is_kept(data[0])
    if may_be_header and _is_numeric_header(data[0], data[1:], shape, report):
        header = data[0]
        report.obeyed.add("first-row")

    # Under a header, all that is not units is data, so that a faulty first row is an error.
    if header is None:
        first = next(row for row in rows if is_kept(row) or row is data[0])
    else:
        below = (row for row in rows if row.line > header.line)
        first = next((row for row in below if is_kept(row) or not shape.is_units(row)), data[-1])
    last = next(
        row for row in reversed(rows) if is_kept(row) or row is data[-1] or shape.is_sample(row)
    )
    headers = [_aligned(header, shape, grid.separator)] if header else []
    for row in comments:
        if not (header and row.line == header.line):
            report.add("line", row.line, "taken as a comment", row.text)
    for row in rows:
        if row.line > last.line:
            report.add("line", row.line, "taken as a note", row.text)
        elif row.line < (header or first).line:
            report.add("line", row.line, "taken as a title", row.text)
        elif header and header.line < row.line < first.line:
            report.add("line", row.line, "taken as units", row.text)
            headers.append(row)
    if header:
        undo = "" if any(map(is_word, shape.values(header))) else "keep"
        report.add("line", header.line, "taken as the header", header.text, undo)
    rows = [row for row in rows if first.line <= row.line <= last.line]
    _check_widths(rows, shape, report)
    return Layout(headers, rows)


def _find_header(
    rows: list[Row], comments: list[Row], shape: _Shape, separator: str, hints: TextHints
) -> Row | None:
    """Return the row that names the targets, or else the one that best names the columns."""
    comment_lines = {row.line for row in comments}
    best, best_rank = None, (False, False, False, 0)
    for row in rows:
        if hints.lists("keep-lines", row.line):
            break
        is_comment = row.line in comment_lines
        aligned = _with_corner(row, shape)
        is_named = [is_word(c) and not shape.is_faulty_number(c) for c in shape.values(aligned)]
        # The last column breaks a tie, since an index has no name and a title no second cell.
        names_most = 2 * sum(is_named) + is_named[-1] > len(is_named) and not is_note(row)
        fits = aligned.width == shape.typical.width
        # Prose has spaces and commas too, so it is a header only if it has a word for each column.
        may_be_prose = is_comment or separator == " " or row.width <= shape.columns[-1]
        has_target = any(map(hints.is_target, row.cells))
        if has_target or (names_most and (fits or not may_be_prose)):
            rank = (has_target, fits, not is_comment, sum(is_named))
            # Of two equals the second is units, unless the first stands apart or is a single cell.
            follows_title = best and (best.line + 1 < row.line or len(best.filled) == 1)
            if rank > best_rank or (rank == best_rank and follows_title and shape.is_text(row)):
                best, best_rank = row, rank
    return best


def _uncommented(row: Row, separator: str) -> Row:
    """Return the row without the mark that numpy.savetxt writes before a header."""
    first, *rest = row.cells
    if separator == " " and not first.strip("#%"):
        return Row(row.line, rest)
    return Row(row.line, [first.lstrip("# ") or first, *rest])


def _with_corner(header: Row, shape: _Shape) -> Row:
    """Add an empty first heading to a header that is one short, as R writes it over row names."""
    name = shape.typical.cells[0]
    is_one_short = len(header.filled) == len(header.cells) == len(shape.typical.cells) - 1
    is_over_names = is_word(name) or shape.has_index
    if is_one_short and is_over_names and shape.typical.cells[-1]:
        return Row(header.line, ["", *header.cells])
    return header


def _aligned(header: Row, shape: _Shape, separator: str) -> Row:
    """Return the header with each name above its column, or raise if that cannot be known."""
    header = _with_corner(header, shape)
    width = shape.typical.width
    if len(header.cells) <= shape.columns[-1] or (separator == " " and header.width != width):
        raise ValueError(
            f"line {header.line} has {header.width} names for {width} columns; "
            "give each column one, in quotes if it holds a space"
        )
    return header


def _is_numeric_header(row: Row, below: list[Row], shape: _Shape, report: ParseReport) -> bool:
    """Decide whether a first row of numbers, such as years or wavelengths, names the columns."""
    choices = ("header", "data")
    if "first-row" in report.hints.forced or report.hints.answers.get("first-row") == "data":
        return report.ask("first-row", choices)
    columns = [i for i in shape.columns if is_number(row.at(i))]
    names = [row.cells[i] for i in columns]
    is_ordered = is_monotonic(np.array(list(map(_rough_value, names))))

    corner_column = shape.typical.cells.index(shape.typical.filled[0])
    corner, name = row.at(corner_column), shape.typical.cells[corner_column]
    is_over_names = is_word(name) or (is_whole(name) and is_ordered)
    if is_over_names and _heads_names(corner) and not _heads_names(name):
        return True
    if not (is_ordered and names):
        return False

    body = [[other.at(i) for i in columns] for other in below[:_SAMPLED_ROWS]]
    numbers = np.array([list(map(_rough_value, cells)) for cells in [names, *body]])
    fractions = [not is_whole(cell) for cells in body for cell in cells if is_number(cell)]
    is_count = counts_up(names, starts=(0,))  # This is how pandas heads unnamed columns.
    is_axis = len(names) > 2 and _has_equal_steps(names) and not _has_equal_steps(body[0])
    low, high = np.fmin.reduce(numbers[1:]), np.fmax.reduce(numbers[1:])
    is_outside = (numbers[0] - high > high - low) | (low - numbers[0] > high - low)
    is_far = len(names) > 1 and len(body) > 3 and is_outside.all()
    if is_count and len(names) > 1 and any(fractions):
        return True
    if is_axis and is_word(corner) and (is_far or any(fractions)):
        return True
    if len(names) == 1:
        is_like_others = any(other.at(columns[0]) == "0" for other in below)
    else:
        is_like_others = np.nanmax(abs(numbers)) <= 1
    is_doubtful = (
        is_far
        or (is_axis and (any(fractions) or len(names) > 3))
        or (is_count and not is_like_others)
    )
    question = f"line {row.line}: {', '.join(names[:3])} could be column names or data"
    return (is_doubtful or is_count) and report.ask(
        "first-row", choices, question if is_doubtful else ""
    )


def _heads_names(heading: str) -> bool:
    is_name = re.fullmatch(r"(?i).*\b(name|code)", heading)
    return bool(is_name or ID_HEADING.fullmatch(heading) or COUNTER_HEADING.fullmatch(heading))


def _rough_value(cell: str) -> float:
    """Parse a cell before the file's decimal mark is known."""
    number = parse_number(cell, "," if "," in cell and "." not in cell else ".")
    return np.nan if number is None or np.isinf(number) else number.real


def _has_equal_steps(cells: list[str]) -> bool:
    return all(map(is_whole, cells)) and len(set(np.diff(np.array(cells, float)))) == 1


def is_monotonic(values: np.ndarray) -> bool:
    """Return whether the values strictly rise or strictly fall, as wavelengths or times do."""
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _check_widths(rows: list[Row], shape: _Shape, report: ParseReport) -> None:
    """Raise for a row that has a number past the end of the others."""
    width = len(shape.typical.cells)
    for row in rows:
        if len(row.cells) > width and any(map(is_number, row.cells[width:])):
            raise ValueError(
                f"line {row.line}: {row.width} cells, where line {shape.typical.line} has {width}; "
                f"correct it, or pass {report.hints.flag('skip-lines', row.line)}"
            )
