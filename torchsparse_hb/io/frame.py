"""The rows around a table's data: titles, a header and units above it, comments, and notes."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from . import headings
from .account import Account
from .cells import (
    Row,
    TextHints,
    are_whole,
    comparable,
    counts_up,
    is_label,
    is_missing,
    is_ordered,
    pattern_of,
)
from .numbers import is_number, parse_number

NOTE = re.compile(r"[*†(©]|.*\w:( |$)|(notes?|sources?)\b", re.IGNORECASE)
_SAMPLED = 20  # rows, of which one stands for the data


class Frame(NamedTuple):
    header: list[str] | None  # a heading for each cell of a row
    rows: list[Row]
    bare: list[int] | None  # lines of the table that hold only separators; a sheet has none
    columns: list[int]  # the number that each cell of a row has in the file


class _Model(NamedTuple):
    """A typical row of data, against which the others are held."""

    cells: list[str]
    numeric: list[int]

    def numbers_in(self, cells: list[str]) -> list[str]:
        """What a row has where this one has numbers."""
        return [cells[place] if place < len(cells) else "" for place in self.numeric]


def frame_of(given: list[Row], account: Account) -> Frame:
    hints, rows = account.hints, [row for row in given if any(row.cells)]
    rows = _without_comments(rows, account)
    model, last = _model_of(rows), account.sizes["line"]
    while len(rows) > 1 and _is_note(rows[-1], model, hints):
        line, cells = rows.pop()
        account.add("line", line, "taken as a note", text_of(cells), "keep" * _has_number(cells))
        last = rows[-1].line
    header, chosen, start = None, 0, 0
    while not _is_data(rows, start, header, model, account):
        cells = rows[start].cells
        names = _as_header(cells, rows[start + 1 : start + 4], model, hints)
        if names and (header is None or len(names) == 1 or _has_wanted(cells, hints)):
            header, chosen = names, rows[start].line
        start += 1
    for line, cells in rows[:start]:
        kind = "the header" if line == chosen else "units" if 0 < chosen < line else "a title"
        account.add("line", line, f"taken as {kind}", text_of(cells), "keep" * _has_number(cells))
    first = 0 if not start else rows[start - 1].line if header else rows[start].line
    bare = [line for line, cells in given if not any(cells) and first < line <= last]
    rows = _rectangular(rows[start:])
    width = len(rows[0].cells)
    header = header and (header + [""] * width)[:width]
    return Frame(header, rows, bare, list(range(1, width + 1)))


def text_of(cells: list[str]) -> str:
    return ", ".join(filter(None, cells[:20]))


def is_marked(cells: list[str]) -> bool:
    """Whether a row begins as a comment does."""
    first = next(filter(None, cells))
    return first.startswith(("#", "%")) and not is_missing(first)


def _has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def _has_wanted(cells: list[str], hints: TextHints) -> bool:
    return bool(hints.wanted) and {*map(comparable, hints.wanted)} <= {*map(comparable, cells)}


def _model_of(rows: list[Row]) -> _Model:
    sample = [row.cells for row in rows[:: len(rows) // _SAMPLED + 1]] or [[]]
    models = [_Model(c, [place for place, cell in enumerate(c) if is_number(cell)]) for c in sample]
    plain = [m for m in models if m.numeric and not NOTE.match(text_of(m.cells))] or models
    most = max(len(model.numeric) for model in plain)
    fullest = [model for model in plain if len(model.numeric) == most]
    return fullest[len(fullest) // 2]


def _without_comments(rows: list[Row], account: Account) -> list[Row]:
    """A line that begins with # or % is a comment, unless it has the shape of a row or a header."""
    plain = [row for row in rows if not is_marked(row.cells)]
    if len(plain) == len(rows):
        return rows
    model = _model_of(plain)
    if is_headed := bool(plain) and not _has_number(plain[0].cells):
        top = plain[0].line
    if not model.numeric or (len(plain) == 1 and not is_label(plain[0].cells[0])):
        named = [row for row in rows if len(row.cells) > 1 and is_number(row.cells[-1])]
        model = _model_of(named) if len(named) > 2 or not model.numeric else model
    series = {pattern_of(row.cells[0]) for row in plain if re.search(r"\d", row.cells[0])}
    kept = []
    for row, below in itertools.zip_longest(rows, rows[1:]):
        line, cells = row
        if not is_marked(cells) or account.hints.picks("keep-lines", line):
            kept.append(row)
            continue
        own, bare = model.numbers_in(cells), cells[0].lstrip("#% ")
        fits = len(cells) == len(model.cells) > 1 and not (is_headed and line < top)
        is_row = fits and _has_number(own) and not any(map(is_label, own))
        if is_row and bare and 0 not in model.numeric and pattern_of(bare) not in series:
            account.add("line", line, "taken as data, though marked as a comment", cells[0], "skip")
            kept.append(row)
        elif (
            not kept
            and not is_row
            and below
            and _has_number(below.cells)
            and (
                (fits and all(own) and not _has_number(own))
                or _has_wanted([cells[0].removeprefix("# "), *cells[1:]], account.hints)
            )
        ):  # as numpy.savetxt writes a header
            kept.append(Row(line, [cells[0].removeprefix("# "), *cells[1:]]))
        else:
            account.add("line", line, "taken as a comment", text_of(cells), "keep" * is_row)
    return kept


