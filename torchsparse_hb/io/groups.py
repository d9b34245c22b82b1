"""A label for each column of A, from a list or a table that may hold nothing but words."""

import re
from collections import Counter

import numpy as np

from .account import Account
from .cells import Row, comparable, counts_up, pattern_of
from .frame import NOTE, is_marked, text_of
from .lines import Lines
from .names import matching_order
from .numbers import is_number
from .separators import split

_HEADING = re.compile(r"\D*(group|label|block|class|cluster|category)\D*", re.IGNORECASE)


def rows_of_words(lines: Lines) -> list[Row]:
    unquoted = [
        re.sub(r'"[^"]*"', "", text) for _, text in lines if not re.match(r"\s*[#%] ", text)
    ]
    marks = Counter(mark for mark in ";\t|," for text in unquoted if mark in text)
    separator = next(
        (mark for mark, count in marks.most_common(1) if 2 * count >= len(unquoted)), ""
    )
    words = [text.split() for text in unquoted[1:]]  # a column's name and then its group, say
    are_pairs = all(len(pair) == 2 for pair in words) and len({a for a, _ in words}) == len(words)
    separator = separator or " " * (len(unquoted) <= 2 or are_pairs)
    return [Row(number, split(text, separator)) for number, text in lines]


def group_labels(
    rows: list[Row], numbers: list[int], n: int, names: list[str] | None, account: Account
) -> np.ndarray:
    """`numbers` are those of a sheet's columns, and `names` those of the n columns of A."""
    hints, rows = account.hints, _without_comments([r for r in rows if any(r.cells)], account)
    width = max((len(row.cells) for row in rows), default=0)
    numbers, units = numbers or list(range(1, width + 1)), ["line", "column"]
    account.sizes["column"] = max(numbers, default=0)
    grid = np.array([row.cells + [""] * (len(numbers) - len(row.cells)) for row in rows], object)
    grid = grid.reshape(len(rows), len(numbers))
    is_used = grid.astype(bool).any(0) & [not account.skips("column", c) for c in numbers]
    grid, axes = (
        grid[:, is_used],
        [np.array([row.line for row in rows]), np.array(numbers)[is_used]],
    )
    if len(grid) < n <= grid.shape[1]:  # they run across the page
        grid, axes, units = grid.T, axes[::-1], units[::-1]
    is_full = 2 * grid.astype(bool).sum(0) > len(grid)
    for number in axes[1][~is_full]:
        account.add(units[1], number, "mostly empty, and taken as a title or note")
    grid, axes[1] = grid[:, is_full], axes[1][is_full]
    table = [Row(number, list(cells)) for number, cells in zip(axes[0], grid, strict=True)]
    headings, table = _without_frame([row for row in table if any(row.cells)], n, units[0], account)
    if len(table) != n:
        account.close(*([[row.line for row in table], axes[1]][:: 1 if units[0] == "line" else -1]))
        raise ValueError(f"it has {len(table)} labels, but A has {n} columns")

    columns = [list(cells) for cells in zip(*(row.cells for row in table), strict=True)]
    named = [place for place, heading in enumerate(headings) if _HEADING.fullmatch(heading)]
    kept = [p for p, number in enumerate(axes[1]) if hints.picks(f"keep-{units[1]}s", number)]
    repeating = [place for place, cells in enumerate(columns) if len(set(cells)) < n]
    repeating = [place for place in repeating if len(set(columns[place])) > 1] or repeating
    chosen = (
        kept or [p for p in named if p in repeating] or repeating or named or [len(columns) - 1]
    )
    if len(chosen) > 1:
        flag = hints.flag(f"keep-{units[1]}s", axes[1][chosen[0]])
        raise ValueError(f"several columns could be the groups; choose one, as by {flag}")
    labels, used = columns.pop(chosen[0]), [[row.line for row in table], axes[1][chosen]]
    if "" in labels:
        raise ValueError(f"{units[0]} {table[labels.index('')].line}: the label is missing")
    for number in np.delete(axes[1], chosen):
        reason = f"not the groups, which are taken from {units[1]} {used[1][0]}"
        account.add(units[1], number, reason, undo="keep")
    if (order := _order_of_columns(columns, names, account)) is not None:
        labels = [labels[place] for place in order]
        account.remarks.append("its labels are put in the order of the columns of A")
    folded = [re.sub(r"(?<=\d)\.0+$", "", x) if is_number(x) else comparable(x) for x in labels]
    if len(set(folded)) < len(set(labels)):
        account.remarks.append("labels that differ only in case, or as 1 and 1.0 do, are one group")
    account.close(*used[:: 1 if units[0] == "line" else -1])
    return np.array(folded)


