"""The columns of a table's data: its numbers, and the names, identifiers and margins among them."""

import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .account import Account
from .body import Body
from .cells import TextHints, comparable, is_label, is_missing, shown
from .frame import Frame
from .identifiers import IDENTIFIER, may_name_rows, verdict_on
from .numbers import is_number, parse_number
from .totals import without_totals

_REASONS = {  # and the flag that undoes each
    "names": ("taken as names, and left out", ""),
    "index": ("taken as an index or dates, and left out", "keep"),
    "flagged": ("taken as an index by --first-column, and left out", ""),
    "doubtful": ("taken as data, but could be an index as by --first-column", "skip"),
}


class Labelled(NamedTuple):
    """An array, with the names that its file gave to its rows and columns."""

    values: Any
    account: Account
    row_names: tuple[list[str], ...] = ()  # one list for each column that held names
    column_names: list[str] | None = None
    first_row: list[str] | None = None  # as it was written, where it may yet be a header
    bare_lines: list[int] | None = None  # those with only separators; a sheet has no such thing
    took_index_flag: bool = False


def labelled(frame: Frame, body: Body, account: Account) -> Labelled:
    """The numbers that are data. Every other line and column is in the account."""
    header, numeric = frame.header, np.flatnonzero(~np.isnan(body.values[:50]).all(0)).tolist()
    summed = [p for p in numeric if not (header and header[p] and may_name_rows(header[p]))]
    body = without_totals(body, summed, account)
    verdicts = _verdicts(frame, body, max(numeric, default=0), account)
    data = [place for place, verdict in verdicts.items() if verdict in ("data", "doubtful")]
    if not data:
        raise ValueError(f"line {body.lines[0]}: the file holds no numbers")
    _check_cells(frame, body, data, account.hints)
    account.sizes["column"] = frame.columns[-1]
    account.used = {"line": body.lines, "column": np.array(frame.columns)[data]}
    line, first = next(row for row in frame.rows if row.line == body.lines[0])
    may_be_header = len(header or "") < 2 <= len(body.lines)  # a lone word may be only a title
    return Labelled(
        body.values if len(data) == len(frame.columns) else body.values[:, data],
        account,
        tuple(body.cells_of(place) for place in sorted(verdicts.keys() - data)),
        header and [header[place] for place in data],
        [first[p] for p in data] if may_be_header and not account.hints.keeps(line) else None,
        frame.bare,
        "flagged" in verdicts.values(),
    )


def _verdicts(frame: Frame, body: Body, last: int, account: Account) -> dict[int, str]:
    """On each column that is not empty or skipped. `last` is the last one that has a number."""
    hints, wanted = account.hints, set(map(comparable, account.hints.wanted))
    verdicts, after, flag = {}, "nothing", hints.first_column or ""
    for place, number in enumerate(frame.columns):
        heading = frame.header[place] if frame.header else None
        cells = set(body.cells_of(place)) if place in body.odd else set()
        # In a single row, a word or a gap among the numbers is a fault.
        is_amid = len(body.lines) == 1 and after == "data" and (any(cells) or place < last)
        is_margin = cells == {""} and not heading and (hints.has_gaps or not is_amid)
        if account.skips("column", number) or is_margin:
            continue
        is_kept = hints.picks("keep-columns", number) or (is_amid and cells)
        is_needed = (after != "data" and place >= last) or comparable(heading or "") in wanted
        verdict, written = "data", partial(body.cells_of, place)
        is_declared = after == "nothing" and flag in ("index", "always")
        if not is_kept and _are_names(cells, heading, is_declared):
            verdict = "names"
        elif not (is_kept or is_needed or cells == {""}):
            verdict = verdict_on(body.values[:, place:], written, heading, after, flag)
        if verdict == "open":
            runs = f"line {body.lines[0]}: the first column runs {', '.join(written()[:2])}, ..."
            flags = "--first-column index or --first-column data"
            raise ValueError(f"{runs} and could be an index or data; pass {flags}")
        if verdict != "data":
            text = ": ".join(filter(None, (heading, frame.rows[0].cells[place])))
            account.add("column", number, _REASONS[verdict][0], text, _REASONS[verdict][1])
            if after == "nothing" and flag == "data":
                remark = f"--first-column data is not for this file, as column {number} shows"
                account.remarks.append(remark)
        verdicts[place] = verdict
        after = "data" if after == "data" or verdict in ("data", "doubtful") else "names"
    return verdicts


def _are_names(cells: set[str], heading: str | None, is_declared: bool) -> bool:
    """Among names, one that looks like a number needs a heading or a flag to be no fault."""
    cells = {cell for cell in cells if cell and not is_missing(cell)}
    if heading == "" or IDENTIFIER.fullmatch(heading or ""):
        is_declared = is_declared or not any(re.search(r"\d[.,]\d", cell) for cell in cells)
    if is_declared:
        return not all(map(is_number, cells))
    return any(map(is_label, cells)) and not any(map(is_number, cells))


def _check_cells(frame: Frame, body: Body, data: list[int], hints: TextHints) -> None:
    odd, mark = sorted(body.odd.intersection(data)), body.decimals.mark
    for row, column in np.argwhere(np.isnan(body.values[:, odd])):
        cell = body.cells_of(place := odd[column])[row]
        is_gap = not cell or is_missing(cell)
        if parse_number(cell, mark) is not None or (is_gap and hints.has_gaps):
            continue
        cause = f"{shown(cell)} is not a number" if cell else "the cell is empty"
        heading = comparable(frame.header[place]) if frame.header else ""
        if frame.header and not any(body.cells_of(place)):  # left out, it would renumber x
            flag = hints.flag("skip-columns", frame.columns[place])
            cause += f", like all under {shown(frame.header[place])}; fill them, or pass {flag}"
        elif is_gap and (hints.length or heading in map(comparable, hints.wanted)):
            cause += "; if it is a measurement that is missing, pass --missing"
        elif is_number(cell):
            cause += f" with {mark!r} as the decimal mark, which other cells use"
        elif cell and place == 0 and len(data) > 1:
            cause += "; if the column holds names, pass --first-column index"
        raise ValueError(f"line {body.lines[row]}, column {frame.columns[place]}: {cause}")
