"""Separating the data rows of a table from its titles, header, units, comments and notes."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from .cells import (
    NOTE,
    Row,
    TextHints,
    are_integers,
    counts_up,
    has_label,
    has_number,
    is_label,
    is_missing,
    is_monotonic,
    is_number,
    name_pattern,
    parse_number,
)
from .identifiers import is_index_heading
from .report import ParseReport

_SAMPLED_ROWS = 20
_SAMPLED_CELLS = 1000


class Layout(NamedTuple):
    """The data rows of a table, which are all as long as its header."""

    header: list[str] | None
    rows: list[Row]
    separator_lines: list[int] | None  # These lines hold only separators. A sheet has None.
    column_numbers: list[int]  # This is where each cell of a row stands in the file.


def find_layout(all_rows: list[Row], report: ParseReport, is_spaced: bool = False) -> Layout:
    """Find the header and the data, and record every other row in the report.

    `is_spaced` says that the cells were separated by white space.
    """
    rows = [row for row in all_rows if any(row.cells)]
    classifier = _RowClassifier(rows, report, is_spaced)
    rows = classifier.drop_comments(rows)

    last_line = report.sizes["line"]
    while len(rows) > 1 and classifier.is_footnote(rows[-1]):
        _report_row(report, rows.pop(), "a note")
        last_line = rows[-1].line

    header, start = classifier.find_header_and_start(rows)
    if header:
        classifier.check_header(header)
    for row in rows[:start]:
        if header is None or row.line < header.line:
            _report_row(report, row, "a title")
        else:
            _report_row(report, row, "the header" if row.line == header.line else "units")

    # A line of bare separators within the table may be a row whose values are all missing.
    if start == 0:
        top_line = 0
    elif header:
        top_line = rows[start - 1].line
    else:
        top_line = rows[start].line
    separator_lines = [
        line for line, cells in all_rows if not any(cells) and top_line < line <= last_line
    ]
    rows = _make_rectangular(rows[start:])
    width = len(rows[0].cells)
    headings = (header.cells + [""] * width)[:width] if header else None
    return Layout(headings, rows, separator_lines, list(range(1, width + 1)))


def _report_row(report: ParseReport, row: Row, kind: str) -> None:
    undo = "keep" if has_number(row.cells) else ""
    report.add("line", row.line, f"taken as {kind}", row.text, undo)


def _typical_row(rows: list[Row]) -> Row:
    """Return the middle one of the sampled rows that look most like data."""

    def score(row: Row) -> tuple[bool, int]:
        return not NOTE.match(row.text), sum(map(is_number, row.cells[:_SAMPLED_CELLS]))

    rows = [row for row in rows if has_number(row.cells)] or rows or [Row(1, [""])]
    rows = [row for row in rows if not row.has_comment_mark] or rows
    sample = rows[:: len(rows) // _SAMPLED_ROWS + 1]
    scores = list(map(score, sample))
    best = [row for row, row_score in zip(sample, scores, strict=True) if row_score == max(scores)]
    return best[len(best) // 2]


class _RowClassifier:
    """Decides what each row is by comparing it with a typical row of data.

    The "values" of a row are its cells in the columns where the typical row has numbers.
    """

    def __init__(self, rows: list[Row], report: ParseReport, is_spaced: bool) -> None:
        self.report = report
        self.hints = report.hints
        self.is_spaced = is_spaced
        self.typical = _typical_row(rows)
        self.width = len(self.typical.cells)
        self.numeric_columns = [i for i, cell in enumerate(self.typical.cells) if is_number(cell)]
        self.starts_with_number = 0 in self.numeric_columns
        # Only a file of y can have a row in which nothing was measured.
        self.allows_empty_rows = bool(self.hints.allow_missing and self.hints.length)

    def values_in(self, cells: list[str]) -> list[str]:
        return [cells[i] if i < len(cells) else "" for i in self.numeric_columns]

    def drop_comments(self, rows: list[Row]) -> list[Row]:
        """Drop the rows that begin with # or %, unless they are shaped like data or a header."""
        unmarked = [row for row in rows if not row.has_comment_mark]
        # A marked row above a first row of words, such as a header, is not part of the table.
        top_line = unmarked[0].line if unmarked and not has_number(unmarked[0].cells) else 0
        patterns = {name_pattern(r.cells[0]) for r in unmarked if re.search(r"\d", r.cells[0])}
        kept: list[Row] = []
        for row, next_row in itertools.zip_longest(rows, rows[1:]):
            if not row.has_comment_mark or self.hints.keeps("line", row.line):
                kept.append(row)
                continue
            is_below_top = row.line > top_line
            fits_table = is_below_top and len(row.cells) == self.width > 1
            headings = self._strip_comment_mark(row.cells, fits_table)
            # A first row that begins with "# " is a comment or NumPy's header, and never data.
            may_be_data = fits_table and (kept or headings == row.cells)
            is_above_data = next_row and has_number(next_row.cells)
            if may_be_data and self._is_data_with_marked_name(row, patterns):
                reason = "taken as data, and not as a comment"
                self.report.add("line", row.line, reason, row.cells[0], "skip")
                kept.append(row)
            elif is_above_data and self._is_marked_header(headings, is_below_top, kept):
                kept.append(Row(row.line, headings))
            else:
                undo = "keep" if fits_table else ""
                self.report.add("line", row.line, "taken as a comment", row.text, undo)
        return kept

    def _strip_comment_mark(self, cells: list[str], fits_table: bool) -> list[str]:
        """Return the cells without the mark that numpy.savetxt writes before a header."""
        first, *rest = cells
        # A lone # can also be the heading of a column of names or integers.
        may_head_index = fits_table and (
            not self.starts_with_number or are_integers(self.typical.cells[:1])
        )
        if self.is_spaced and not first.strip("#%") and not may_head_index:
            return rest
        return [first.removeprefix("# "), *rest]

    def _is_data_with_marked_name(self, row: Row, name_patterns: set[str]) -> bool:
        """Return whether the mark is part of a row's name, as in "% fat, 1.5, 2"."""
        values = self.values_in(row.cells)
        if self.starts_with_number or not has_number(values) or has_label(values):
            return False
        # Where s2 and s4 are rows, #s3 is one that was commented out.
        return name_pattern(row.cells[0].lstrip("#% ")) not in name_patterns

    def _is_marked_header(self, headings: list[str], is_below_top: bool, above: list[Row]) -> bool:
        """Return whether a comment names the columns, and follows neither data nor a header."""
        previous = above[-1].cells if above else []
        follows_header = len(previous) == self.width and self.hints.has_all_targets(previous)
        if follows_header or has_number(previous):
            return False
        names = self.values_in(headings)
        is_complete = is_below_top and len(headings) == self.width > 1 and all(names)
        return (is_complete and not has_number(names)) or self.hints.has_all_targets(headings)

    def is_footnote(self, row: Row) -> bool:
        """Return whether the last row of the table is a note and not data."""
        if self.hints.keeps("line", row.line) or any(map(is_missing, row.cells)):
            return False
        if has_number(row.cells):
            return self._is_text_with_number(row, is_below_data=True)
        if self.allows_empty_rows and self._has_only_name(row):
            return False
        return is_label(row.text.split(", ")[0])

    def _is_text_with_number(self, row: Row, is_below_data: bool = False) -> bool:
        """Return whether a row with a number in it is a title or a note, such as "Year:, 2024"."""
        filled = [cell for cell in row.cells if cell]
        values = self.values_in(row.cells)
        starts_like_note = bool(NOTE.match(filled[0])) and not NOTE.match(self.typical.text)
        is_as_full_as_data = len(filled) == sum(map(bool, self.typical.cells))
        lacks_at_most_first = len(values) > 2 and all(values[1:])
        if is_as_full_as_data or lacks_at_most_first or not is_label(filled[0]):
            # The row is shaped like data, so only a pair such as "key:, value" counts.
            return starts_like_note and len(filled) == 2 and ":" in filled[0]
        has_few_numbers = 2 * sum(map(is_number, values)) <= len(values)
        if not is_below_data:
            return has_few_numbers or has_label(values)
        is_misshapen = has_few_numbers or len(row.cells) != self.width
        return is_misshapen and (starts_like_note or has_label(values))

    def _has_only_name(self, row: Row) -> bool:
        """Return whether a row has a name where the typical row has one, and no values."""
        if len(row.cells) != self.width or any(self.values_in(row.cells)):
            return False
        pairs = zip(row.cells, self.typical.cells, strict=True)
        return any(cell and typical for cell, typical in pairs) and not NOTE.match(row.text)

    def find_header_and_start(self, rows: list[Row]) -> tuple[Row | None, int]:
        """Return the header, if there is one, and the index of the first row of data."""
        if self.numeric_columns or any(map(is_missing, self.typical.cells)):
            header = None
            for start in range(len(rows)):
                sample = rows[start : start + _SAMPLED_ROWS]
                if self._starts_data(sample, len(rows) - start, header):
                    return header, start
                names = self._column_names(sample)
                # The first header counts, since units may follow it. A later one replaces it if it
                # names the targets, or if it is a single cell, which a title also looks like.
                if names and (not header or len(names) == 1 or self.hints.has_all_targets(names)):
                    header = Row(sample[0].line, names)
        raise ValueError(f"line {self.typical.line}: the file holds no numbers")

    def _starts_data(self, sample: list[Row], n_rows: int, header: Row | None) -> bool:
        """Return whether `sample[0]` is data. The sample is the top of the `n_rows` that remain."""
        hints = self.hints
        row = sample[0]
        values = self.values_in(row.cells)
        if hints.keeps("line", row.line) or n_rows == 1 or not values:
            return True
        if row.cells == ["", "0"] and is_label(self.typical.cells[0]):
            return False  # This is the header that pandas gives to an unnamed series.
        are_targets_found = header is not None and hints.has_all_targets(header.cells)
        if hints.has_all_targets(row.cells) and not are_targets_found:
            return False
        # A cell such as NA marks data, unless it is among the words of what may be the header.
        if any(map(is_missing, values)) and (header or not has_label(values)):
            return True
        if self._has_only_name(row):  # It is a title, or a row whose values are missing.
            if header:
                return self.allows_empty_rows or len(values) == 1
            return self.allows_empty_rows and self._take_as_unmeasured(row, sample[1], n_rows)
        if header:
            return not _are_units(values)
        if not has_number(row.cells):
            return not has_label(row.cells)
        if has_label(values) and hints.first_row == "header":
            return False
        return not (self._is_text_with_number(row) or _is_numeric_header(sample, hints))

    def _take_as_unmeasured(self, row: Row, next_row: Row, n_rows: int) -> bool:
        """Take a lone name right above the data as a row of y, if y then fits A, and report it."""
        if next_row.line != row.line + 1 or has_label(self.values_in(next_row.cells)):
            return False
        if self.hints.length not in (n_rows, len(self.numeric_columns)):
            return False
        self.report.add("line", row.line, "taken as a gap, to fit A", row.text, "skip")
        return True

    def _column_names(self, sample: list[Row]) -> list[str] | None:
        """Return what `sample[0]` calls the columns, or None if it is only a title."""
        row, *below = sample
        cells = row.cells
        has_targets = self.hints.has_all_targets(cells)
        is_title = cells[0].endswith(":") or (has_number(cells) and self._is_text_with_number(row))
        if is_title and not has_targets:
            return None
        is_one_short = len(cells) == self.width - 1 and all(cells) and self.typical.cells[-1]
        if is_one_short and (not self.starts_with_number or self._has_integer_index(below)):
            return ["", *cells]  # R gives its index no heading.
        # Most columns of numbers need a name. The last one breaks a tie.
        is_named = [bool(cell) for cell in self.values_in(cells)]
        names_most = 2 * sum(is_named) + is_named[-1] > len(is_named)
        spans_table = len(cells) > self.numeric_columns[-1] and not any(cells[self.width :])
        return cells if has_targets or (names_most and spans_table) else None

    def _has_integer_index(self, rows: list[Row]) -> bool:
        index = [row.cells[0] for row in rows if is_number(row.cells[0])]
        if self.width <= 2 or not are_integers(index) or not is_monotonic(np.array(index, float)):
            return False
        # In a table of integers, only a plain count stands out as an index.
        return counts_up(index[:3]) or not are_integers(self.typical.cells)

    def check_header(self, header: Row) -> None:
        """Report or refuse a header of the wrong length, and report one that defies the flag."""
        line, names = header
        if any(names[self.width :]) or len(names) <= max(self.numeric_columns, default=0):
            problem = f"line {line} has {len(names)} names for {self.width} columns"
            if self.is_spaced:  # Nothing shows which name is split or absent.
                raise ValueError(f"{problem}; give each column one, in quotes if it holds a space")
            self.report.remarks.append(f"{problem}, and they are counted from the left")
        if self.hints.first_row == "data":
            remark = f"--first-row data is not for this file, as line {line} shows"
            self.report.remarks.append(remark)


