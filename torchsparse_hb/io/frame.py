"""The rows around a table's data: titles, a header and units above it, comments, and notes."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from .account import Account
from .cells import Row, TextHints, comparable, counts_up, is_label, is_missing, is_ordered
from .identifiers import may_name_rows
from .numbers import is_number, parse_number

NOTE = re.compile(r"[*†(©]|.*\w:( |$)|(notes?|sources?)\b", re.IGNORECASE)
_SAMPLED = 20  # rows, which stand for all the data


class Frame(NamedTuple):
    header: list[str] | None  # a heading for each cell of a row
    rows: list[Row]
    bare: list[int] | None  # lines of the table that hold only separators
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
    model, last = _model_of(rows), account.sizes["line"]
    rows = _without_comments(rows, model, account)

    def leave_out(row: Row, kind: str) -> None:
        undo = "keep" * _has_number(row.cells)
        account.add("line", row.line, f"taken as {kind}", row.text, undo)

    while len(rows) > 1 and _is_note(rows[-1], model, hints):
        leave_out(rows.pop(), "a note")
        last = rows[-1].line
    header, chosen, start = None, 0, 0
    while not _is_data(rows[start : start + _SAMPLED], len(rows) - start, header, model, account):
        names = _as_header(rows[start : start + _SAMPLED], model, hints)
        if names and (not header or len(names) == 1 or _has_wanted(names, hints)):
            header, chosen = names, rows[start].line
        start += 1
    for row in rows[:start]:
        above = "the header" if row.line == chosen else "a title"
        leave_out(row, "units" if 0 < chosen < row.line else above)
    first = 0 if not start else rows[start - 1].line if header else rows[start].line
    bare = [line for line, cells in given if not any(cells) and first < line <= last]
    width = len((rows := _rectangular(rows[start:]))[0].cells)
    return Frame(header and (header + [""] * width)[:width], rows, bare, [*range(1, width + 1)])


def _has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def _has_wanted(cells: list[str], hints: TextHints) -> bool:
    return bool(hints.wanted) and {*map(comparable, hints.wanted)} <= {*map(comparable, cells)}


def _are_whole(rows: list[Row], places: slice) -> bool:
    return all(re.fullmatch(r"[+-]?\d*", cell) for row in rows for cell in row.cells[places])


def _model_of(rows: list[Row]) -> _Model:
    rows = rows[:: len(rows) // _SAMPLED + 1] or [Row(1, [""])]
    numeric = [[place for place, cell in enumerate(row.cells) if is_number(cell)] for row in rows]
    ranks = [
        (bool(places), not row.is_marked, not NOTE.match(row.text), len(places))
        for row, places in zip(rows, numeric, strict=True)
    ]
    best = [place for place, rank in enumerate(ranks) if rank == max(ranks)]
    return _Model(rows[best[len(best) // 2]].cells, numeric[best[len(best) // 2]])


def _without_comments(rows: list[Row], model: _Model, account: Account) -> list[Row]:
    """A line that begins with # or % is a comment, unless it has the shape of a row or a header."""
    plain = [row for row in rows if not row.is_marked]
    if len(plain) == len(rows):
        return rows
    top = plain[0].line if plain and not _has_number(plain[0].cells) else 0
    # Where s2 and s4 are rows, #s3 is one that was commented out.
    series = {re.sub(r"\d+", "0", row.cells[0]) for row in plain if re.search(r"\d", row.cells[0])}
    kept: list[Row] = []
    for row, below in itertools.zip_longest(rows, rows[1:]):
        (line, cells), name = row, re.sub(r"\d+", "0", row.cells[0].lstrip("#% "))
        if not row.is_marked or account.hints.keeps(line):
            kept.append(row)
            continue
        own, headings = model.numbers_in(cells), [cells[0].removeprefix("# "), *cells[1:]]
        fits = len(cells) == len(model.cells) > 1 and line > top
        is_row = fits and _has_number(own) and not any(map(is_label, own))
        is_header = (fits and all(own) and not _has_number(own)) or _has_wanted(
            headings, account.hints
        )
        if is_row and 0 not in model.numeric and name not in series and (kept or cells == headings):
            account.add("line", line, "taken as data, though marked as a comment", cells[0], "skip")
            kept.append(row)
        elif is_header and not kept and below and _has_number(below.cells):
            kept.append(Row(line, headings))  # as numpy.savetxt writes it
        else:
            account.add("line", line, "taken as a comment", row.text, "keep" * is_row)
    return kept


def _is_aside(row: Row, model: _Model, is_below: bool) -> bool:
    """Whether a row with a number in it is a title or a note, such as "Year:, 2024"."""
    filled, own = list(filter(None, row.cells)), model.numbers_in(row.cells)
    if not is_label(filled[0]):
        return False
    is_note = bool(NOTE.match(filled[0])) and not NOTE.match(Row(0, model.cells).text)
    if len(filled) == sum(map(bool, model.cells)):
        return is_note and len(filled) == 2 and ":" in filled[0]
    is_sparse, has_words = 2 * sum(map(is_number, own)) <= len(own), any(map(is_label, own))
    if is_below:
        return (is_note or has_words) and (is_sparse or len(row.cells) != len(model.cells))
    return is_sparse or has_words


