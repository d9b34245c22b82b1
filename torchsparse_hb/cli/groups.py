"""A label for each column of A, from numbers in any format, or from words in text or a sheet."""

import re
from collections import Counter

import numpy as np

from ..io.account import Account
from ..io.arrays import read_words
from ..io.cells import NOTE, Row, comparable, counts_up, series_of
from ..io.columns import Labelled
from ..io.lines import Lines
from ..io.numbers import is_number
from ..io.separators import split
from ..io.workbook import Grid
from .accounts import Arguments, hints_for
from .inputs import read_dense
from .names import matched

_MOST_TITLES = 3  # that only the count can tell from labels
_HEADING = re.compile(r"(?i)\D*(group|label|block|class|cluster|category)\D*")


def read_labels(arguments: Arguments, A: Labelled) -> np.ndarray:
    path, n = arguments["groups"], A.values.shape[1]
    if (grid := read_words(path, n, hints_for(arguments, "groups"), _rows_of_words)) is None:
        labels = read_dense(arguments, "groups").numpy().ravel()
        if len(labels) != n:
            raise ValueError(f"{path} has {len(labels)} labels, but A has {n} columns")
        return labels
    arguments["accounts"]["groups"] = grid.account
    try:
        return _labels(grid, n, A.column_names)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None


def _rows_of_words(lines: Lines) -> list[Row]:
    """For a file that may hold no numbers, so that only the marks themselves can vote."""
    texts = [re.sub(r'"[^"]*"', "x", text) for _, text in lines if not re.match(r"\s*[#%] ", text)]
    votes = {mark: sum(mark in text for text in texts) for mark in ";\t|,"}
    mark = max(votes, key=votes.__getitem__)
    if not votes[mark] or 2 * votes[mark] < len(texts):
        pairs = [text.split() for text in texts[1:]]  # a column's name and then its group, say
        are_keyed = len({pair[0] for pair in pairs if len(pair) == 2}) == len(pairs)
        mark = " " * (len(texts) <= 2 or are_keyed)
    return [Row(number, split(text, mark)) for number, text in lines]


def _labels(grid: Grid, n: int, names: list[str] | None) -> np.ndarray:
    account = grid.account
    rows, numbers, (down, across) = _as_list(grid, n)
    headings, rows = _without_frame(rows, n, down, account)
    account.used = {down: [row.line for row in rows], across: numbers}
    if len(rows) != n:
        raise ValueError(f"has {len(rows)} labels, but A has {n} columns")
    columns = list(map(list, zip(*(row.cells for row in rows), strict=True)))
    kept = [p for p, number in enumerate(numbers) if account.hints.picks(f"keep-{across}s", number)]
    named = [place for place, heading in enumerate(headings) if _HEADING.fullmatch(heading)]
    repeating = [place for place, cells in enumerate(columns) if len(set(cells)) < n]
    repeating = [place for place in repeating if len(set(columns[place])) > 1] or repeating
    place, *rivals = kept or [p for p in named if p in repeating] or repeating or named or [-1]
    if rivals:
        flag = account.hints.flag(f"keep-{across}s", numbers[place])
        raise ValueError(f"has several columns that could be the groups; choose one, as by {flag}")
    labels, account.used[across] = columns.pop(place), [chosen := numbers.pop(place)]
    for number in numbers:
        account.add(across, number, f"not the groups, which are in {across} {chosen}", undo="keep")
    if "" in labels:
        raise ValueError(f"has no label in {down} {rows[labels.index('')].line}")
    if order := _order_of(columns, names, account):
        labels = [labels[place] for place in order]
        account.remarks.append("its labels are put in the order of the columns of A")
    folded = list(map(_folded, labels))
    if len(set(folded)) < len(set(labels)):
        account.remarks.append("labels that differ only in case, or as 1 and 1.0 do, are one group")
    return np.array(folded)


def _folded(label: str) -> str:
    """A number stays text, since 1.1 and 1.10 may well be two sections."""
    return re.sub(r"\.0+$", "", label) if is_number(label) else comparable(label)


def _as_list(grid: Grid, n: int) -> tuple[list[Row], list[int], tuple[str, str]]:
    """With a row for each label, also where they run across the page; the numbers of its cells."""
    account, width, units = grid.account, len(grid.columns), ("line", "column")
    account.sizes["column"] = max(grid.columns, default=0)
    rows = _without_comments([row for row in grid.rows if any(row.cells)], account)
    table = {line: cells + [""] * (width - len(cells)) for line, cells in rows}
    columns = {
        number: list(cells)
        for number, cells in zip(grid.columns, zip(*table.values(), strict=True), strict=False)
        if not account.skips("column", number) and any(cells)
    }
    numbers = list(table)
    if len(table) < n <= len(columns):
        numbers, units = list(columns), ("column", "line")
        columns = dict(zip(table, map(list, zip(*columns.values(), strict=True)), strict=True))
    for number, cells in list(columns.items()):
        if 2 * sum(map(bool, cells)) <= len(cells):
            account.add(units[1], number, "mostly empty, and taken as a title or note")
            del columns[number]
    listed = map(Row, numbers, map(list, zip(*columns.values(), strict=True)))
    return [row for row in listed if any(row.cells)], list(columns), units


