"""Rows that sum up other rows. A name suggests one, and the arithmetic decides."""

import re

import numpy as np

from .account import Account
from .body import Body

_WORDS = (
    r"(?:sub-?|grand )?total(?:s|e|es)?|sums?|(?:zwischen)?summe|(?:ins)?gesamt(?:summe|ergebnis)?"
    r"|somme|suma|mean|average|avg|mittelwert|durchschnitt|moyenne"
)
_TOTAL = re.compile(rf"(?i)\W*(?:{_WORDS})\W*")
_HINT = re.compile(rf"(?i)\b(?:{_WORDS}|all|overall|ergebnis)\b")
_STATISTIC = re.compile(r"(?i)s\.?d\.?|std(ev)?|sem?|var|median|min(imum)?|max(imum)?|count")
# The greatest chance of a coincidence, for a row with such a word in its name and for one without.
_CHANCE_IF_HINTED, _CHANCE_IF_UNNAMED = 1e-3, 1e-6
_MOST_HINTED, _MOST_COLUMNS = 200, 200
_FIVE_DIGITS = 1e-4  # MATLAB's csvwrite keeps no more


def without_totals(body: Body, places: list[int], account: Account) -> Body:
    """`places` are the columns that a total would add up."""
    hints, count, names = account.hints, len(body.lines), dict[int, str]()
    if count < 3 or not places:
        return body
    for cells in map(body.cells_of, sorted(body.odd, reverse=True)):
        suspects = set(filter(_HINT.search, set(cells))) | set(
            filter(_STATISTIC.fullmatch, cells[-9:])
        )
        names |= {row: name for row, name in enumerate(cells) if name in suspects}
    values, is_data, start = body.values.real[:, places[:_MOST_COLUMNS]], np.ones(count, bool), 0
    for row, name in sorted(({count - 1: ""} | names).items()):
        if hints.keeps(line := body.lines[row]):
            continue
        is_named, is_hinted = bool(_TOTAL.fullmatch(name)), bool(_HINT.search(name))
        chance, is_checked = np.inf, len(names) <= _MOST_HINTED or row == count - 1
        if is_checked:
            # Of all above, or of its own block; a first row of wavelengths may yet be the header.
            blocks = (
                [values[:row][is_data[:row]], values[max(start, 1) : row]] if row else [values[1:]]
            )
            chance = min(_chance(values[row], block, is_hinted) for block in blocks)
        limit = 1.0 if is_named else _CHANCE_IF_HINTED if is_hinted else _CHANCE_IF_UNNAMED
        is_problem = not is_hinted and len(places) == hints.length  # which may well be a sum
        follows = row == start > 0 and (is_named or _STATISTIC.fullmatch(name))
        if follows or (chance <= limit and not is_problem):
            account.add("line", line, "taken as a total or statistic of other rows", name, "keep")
            is_data[row], start = False, row + 1
        elif (
            is_named and is_checked and is_far(values[row], np.delete(values, row, 0)).mean() > 0.5
        ):
            raise ValueError(
                f"line {line}: {name!r} is not the total of the other rows, nor like them; "
                f"pass {hints.flag('skip-lines', line)} or {hints.flag('keep-lines', line)}"
            )
        elif is_named or chance < 1:
            account.add("line", line, "taken as data, but could be a total", name, "skip")
    return body if is_data.all() else body.only(is_data)


def is_far(row: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each column, whether it lies outside the others by more than half their range."""
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    with np.errstate(all="ignore"):
        return abs(row - (low + high) / 2) > high - low


@np.errstate(all="ignore")
def _chance(row: np.ndarray, block: np.ndarray, is_hinted: bool) -> float:
    """That a row of data would be so near the sum, or if hinted the mean; infinite if it is not."""
    if len(block) < 3 - is_hinted or not (is_given := np.isfinite(row)).any():
        return np.inf
    counts = np.isfinite(block).sum(0)
    block = block if (counts == len(block)).all() else np.nan_to_num(block, posinf=0, neginf=0)
    total, size, unit = (
        block.sum(0),
        np.sqrt(np.einsum("ij,ij->j", block, block)),
        _unit(block[:50]),
    )
    miss, rounding = abs(row - total), unit * np.sqrt(len(block))
    if is_hinted:
        miss, rounding = np.fmin(miss, abs(row - total / counts)), rounding + _unit(row[None]) / 2
    is_near = miss <= _FIVE_DIGITS * (size + abs(row)) + rounding * (
        is_hinted | (100 * rounding < size)
    )
    is_given[0] &= is_near[0] or unit[0] < 1 or is_given.sum() == 1  # an index is not added up
    if not is_near[is_given].all():
        return np.inf
    is_telling = is_near & (row != 0) & (np.count_nonzero(block, axis=0) > 1)
    return float(np.minimum(np.maximum(miss, unit) / size, 1)[is_telling].prod())


def _unit(block: np.ndarray) -> np.ndarray:
    """Of the last decimal that each column shows."""
    unit = np.zeros(block.shape[1])
    for decimals in range(12, -1, -1):
        unit[np.isclose(block.round(decimals), block, 1e-14, 0).all(0)] = 10.0**-decimals
    return unit