def _is_named_gap(row: Row, model: _Model) -> bool:
    """Whether a row has a name, as the others do, and nothing where they have numbers."""
    is_bare = len(row.cells) == len(model.cells) and not any(model.numbers_in(row.cells))
    is_named = any(map(all, zip(row.cells, model.cells, strict=False)))
    return is_bare and is_named and not NOTE.match(row.text)


def _is_note(row: Row, model: _Model, hints: TextHints) -> bool:
    if hints.keeps(row.line) or any(map(is_missing, row.cells)):
        return False
    if _has_number(row.cells):
        return _is_aside(row, model, is_below=True)
    is_gap = hints.has_gaps and not hints.finite and _is_named_gap(row, model)
    return is_label(next(filter(None, row.cells))) and not is_gap


def _as_header(rows: list[Row], model: _Model, hints: TextHints) -> list[str] | None:
    """The headings that the first row gives the columns, or None if it is only a title."""
    cells, width = rows[0].cells, len(model.cells)
    if not _has_wanted(cells, hints) and (
        cells[0].endswith(":") or (_has_number(cells) and _is_aside(rows[0], model, False))
    ):
        return None
    if len(cells) == width - 1 and all(cells) and model.cells[-1]:  # R gives its index no heading
        below = [row for row in rows[1:] if len(row.cells) == width and is_number(row.cells[0])]
        index = [row.cells[0] for row in below]
        is_key = _are_whole(below, slice(1)) and len(set(index)) == len(index) and width > 2
        if 0 not in model.numeric or (
            is_key and (counts_up(index) or not _are_whole(below, slice(None)))
        ):
            return ["", *cells]
    named = list(map(bool, model.numbers_in(cells)))
    is_full = 2 * sum(named) + named[-1] > len(named) and len(cells) > model.numeric[-1]
    return cells if (is_full and not any(cells[width:])) or _has_wanted(cells, hints) else None


def _is_data(
    rows: list[Row], count: int, header: list[str] | None, model: _Model, account: Account
) -> bool:
    """Whether the data begin with these, the first few of `count` rows."""
    if not rows or not (model.numeric or any(map(is_missing, model.cells))):
        raise ValueError(f"line {rows[-1].line if rows else 1}: the file holds no numbers")
    hints, (line, cells) = account.hints, rows[0]
    own, may_be_gap = model.numbers_in(cells), hints.has_gaps and not hints.finite
    has_words = any(map(is_label, own))
    if hints.keeps(line) or count == 1 or not own:
        return True
    if _has_wanted(cells, hints) and not _has_wanted(header or [], hints):
        return False
    if any(map(is_missing, own)) and (header or not has_words):
        return True
    if _is_named_gap(rows[0], model):
        if header or not may_be_gap:
            return bool(header) and (may_be_gap or len(own) == 1)
        if is_gap := hints.length in (count, len(own)) and rows[1].line == line + 1:
            reason = "taken as not measured, and not as a title, to fit the rows of A"
            account.add("line", line, reason, rows[0].text, "skip")
        return is_gap
    if header:  # only units are not data, and among those 1 stands for none
        others = [cell for cell in own if cell not in ("", "1")]
        return _has_number(others) or ("1" in own and len(others) < 2)
    if not _has_number(cells):
        return not any(map(is_label, cells))
    if _is_aside(rows[0], model, is_below=False):
        return False
    return not (has_words and hints.first_row == "header") and not _is_numeric_header(rows, hints)


def _is_numeric_header(rows: list[Row], hints: TextHints) -> bool:
    """Whether numbers name the columns, by the corner cell or by how pandas numbers them."""
    (line, cells), *below = rows
    if cells[0] == "0" and counts_up(cells) and len(cells) > (2 if hints.length else 1):
        is_open = _are_whole(below, slice(None))
        if (
            is_open
            and not hints.first_row
            and len(cells) > 2
            and hints.length in (None, len(cells))
        ):
            raise ValueError(
                f"line {line}: 0, 1, 2, ... could be column names or data; "
                "pass --first-row header or --first-row data"
            )
        return hints.first_row == "header" if hints.first_row else not is_open
    start, under = next((place, cell) for place, cell in enumerate(below[0].cells) if cell)
    corner, *names = cells[start:] or ["0"]
    is_index = may_name_rows(corner) and not may_name_rows(under)
    names = list(filter(None, itertools.dropwhile(may_name_rows, names)))
    if is_index and names and (counts_up(names) or hints.first_row == "header"):
        return True
    values = [parse_number(name, "," if "," in name else ".") for name in names]
    is_set_apart = is_index or (is_label(corner) and is_number(under))
    if hints.first_row or not is_set_apart or not values or None in values:
        return False
    if is_label(under) and corner.lower() in ("", "id", "index", "name", "date"):
        return True
    is_named = corner or _are_whole(below[:3], slice(start, start + 1))
    return bool(is_named) and is_ordered(np.array(values))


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
