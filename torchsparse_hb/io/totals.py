"""Rows that sum up other rows. A name suggests one, and the arithmetic decides."""

import re

import numpy as np

from .account import Account
from .body import Body

_WORDS = (
    r"(?:sub-?|grand )?total(?:s|e|es)?|sums?|(?:zwischen)?summe|(?:ins)?gesamt(?:summe|ergebnis)?"
    r"|somme|suma|mean|average|avg|mittelwert|durchschnitt|moyenne"
)
_TOTAL = re.compile(rf"\W*(?:{_WORDS})\W*", re.IGNORECASE)
_HAS_TOTAL = re.compile(rf"\b(?:{_WORDS}|all|overall|ergebnis)\b", re.IGNORECASE)
_STATISTIC = re.compile(r"(?i:s\.?d\.?|std(ev)?|sem?|var|median|min(imum)?|max(imum)?|count|\d\d%)")
# The greatest chance of a coincidence, for a row with such a word in its name and for one without.
_CHANCE_IF_HINTED, _CHANCE_IF_UNNAMED = 1e-3, 1e-6
_MOST_NAMED, _MOST_COLUMNS = 500, 200
_FIVE_DIGITS = 1e-4  # MATLAB's csvwrite keeps no more


def without_totals(body: Body, places: list[int], account: Account) -> Body:
    """`places` are the columns that a total would add up."""
    hints, count, places = account.hints, len(body.lines), places[:_MOST_COLUMNS]
    names = {}
    for cells in map(body.cells_of, sorted(body.odd, reverse=True)):
        suspects = {n for n in set(cells) if _HAS_TOTAL.search(n) or _STATISTIC.fullmatch(n)}
        names |= {row: name for row, name in enumerate(cells) if name in suspects}
    is_category = len(names) > max(8, min(count // 3, _MOST_NAMED))
    is_data, start = np.ones(count, dtype=bool), 0
    for row, name in sorted(({count - 1: ""} | ({} if is_category else names)).items()):
        if count < 3 or hints.picks("keep-lines", line := body.lines[row]):
            continue
        is_named, is_hinted = bool(_TOTAL.fullmatch(name)), bool(_HAS_TOTAL.search(name))
        above, own = np.flatnonzero(is_data[:row]), body.values[row, places].real
        # A first row of wavelengths may yet turn out to be the header.
        blocks = [above, above[above >= max(start, 1)]] if row else [np.arange(1, count)]
        chance = min(_chance(own, body.values, block, places, is_hinted) for block in blocks)
        limit = 1.0 if is_named else _CHANCE_IF_HINTED if is_hinted else _CHANCE_IF_UNNAMED
        if not is_hinted and len(places) == hints.length:
            limit = 0.0  # each row is a problem, and one may well be the sum of others
        if chance <= limit or (row == start > 0 and (is_named or _STATISTIC.fullmatch(name))):
            account.add("line", line, "taken as a total or statistic of other rows", name, "keep")
            is_data[row], start = False, row + 1
        elif is_named and _stands_out(own, np.delete(body.values[:, places].real, row, 0)):
            raise ValueError(
                f"line {line}: {name!r} is not the total of the other rows, nor like them; "
                f"pass {hints.flag('skip-lines', line)} or {hints.flag('keep-lines', line)}"
            )
        elif is_named or chance < 1:
            account.add("line", line, "taken as data, but could be a total", name, "skip")
    for row, name in names.items() if is_category else ():
        if _TOTAL.fullmatch(name) and not hints.picks("keep-lines", body.lines[row]):
            account.add(
                "line", body.lines[row], "taken as data, but could be a total", name, "skip"
            )
    return body if is_data.all() else body.only(is_data)


@np.errstate(all="ignore")
def _chance(
    own: np.ndarray, values: np.ndarray, rows: np.ndarray, places: list[int], is_hinted: bool
) -> float:
    """That a row of data would be so near the sum of these rows; infinite if it is not near."""
    if len(rows) < 3 - is_hinted or not (is_given := np.isfinite(own)).any():
        return np.inf
    block, own = values.real[np.ix_(rows, np.array(places)[is_given])], own[is_given]
    counts, block = np.isfinite(block).sum(0), np.where(np.isfinite(block), block, 0.0)
    total, size, unit = block.sum(0), np.linalg.norm(block, axis=0), _unit(block[:50])
    miss, rounding = abs(own - total), unit * np.sqrt(len(rows))
    if is_hinted:
        miss, rounding = np.fmin(miss, abs(own - total / counts)), rounding + _unit(own[None]) / 2
    is_near = miss <= _FIVE_DIGITS * size + rounding * (is_hinted | (100 * rounding < size))
    is_index = unit[0] == 1 and len(own) > 1 and not is_near[0]
    if not is_near[int(is_index) :].all():
        return np.inf
    is_telling = is_near & (own != 0) & (np.count_nonzero(block, axis=0) > 1)
    return float(np.minimum(np.maximum(miss, unit) / size, 1)[is_telling].prod())


def _unit(block: np.ndarray) -> np.ndarray:
    """Of the last decimal that each column shows."""
    unit = np.zeros(block.shape[1])
    for decimals in range(12, -1, -1):
        unit[np.isclose(block.round(decimals), block, 1e-14, 0).all(0)] = 10.0**-decimals
    return unit


def _stands_out(own: np.ndarray, others: np.ndarray) -> bool:
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    return bool(2 * (abs(own - (low + high) / 2) > high - low).sum() > np.isfinite(own).sum())
