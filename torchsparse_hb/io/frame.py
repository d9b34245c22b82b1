"""The rows around a table's data: titles, a header and units above it, comments, and notes."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from .account import Account
from .cells import NOTE, Row, TextHints, counts_up, is_label, is_missing, is_ordered, series_of
from .identifiers import may_name_rows
from .numbers import are_whole, has_number, is_number, parse_number

_SAMPLED, _RANKED = 20, 1000  # rows that stand for all, and cells that stand for a row


class Frame(NamedTuple):
    header: list[str] | None  # a heading for each cell of a row
    rows: list[Row]
    bare: list[int] | None  # lines of the table that hold only separators
    columns: list[int]  # the number that each cell of a row has in the file


def frame_of(given: list[Row], account: Account, is_spaced: bool = False) -> Frame:
    hints, rows = account.hints, [row for row in given if any(row.cells)]
    model, last = _Model(rows, account), account.sizes["line"]
    rows, kinds = model.without_comments(rows, is_spaced), []
    while len(rows) > 1 and model.is_note(rows[-1]):
        kinds.append((rows.pop(), "a note"))
        last = rows[-1].line
    header, chosen, start = None, 0, 0
    while not model.is_data(ahead := rows[start : start + _SAMPLED], len(rows) - start, header):
        names = model.headings(ahead)
        if names and (not header or len(names) == 1 or hints.wants(names)):
            header, chosen = names, ahead[0].line
        start += 1
    if header and (any(header[model.width :]) or len(header) <= max(model.numeric, default=0)):
        doubt = f"line {chosen} has {len(header)} names for {model.width} columns"
        if is_spaced:  # where nothing shows which name is split or absent
            raise ValueError(f"{doubt}; give each column one, in quotes if it holds a space")
        account.remarks.append(f"{doubt}, and they are counted from the left")
    if header and hints.first_row == "data":
        account.remarks.append(f"--first-row data is not for this file, as line {chosen} shows")
    for row in rows[:start]:
        above = "the header" if row.line == chosen else "a title"
        kinds.append((row, "units" if 0 < chosen < row.line else above))
    for row, kind in kinds:
        account.add("line", row.line, f"taken as {kind}", row.text, "keep" * has_number(row.cells))
    first = 0 if not start else rows[start - 1].line if header else rows[start].line
    bare = [line for line, cells in given if not any(cells) and first < line <= last]
    width = len((rows := _rectangular(rows[start:]))[0].cells)
    return Frame(header and (header + [""] * width)[:width], rows, bare, [*range(1, width + 1)])


class _Model:
    """A typical row of data. What another row is follows from how it differs from this one."""

    def __init__(self, rows: list[Row], account: Account) -> None:
        def rank(row: Row) -> tuple[bool, int]:
            return not NOTE.match(row.text), sum(map(is_number, row.cells[:_RANKED]))

        rows = [row for row in rows if has_number(row.cells)] or rows or [Row(1, [""])]
        rows = [row for row in rows if not row.is_marked] or rows
        sample = sorted(rows[:: len(rows) // _SAMPLED + 1], key=rank, reverse=True)
        best = list(next(itertools.groupby(sample, rank))[1])
        self.row, self.account, self.hints = best[len(best) // 2], account, account.hints
        self.width, self.may_lack = len(self.row.cells), self.hints.has_gaps and self.hints.length
        self.numeric = [place for place, cell in enumerate(self.row.cells) if is_number(cell)]

    def own(self, row: Row) -> list[str]:
        """What a row has where this one has numbers."""
        return [row.cells[place] if place < len(row.cells) else "" for place in self.numeric]

    def without_comments(self, rows: list[Row], is_spaced: bool) -> list[Row]:
        """A line that begins with # or % is a comment, unless it is shaped as a row or a header."""
        plain, kept = [row for row in rows if not row.is_marked], list[Row]()
        top = plain[0].line if plain and not has_number(plain[0].cells) else 0
        series = {series_of(row.cells[0]) for row in plain if re.search(r"\d", row.cells[0])}
        wants = self.hints.wants
        for row, below in itertools.zip_longest(rows, rows[1:]):
            if not row.is_marked or self.hints.keeps(row.line):
                kept.append(row)
                continue
            (line, (name, *rest)), own = row, self.own(row)
            fits = len(row.cells) == self.width > 1 and line > top
            is_row = fits and has_number(own) and not any(map(is_label, own))
            # Where s2 and s4 are rows, #s3 is one that was commented out.
            is_named = 0 not in self.numeric and series_of(name.lstrip("#% ")) not in series
            headings = [name.removeprefix("# "), *rest]  # as numpy.savetxt writes them
            may_number = fits and (0 not in self.numeric or are_whole(self.row.cells[:1]))
            if is_spaced and not name.strip("#%") and not may_number:  # as # can head an index
                headings = rest
            names = self.own(Row(line, headings))
            is_full = len(headings) == self.width > 1 and line > top and all(names)
            is_header = (is_full and not has_number(names)) or wants(headings)
            above = kept[-1].cells if kept else []
            is_first = not (has_number(above) or (len(above) == self.width and wants(above)))
            if is_row and is_named and (kept or headings == row.cells):
                self.account.add("line", line, "taken as data, and not as a comment", name, "skip")
                kept.append(row)
            elif is_header and is_first and below and has_number(below.cells):
                kept.append(Row(line, headings))
            else:
                self.account.add("line", line, "taken as a comment", row.text, "keep" * fits)
        return kept

    def is_aside(self, row: Row, is_below: bool = False) -> bool:
        """Whether a row with a number in it is a title or a note, such as "Year:, 2024"."""
        filled, own = list(filter(None, row.cells)), self.own(row)
        is_note = bool(NOTE.match(filled[0])) and not NOTE.match(self.row.text)
        is_full = len(filled) == sum(map(bool, self.row.cells)) or (all(own[1:]) and own[2:])
        if is_full or not is_label(filled[0]):
            return is_note and len(filled) == 2 and ":" in filled[0]
        is_sparse, has_words = 2 * sum(map(is_number, own)) <= len(own), any(map(is_label, own))
        if is_below:
            return (is_note or has_words) and (is_sparse or len(row.cells) != self.width)
        return is_sparse or has_words

    def is_named_gap(self, row: Row) -> bool:
        """Whether a row has a name, as the others do, and nothing where they have numbers."""
        is_bare = len(row.cells) == self.width and not any(self.own(row))
        is_named = any(map(all, zip(row.cells, self.row.cells, strict=False)))
        return is_bare and is_named and not NOTE.match(row.text)

    def is_note(self, row: Row) -> bool:
        if self.hints.keeps(row.line) or any(map(is_missing, row.cells)):
            return False
        if has_number(row.cells):
            return self.is_aside(row, is_below=True)
        return is_label(row.text.split(", ")[0]) and not (self.may_lack and self.is_named_gap(row))

    def headings(self, rows: list[Row]) -> list[str] | None:
        """What the first row calls the columns, or None if it is only a title."""
        cells, is_wanted = rows[0].cells, self.hints.wants(rows[0].cells)
        is_title = cells[0].endswith(":") or (has_number(cells) and self.is_aside(rows[0]))
        if len(cells) == self.width - 1 and all(cells) and self.row.cells[-1]:
            index = [row.cells[0] for row in rows[1:] if is_number(row.cells[0])]
            is_key = self.width > 2 and are_whole(index) and is_ordered(np.array(index, float))
            is_key &= counts_up(index[:3]) or not are_whole(self.row.cells)
            if (is_key or 0 not in self.numeric) and (is_wanted or not is_title):
                return ["", *cells]  # R gives its index no heading
        named = list(map(bool, self.own(rows[0])))
        is_full = 2 * sum(named) + named[-1] > len(named) and len(cells) > self.numeric[-1]
        is_header = is_full and not is_title and not any(cells[self.width :])
        return cells if is_header or is_wanted else None

    def is_data(self, rows: list[Row], count: int, header: list[str] | None) -> bool:
        """Whether the data begin with these, the first few of `count` rows."""
        if not rows or not (self.numeric or any(map(is_missing, self.row.cells))):
            raise ValueError(f"line {self.row.line}: the file holds no numbers")
        hints, (line, cells), own = self.hints, rows[0], self.own(rows[0])
        has_words = any(map(is_label, own))
        if hints.keeps(line) or count == 1 or not own:
            return True
        is_series = cells == ["", "0"] and is_label(self.row.cells[0])  # as pandas heads it
        if is_series or (hints.wants(cells) and not hints.wants(header or [])):
            return False
        if any(map(is_missing, own)) and (header or not has_words):
            return True
        if self.is_named_gap(rows[0]):
            if header or not self.may_lack:
                return bool(header and (self.may_lack or len(own) == 1))
            is_next = rows[1].line == line + 1 and not any(map(is_label, self.own(rows[1])))
            if is_gap := is_next and hints.length in (count, len(own)):
                self.account.add("line", line, "taken as a gap, to fit A", rows[0].text, "skip")
            return is_gap
        if header:  # only units are not data, and among those 1 stands for none
            others = [cell for cell in own if cell not in ("", "1")]
            is_mistyped = any(re.search(r"\d\W?\d", c) and not is_label(c) for c in others)
            return has_number(others) or is_mistyped or ("1" in own and len(others) < 2)
        if not has_number(cells):
            return not any(map(is_label, cells))
        is_declared = has_words and hints.first_row == "header"
        return not (is_declared or self.is_aside(rows[0]) or _is_numeric_header(rows, hints))