def _without_comments(rows: list[Row], account: Account) -> list[Row]:
    """A label may begin with # or %, as a colour does. It is then like the others."""
    tight = Counter(series_of(row.cells[0]) for row in rows if re.match(r"[#%]\w", row.cells[0]))
    kept: list[Row] = []
    for row in rows:
        count = tight[series_of(row.cells[0])]
        is_label = count > 1 or (count and 2 * tight.total() > len(rows))
        is_row = kept and len(kept[-1].cells) == sum(map(bool, row.cells)) > 1
        if row.is_marked and not account.hints.keeps(row.line):
            if not (is_label or is_row):
                account.add("line", row.line, "taken as a comment", row.text, "keep")
                continue
            account.add("line", row.line, "taken as data, and not as a comment", undo="skip")
        kept.append(row)
    return kept


def _without_frame(
    rows: list[Row], n: int, unit: str, account: Account
) -> tuple[list[str], list[Row]]:
    """The headings, and the rows under them that are not notes."""
    hints, headings = account.hints, list[str]()
    patterns, middle = Counter(series_of(row.cells[-1]) for row in rows), rows[1:-1]
    most_spaces = max((row.text.count(" ") for row in middle), default=np.inf)
    are_notes = 2 * sum(bool(NOTE.match(row.text)) for row in middle) > len(middle)

    def is_aside(row: Row) -> bool:
        """It is short of cells, or alone of its kind and a note or a sentence."""
        is_note = NOTE.match(row.text) and not are_notes
        if len(row.cells) > 1:
            return not row.cells[-1] or bool(is_note and ":" in row.cells[0])
        is_sentence = row.text.count(" ") > most_spaces + 1
        return patterns[series_of(row.text)] == 1 and bool(is_note or is_sentence)

    def is_free(row: Row) -> bool:
        return len(rows) > 1 and not hints.picks(f"keep-{unit}s", row.line)

    while rows and is_free(rows[-1]) and is_aside(rows[-1]):
        account.add(unit, rows[-1].line, "taken as a note", rows.pop().text, "keep")
    while rows and is_free(row := rows[0]) and (hints.first_row != "data" or len(rows) > n):
        label, is_header = row.cells[-1], is_aside(row) or _heads(row, rows[1:])
        could_be = patterns[series_of(label)] == 1
        could_be |= label == "0" and len(rows) <= n + 1  # as pandas heads a series
        could_be |= hints.first_row == "header" and len(rows) == n + 1
        if not is_header and not (could_be and n < len(rows) <= n + _MOST_TITLES):
            if could_be and not headings:
                account.add(unit, row.line, "a label, but could be a header", label, "skip")
            break
        reason = "taken as a title or header" + ", to fit the columns of A" * (not is_header)
        account.add(unit, row.line, reason, row.text, "keep")
        headings = rows.pop(0).cells
    return headings, rows


def _heads(row: Row, below: list[Row]) -> bool:
    """Whether a row shows by itself that it is a header."""
    columns = list(zip(*(other.cells for other in below), strict=True))
    pairs = zip(row.cells, columns, strict=True)
    return bool(
        any(not is_number(cell) and all(map(is_number, cells)) for cell, cells in pairs)
        or (not row.cells[0] and all(columns[0]))
        or (_HEADING.fullmatch(row.cells[-1]) and not any(map(_HEADING.fullmatch, columns[-1])))
    )


def _order_of(keys: list[list[str]], names: list[str] | None, account: Account) -> list[int] | None:
    """By the names of the columns of A, or else by their numbers."""
    counts = [key for key in keys if counts_up(sorted(key, key=lambda cell: (len(cell), cell)))]
    named = tuple(key for key in keys if key not in counts or set(key) == set(names or ()))
    match = matched((names or [],), named, is_asked=any(key in counts for key in named))
    if match.conflict:
        raise ValueError(f"names its columns otherwise than A does: {match.conflict}")
    if match.agrees:
        return match.order
    if counts and not counts_up(counts[0]):
        return np.argsort(list(map(int, counts[0]))).tolist()
    if doubt := "A has no names for its columns" if named and not names else match.doubt:
        account.remarks.append(f"{doubt}, so its labels are taken in order")
    return None