def _is_aside(cells: list[str], model: _Model, is_below: bool) -> bool:
    """Whether a row with a number in it is a title or a note, such as "Year:, 2024"."""
    filled, own = list(filter(None, cells)), model.numbers_in(cells)
    if not is_label(filled[0]):
        return False
    is_note = bool(NOTE.match(filled[0])) and not NOTE.match(text_of(model.cells))
    if len(filled) == sum(map(bool, model.cells)):
        return is_note and len(filled) == 2 and ":" in filled[0]
    is_sparse, has_words = 2 * sum(map(is_number, own)) <= len(own), any(map(is_label, own))
    if not is_below:
        return is_sparse or has_words
    return (is_note or has_words) and (is_sparse or len(cells) != len(model.cells))


def _is_named_gap(cells: list[str], model: _Model) -> bool:
    """Whether a row has a name, as the others do, and nothing where they have numbers."""
    is_named = len(cells) == len(model.cells) and not any(model.numbers_in(cells))
    pairs = zip(cells, model.cells, strict=False)
    return is_named and any(a and b for a, b in pairs) and not NOTE.match(text_of(cells))


def _is_note(row: Row, model: _Model, hints: TextHints) -> bool:
    line, cells = row
    if hints.picks("keep-lines", line) or any(map(is_missing, cells)):
        return False
    if _has_number(cells):
        return _is_aside(cells, model, is_below=True)
    is_gap = hints.has_gaps and not hints.finite and _is_named_gap(cells, model)
    return is_label(next(filter(None, cells))) and not is_gap


def _as_header(
    cells: list[str], below: list[Row], model: _Model, hints: TextHints
) -> list[str] | None:
    """The headings of the columns, or None if the row is only a title."""
    width, firsts = len(model.cells), [row.cells[0] for row in below]
    if len(cells) == width - 1 and all(cells) and model.cells[-1]:  # R gives its index no heading
        is_index = are_whole(firsts) and len(set(firsts)) == len(firsts) and width > 2
        if 0 not in model.numeric or (
            is_index and (counts_up(firsts) or not are_whole(model.cells))
        ):
            return ["", *cells]
    named = list(map(bool, model.numbers_in(cells)))
    is_full = 2 * sum(named) + any(named[-1:]) > len(named) and len(cells) > model.numeric[-1]
    return cells if (is_full and not any(cells[width:])) or _has_wanted(cells, hints) else None


