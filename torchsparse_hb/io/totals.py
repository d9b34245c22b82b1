"""Rows that sum up other rows. A name suggests one, and the arithmetic decides."""

import functools
import itertools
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
_STATISTIC = re.compile(r"(?i)s\.?d\.?|std(ev)?|sem?|var|median|m(in|ax)(imum)?|count|\d\d%")
_MAY_BE_STATISTIC = re.compile(  # which is enough for a doubt, but not to leave a row out
    rf"(?i)\W*(?:{_STATISTIC.pattern[4:]}|n|r?sd|cv|iqr|range|mode|anzahl|spannweite"
    r"|st(andar)?d?\W*(dev|err|abw|fehler)\w*|varian(ce|z)|.*(quartile?|percentile))\W*(\(.*\))?"
)
# The greatest chance of a coincidence, for a row with such a word in its name and for one without.
_CHANCE_IF_HINTED, _CHANCE_IF_UNNAMED = 1e-3, 1e-6
_MOST_HINTED, _MOST_COLUMNS = 200, 200
_FIVE_DIGITS = 1e-4  # MATLAB's csvwrite keeps no more


def without_totals(body: Body, places: list[int], account: Account) -> Body:
    """`places` are the columns that a total would add up."""
    hints, count, names = account.hints, len(body.lines), dict[int, str]()
    doubts = dict[int, str]()
    for cells in map(body.cells_of, sorted(body.odd, reverse=True)):
        unsure = set(filter(_MAY_BE_STATISTIC.fullmatch, set(cells)))
        doubts |= {row: name for row, name in enumerate(cells) if name in unsure}
        suspects = {*filter(_HINT.search, set(cells)), *filter(_STATISTIC.fullmatch, cells[-9:])}
        names |= {row: name for row, name in enumerate(cells) if name in suspects}
    values, is_data, start = body.values.real[:, places[:_MOST_COLUMNS]], np.ones(count, bool), 0
    for row, name in sorted(({count - 1: ""} | names).items()) if count > 2 and places else ():
        is_named, is_hinted = bool(_TOTAL.fullmatch(name)), bool(_HINT.search(name))
        is_checked, line = len(names) <= _MOST_HINTED or row == count - 1, body.lines[row]
        # Of all the others, or of its own block; a first row of wavelengths may yet be the header.
        blocks = [np.s_[1:]] if not row else [np.s_[max(start, 1) : row], np.s_[:row]]
        chances = (_chance(values[row], values[b][is_data[b]], is_hinted) for b in blocks)
        chance = min(chances) if is_checked else np.inf
        limit = 1.0 if is_named else _CHANCE_IF_HINTED if is_hinted else _CHANCE_IF_UNNAMED
        is_problem = not is_hinted and len(places) == hints.length  # which may well be a sum
        follows = row == start > 0 and (is_named or _STATISTIC.fullmatch(name))
        if hints.keeps(line):
            continue
        is_count = name == "count" and (values[row] == row).all()  # the first row of describe()
        if follows or is_count or (chance <= limit and not is_problem):
            account.add("line", line, "taken as a total or statistic of other rows", name, "keep")
            is_data[row], start = False, row + 1
        elif is_named and is_checked and is_far(values, row).mean() > 0.5:
            flags = " or ".join(hints.flag(f"{verb}-lines", line) for verb in ("skip", "keep"))
            cause = f"{name!r} is not the total of the other rows, nor like them"
            raise ValueError(f"line {line}: {cause}; pass {flags}")
        elif is_named or chance < 1:
            doubts[row] = name or doubts.get(row, "")
    doubts = {
        body.lines[row]: name
        for row, name in sorted(doubts.items())
        if is_data[row] and not hints.keeps(body.lines[row])
        if name.lower() != "n" or (values[row] == values[row].round()).all()  # or it is north
    }
    listed = ", ".join(filter(None, dict.fromkeys(doubts.values())))
    for line in doubts:
        account.add(
            "line", line, "taken as data, but could be a total or statistic", listed, "skip"
        )
    if is_data.all():
        return body
    cells_of = functools.cache(lambda place: [*itertools.compress(body.cells_of(place), is_data)])
    return body._replace(values=body.values[is_data], lines=body.lines[is_data], cells_of=cells_of)


@np.errstate(all="ignore")
def is_far(values: np.ndarray, row: int) -> np.ndarray:
    """For each column, whether a row lies outside the others by more than half their range."""
    low, high = (end.reduce(np.delete(values, row, 0)) for end in (np.fmin, np.fmax))
    return abs(values[row] - (low + high) / 2) > high - low


@np.errstate(all="ignore")
def _chance(row: np.ndarray, block: np.ndarray, is_hinted: bool) -> float:
    """That a row of data would be so near the sum, or if hinted the mean; infinite if it is not."""
    if len(block) < 3 - is_hinted or not (is_given := np.isfinite(row)).any():
        return np.inf
    is_known = np.isfinite(block)
    total, counts, unit = block.sum(0, where=is_known), is_known.sum(0), _unit(block[:50])
    norm = np.sqrt(np.square(block).sum(0, where=is_known))
    miss, scale = abs(row - total), np.maximum(abs(total), norm / np.sqrt(counts))
    rounding = unit * np.sqrt(counts)
    if is_hinted:
        miss, rounding = np.fmin(miss, abs(row - total / counts)), rounding + _unit(row[None]) / 2
    else:  # among coarse numbers, only an exact sum tells
        rounding[100 * rounding > scale] = 0
    is_near = miss <= rounding + _FIVE_DIGITS * (norm + abs(row))
    is_given[0] &= is_near[0] or unit[0] < 1 or is_given.sum() == 1  # an index is not added up
    is_sum = (abs(block) > _FIVE_DIGITS * norm).sum(0) > 1  # and not one large number, or a copy
    is_telling = is_near & is_sum & (row != 0) & (block != row).all(0)
    chances = np.minimum(np.maximum(miss, unit) / scale, 1)[is_telling]
    return float(chances.prod()) if is_near[is_given].all() else np.inf


def _unit(block: np.ndarray) -> np.ndarray:
    """Of the last decimal that each column shows."""
    shows = [np.isclose(block.round(d), block, 1e-14, 0, equal_nan=True).all(0) for d in range(13)]
    return np.select(shows, list(10.0 ** -np.arange(13)))