def _is_numeric_header(rows: list[Row], hints: TextHints) -> bool:
    """Whether numbers name the columns, by how pandas numbers them or by the corner cell."""
    ((line, cells), *below), flag = rows, hints.first_row
    is_count = cells[0] == "0" and counts_up(cells)
    if is_count and any(map(is_label, below[0].cells)) and not has_number(below[0].cells):
        return True  # above units
    if is_count and len(cells) > (2 if hints.length else 1):
        is_open = all(are_whole(row.cells) for row in below)
        if is_open and not flag and len(cells) > 2 and hints.length in (None, len(cells)):
            doubt = f"line {line}: 0, 1, 2, ... could be column names or data"
            raise ValueError(f"{doubt}; pass --first-row header or --first-row data")
        return flag == "header" if flag else not is_open
    data = next((row.cells for row in below if has_number(row.cells)), below[0].cells)
    aligned = itertools.dropwhile(lambda pair: not pair[1], zip(cells, data, strict=False))
    (corner, under), *pairs = list(aligned) or [("0", "")]
    is_index = may_name_rows(corner) and not may_name_rows(under)
    names = [*itertools.dropwhile(may_name_rows, (a for a, b in pairs if a and is_number(b)))]
    is_numbered = any(each and counts_up(each) for each in (names, [a for a, _ in pairs if a]))
    if is_index and (is_numbered or (names and flag == "header")):  # also above a gap
        return True
    values = [parse_number(name, "," if "," in name else ".") for name in names]
    is_set_apart = is_index or (is_label(corner) and is_number(under))
    if flag or not is_set_apart or not values or None in values:
        return False
    is_plain = is_label(under) and corner.lower() in ("", "id", "index", "name", "date")
    return is_plain or (bool(corner or are_whole([under])) and is_ordered(np.array(values)))


def _rectangular(rows: list[Row]) -> list[Row]:
    """The rows, if they are equally long but for empty cells at their ends."""
    if len({len(row.cells) for row in rows}) == 1:
        return rows
    ends = [max(i for i, cell in enumerate(row.cells) if cell) + 1 for row in rows]
    usual = max(set(ends), key=lambda end: (ends.count(end), end == ends[0]))
    for (line, cells), end in zip(rows, ends, strict=True):
        if end > usual or len(cells) < usual:
            raise ValueError(f"line {line}: {end} value(s), where other rows have {usual}")
    return [Row(line, cells[:usual]) for line, cells in rows]