def _are_units(values: list[str]) -> bool:
    """Return whether a row under the header holds units, among which 1 means dimensionless."""
    others = [cell for cell in values if cell not in ("", "1")]
    has_mistyped_number = any(re.search(r"\d\W?\d", cell) and not is_label(cell) for cell in others)
    is_mostly_ones = "1" in values and len(others) < 2
    return not (has_number(others) or has_mistyped_number or is_mostly_ones)


def _is_numeric_header(sample: list[Row], hints: TextHints) -> bool:
    """Return whether the numbers in `sample[0]` name the columns."""
    (line, cells), *below = sample
    if cells[0] == "0" and counts_up(cells):  # This is how pandas names columns by default.
        is_above_units = has_label(below[0].cells) and not has_number(below[0].cells)
        if is_above_units:
            return True
        # A 0 or a 0, 1 above y is left for the sizes of A and y to decide.
        if len(cells) > (2 if hints.length else 1):
            if hints.first_row:
                return hints.first_row == "header"
            is_above_integers = all(are_integers(row.cells) for row in below)
            if is_above_integers and len(cells) > 2 and hints.length in (None, len(cells)):
                raise ValueError(
                    f"line {line}: 0, 1, 2, ... could be column names or data; "
                    "pass --first-row header or --first-row data"
                )
            return not is_above_integers
    data = next((row.cells for row in below if has_number(row.cells)), below[0].cells)
    return _corner_shows_header(cells, data, hints.first_row)


