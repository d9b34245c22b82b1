"""Making two files agree by the names in them: rows of y with those of A, groups with columns."""

import re

import numpy as np

from .cells import Row, comparable, counts_up, shown

_HEADING = re.compile(r".*(group|label|block|class|cluster|category).*", re.IGNORECASE)


def matching_order(
    wanted: tuple[list[str], ...], given: tuple[list[str], ...], match: str | None
) -> list[int] | None:
    """Where each wanted row is among the given ones; None to take them as they come.

    Each side has a list for every column that names its rows.
    """
    if match == "order":
        return None
    ours, theirs = ([list(map(comparable, names)) for names in side] for side in (wanted, given))
    pairs = [(a, b) for a in ours for b in theirs if len(a) == len(b)]
    # A plain count may be no more than what pandas writes by default, so other names come first.
    pairs.sort(key=lambda pair: counts_up(pair[0]) or counts_up(pair[1]))
    doubt = None
    for first, second in pairs:
        is_count, is_unique = counts_up(first) or counts_up(second), len(set(first)) == len(first)
        if first == second:
            if is_unique and not is_count:
                return None
        elif is_unique and set(first) == set(second):
            if is_count and match is None:
                doubt = doubt or "one file numbers its rows in order, and the other does not"
                continue
            places = {name: place for place, name in enumerate(second)}
            return [places[name] for name in first]
        elif not is_count and set(first) & set(second):
            row = next(i for i, (a, b) in enumerate(zip(first, second, strict=True)) if a != b)
            doubt = (
                doubt or f"row {row + 1} is {shown(second[row])} here and {shown(first[row])} there"
            )
    if doubt is None and match == "names" and not any(first == second for first, second in pairs):
        doubt = "they have no names in common"
    if doubt is not None:
        raise ValueError(f"{doubt}; mend the names, or pass --match names or --match order")
    return None


def group_labels(
    rows: list[Row], n: int, column_names: list[str] | None
) -> tuple[np.ndarray, list[str]]:
    """One label for each of n columns, from a list or a table; and remarks on what was left out."""
    table = [row.cells for row in rows if any(row.cells)]
    width = max(map(len, table), default=0)
    columns = [
        list(cells)
        for cells in zip(*(row + [""] * (width - len(row)) for row in table), strict=True)
    ]
    columns = [cells for cells in columns if any(cells)]
    if len(table) < n <= len(columns):  # they run across the page
        columns = [
            list(cells) for cells in zip(*columns, strict=True) if sum(map(bool, cells)) >= n
        ]
    headings, columns, remarks = _without_frame(columns, n)
    if not columns or len(columns[0]) != n:
        raise ValueError(f"has {len(columns[0]) if columns else 0} labels, but A has {n} columns")

    columns = [list(map(comparable, cells)) for cells in columns]
    named = [place for place, heading in enumerate(headings) if _HEADING.fullmatch(heading)]
    repeating = [place for place, cells in enumerate(columns) if len(set(cells)) < n]
    repeating = [place for place in repeating if len(set(columns[place])) > 1] or repeating
    candidates = [p for p in named if p in repeating] or repeating or named or [len(columns) - 1]
    if len(candidates) > 1:
        raise ValueError(
            "has several columns that could be the groups; head one 'group', or keep only it"
        )
    labels = columns.pop(candidates[0])
    if "" in labels:
        raise ValueError(f"has no label in place {labels.index('') + 1}")
    if columns:
        remarks.append(f"the groups are taken from column {candidates[0] + 1} of its table")
    if (order := _order_of_columns(columns, column_names, n)) is not None:
        labels = [labels[place] for place in order]
        remarks.append("its labels are put in the order of the columns of A")
    return np.array(labels), remarks


def _without_frame(
    columns: list[list[str]], n: int
) -> tuple[list[str], list[list[str]], list[str]]:
    """The headings, the rows under them that are not notes, and remarks."""
    rows = list(zip(*columns, strict=True))
    full = [place for place, row in enumerate(rows) if all(row)]
    if len(rows) <= n or len(full) < n:
        return [], columns, []
    above, rows = rows[: full[0]], rows[full[0] : full[-1] + 1]

    def is_heading(row: tuple[str, ...]) -> bool:
        return row[-1] == "0" or all(row[-1] != other[-1] for other in rows[1:])

    while len(rows) > n and is_heading(rows[0]) and (len(rows) == n + 1 or rows[0][-1] != "0"):
        above.append(rows.pop(0))
    columns = [list(cells) for cells in zip(*rows, strict=True)]
    remarks = ["what stands above or below its labels is left out"]
    return list(above[-1]) if above else [], [cells for cells in columns if any(cells)], remarks


def _order_of_columns(
    keys: list[list[str]], column_names: list[str] | None, n: int
) -> list[int] | None:
    """By the names of the columns of A, or else by their numbers."""
    names = list(map(comparable, column_names or []))
    numberings = [[str(first + place) for place in range(n)] for first in (0, 1)]
    for wanted in (names, *numberings):
        for key in keys:
            if len(set(wanted)) == n and set(key) == set(wanted):
                places = {name: place for place, name in enumerate(key)}
                return None if key == wanted else [places[name] for name in wanted]
            if wanted is names and key != names and set(key) & set(names) and not counts_up(key):
                stranger = next(name for name, own in zip(key, names, strict=True) if name != own)
                raise ValueError(
                    f"names its columns otherwise than A does, from {shown(stranger)} on"
                )
    return None