def _is_data(
    rows: list[Row], start: int, header: list[str] | None, model: _Model, account: Account
) -> bool:
    """Whether the data begin at `start`."""
    hints = account.hints
    if start == len(rows) or not (model.numeric or any(map(is_missing, model.cells))):
        raise ValueError(f"line {rows[-1].line if rows else 1}: the file holds no numbers")
    (line, cells), is_last = rows[start], start == len(rows) - 1
    own = model.numbers_in(cells)
    if hints.picks("keep-lines", line) or not model.numeric:
        return True
    if any(map(is_missing, own)) and (header or not any(map(is_label, own))):
        return True
    if _is_named_gap(cells, model):
        if header or not hints.has_gaps or hints.finite:
            return bool(header) and (len(own) == 1 or (hints.has_gaps and not hints.finite))
        if (
            is_gap := hints.length in (len(rows) - start, len(own))
            and rows[start + 1].line == line + 1
        ):
            reason = "taken as not measured, and not as a title, going by the rows of A"
            account.add("line", line, reason, text_of(cells), "skip")
        return is_gap
    others = [cell for cell in own if cell and cell != "1"]  # among units, 1 stands for none
    if header and others and not _has_number(others) and not is_last:
        return not _has_wanted(cells, hints) and "1" in own and len(others) < 2
    if not _has_number(cells):
        return not any(map(is_label, cells)) and (start == 0 or is_last)
    if header or is_last:
        return not _has_wanted(cells, hints) or _has_wanted(header or [], hints) or is_last
    if _has_wanted(cells, hints) or _is_aside(cells, model, is_below=False):
        return False
    return not _is_numeric_header(rows[start], rows[start + 1 : start + _SAMPLED], own, hints)


def _is_numeric_header(row: Row, below: list[Row], own: list[str], hints: TextHints) -> bool:
    """Whether numbers name the columns, by the corner cell or by how pandas numbers them."""
    line, cells = row
    if cells[0] == "0" and counts_up(cells) and len(cells) > (2 if hints.length else 1):
        is_whole = are_whole(cell for row in below for cell in row.cells)
        if (
            hints.first_row is None
            and is_whole
            and len(cells) > 2
            and hints.length in (None, len(cells))
        ):
            raise ValueError(
                f"line {line}: 0, 1, 2, ... could be column names or data; "
                "pass --first-row header or --first-row data"
            )
        return hints.first_row == "header" if hints.first_row else not is_whole
    start = next(place for place, cell in enumerate(below[0].cells) if cell)
    corner, under = (cells[start:] or ["0"])[0], below[0].cells[start]
    names = list(filter(None, itertools.dropwhile(headings.may_name_rows, cells[start:])))
    is_index = headings.may_name_rows(corner) and not headings.may_name_rows(under)
    if is_index and names and counts_up(names):
        return True
    names = list(filter(None, cells[start + 1 :]))
    if hints.first_row or is_number(corner) or is_missing(corner) or not names:
        return hints.first_row == "header" and (is_index or any(map(is_label, own)))
    values = [parse_number(name, "," if "," in name else ".") for name in names]
    if None in values or not (is_index or (is_label(corner) and is_number(under))):
        return False
    if is_label(under) and (not corner or corner.lower() in ("id", "index", "name", "date")):
        return True
    is_named = is_label(under) or are_whole(row.cells[start] for row in below if row.cells[start:])
    return (bool(corner) or is_named) and is_ordered(np.array(values))


def _rectangular(rows: list[Row]) -> list[Row]:
    """The rows, if they are equally long but for empty cells at their ends."""
    if len({len(row.cells) for row in rows}) == 1:
        return rows
    ends = [max(i for i, cell in enumerate(row.cells) if cell) + 1 for row in rows]
    start = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    usual = max(set(ends), key=lambda end: (ends.count(end), end == ends[0]))
    for row, end in zip(rows, ends, strict=True):
        if end > usual or len(row.cells) < usual:
            raise ValueError(
                f"line {row.line}: {end - start} value(s), where other rows have {usual - start}"
            )
    return [Row(row.line, row.cells[:usual]) for row in rows]