def _corner_shows_header(cells: list[str], data: list[str], flag: str | None) -> bool:
    """Return whether a row of numbers is a header by its corner cell, as in "sample, 400, 410".

    The corner is the cell above the first filled cell of `data`. `flag` is `--first-row`.
    """
    pairs = list(itertools.dropwhile(lambda pair: not pair[1], zip(cells, data, strict=False)))
    if not pairs:
        return False
    (corner, under_corner), *pairs = pairs
    above_numbers = [cell for cell, under in pairs if cell and is_number(under)]
    names = list(itertools.dropwhile(is_index_heading, above_numbers))
    corner_heads_index = is_index_heading(corner) and not is_index_heading(under_corner)
    if corner_heads_index:
        filled = [cell for cell, _ in pairs if cell]  # These include names above a missing value.
        is_numbered = any(counts_up(row) for row in (names, filled) if row)
        if is_numbered or (names and flag == "header"):
            return True

    corner_stands_out = corner_heads_index or (is_label(corner) and is_number(under_corner))
    numbers = [parse_number(name, "," if "," in name else ".") for name in names]
    if flag or not corner_stands_out or not numbers or None in numbers:
        return False
    if is_label(under_corner) and corner.lower() in ("", "id", "index", "name", "date"):
        return True
    # An empty corner above a fraction is more likely a missing value.
    return bool(corner or are_integers([under_corner])) and is_monotonic(np.array(numbers))


def _make_rectangular(rows: list[Row]) -> list[Row]:
    """Trim empty cells from the ends of rows to make them equally long, or raise if that fails."""
    if len({len(row.cells) for row in rows}) == 1:
        return rows
    lengths = [max(i for i, cell in enumerate(row.cells) if cell) + 1 for row in rows]
    # The most common length wins, and the first row breaks a tie.
    usual = max(set(lengths), key=lambda length: (lengths.count(length), length == lengths[0]))
    for (line, cells), length in zip(rows, lengths, strict=True):
        if length > usual or len(cells) < usual:
            raise ValueError(f"line {line}: {length} value(s), where other rows have {usual}")
    return [Row(line, cells[:usual]) for line, cells in rows]