def _without_comments(rows: list[Row], account: Account) -> list[Row]:
    """A label may begin with # or %, as a colour does. It is then like the others."""
    patterns = Counter(pattern_of(row.cells[0]) for row in rows)
    tight = sum(bool(re.match(r"[#%]\w", row.cells[0])) for row in rows)
    plain = [row for row in rows if not is_marked(row.cells)]
    kept = []
    for line, cells in rows:
        is_label = re.match(r"[#%]\w", cells[0]) and (
            2 * tight > len(rows) or patterns[pattern_of(cells[0])] > 1
        )
        is_row = plain and line > plain[0].line and len(plain[0].cells) == sum(map(bool, cells)) > 1
        if not is_marked(cells) or account.hints.picks("keep-lines", line):
            kept.append(Row(line, cells))
        elif is_label or is_row:
            account.add("line", line, "taken as data, though marked as a comment", cells[0], "skip")
            kept.append(Row(line, cells))
        else:
            account.add("line", line, "taken as a comment", text_of(cells), "keep")
    return kept


def _without_frame(
    rows: list[Row], n: int, unit: str, account: Account
) -> tuple[list[str], list[Row]]:
    """The headings, and the rows under them that are not notes."""
    hints, headings = account.hints, list[str]()
    patterns = Counter(pattern_of(row.cells[-1]) for row in rows)
    labels = Counter(row.cells[-1] for row in rows)

    def is_unlike(row: Row) -> bool:
        return patterns[pattern_of(row.cells[-1])] == 1 and not hints.picks(
            f"keep-{unit}s", row.line
        )

    def is_aside(row: Row) -> bool:
        """Told from a label without counting: it is a note, a sentence, or short of cells."""
        text, others = text_of(row.cells), [r.cells[-1] for r in rows[1:-1]]
        is_short = not row.cells[-1] and 2 * labels[""] < len(rows) and (len(rows) > n)
        is_prose = text.count(" ") > 1 + max((c.count(" ") for c in others), default=9)
        is_note = NOTE.match(text) and not any(map(NOTE.match, others[: len(others) // 2 + 1]))
        is_lone = len(row.cells) == 1 and is_unlike(row)
        return not hints.picks(f"keep-{unit}s", row.line) and (
            is_short or (is_lone and bool(is_note or is_prose))
        )

    while len(rows) > 1 and is_aside(rows[-1]):
        account.add(unit, rows[-1].line, "taken as a note", text_of(rows.pop().cells), "keep")
    while len(rows) > 1 and not hints.picks(f"keep-{unit}s", (row := rows[0]).line):
        label, below = row.cells[-1], [other.cells[-1] for other in rows[1:]]
        is_plain = not all(row.cells) and all(rows[1].cells) and not row.cells[0]
        is_plain |= is_unlike(row) and all(map(is_number, below))
        is_plain |= (
            is_unlike(row)
            and bool(_HEADING.fullmatch(label))
            and not any(map(_HEADING.fullmatch, below))
        )
        could_be = is_unlike(row) or (label == "0" and len(rows) <= n + 1)
        if hints.first_row == "data" and len(rows) <= n:
            break
        if is_aside(row) or is_plain:
            account.add(unit, row.line, "taken as a title or header", text_of(row.cells), "keep")
        elif could_be and len(rows) > n:
            reason = "taken as a title or header, to fit the columns of A"
            account.add(unit, row.line, reason, text_of(row.cells), "keep")
        else:
            if could_be and not headings and len(set(below)) < len(below):
                account.add(
                    unit, row.line, "taken as a label, but could be a header", label, "skip"
                )
            break
        headings = rows.pop(0).cells
    return headings, rows


def _order_of_columns(
    keys: list[list[str]], names: list[str] | None, account: Account
) -> list[int] | None:
    """By the names of the columns of A, or else by their numbers."""
    named = tuple(key for key in keys if not counts_up(sorted(key, key=lambda k: (len(k), k))))
    if names and (named or any(set(key) == set(names) for key in keys)):
        try:
            order, remark = matching_order((names,), named or tuple(keys), account.hints.match)
        except ValueError as error:
            raise ValueError(f"it names its columns otherwise than A does: {error}") from None
        if not remark:
            return order
        account.remarks.append(remark)
    for key in keys:
        if key not in named and not counts_up(key):
            return np.argsort(list(map(int, key))).tolist()
    return None
