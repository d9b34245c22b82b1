"""Finding the rows that are totals or statistics of other rows. Columns are transposed first."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .report import ParseReport

Statistic = Callable[..., Any]

_TOTAL = (
    r"(sub-?|grand )?total[aei]?[is]?|totaal|sums?|(zwischen)?summe|(ins)?gesamt(summe|ergebnis)?"
    r"|somm[ae]|s[ou]ma|summa|total général|all|overall"
)
_MEAN = r"mean|average|avg|mittelwert|durchschnitt|moyenne|promedio"
_SAMPLE_SD = functools.partial(np.nanstd, ddof=1)


def _count(block: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(np.isfinite(block).sum(axis))


# A label of the first kind must add up. One of the second, such as "Total nitrogen", N or SE, may
# also name data. An empty tuple stands for statistics that are not checked, and so always refused.
_CERTAIN: dict[str, tuple[Statistic, ...]] = {
    f"{_TOTAL}|{_MEAN}": (np.nansum, np.nanmean),
    r"s\.?d|st(andar)?d?\W*(dev|abw)\w*|std": (_SAMPLE_SD, np.nanstd),
    r"var|varian(ce|z)": (functools.partial(np.nanvar, ddof=1), np.nanvar),
    r"median": (np.nanmedian,),
    r"min(imum)?": (np.nanmin,),
    r"max(imum)?": (np.nanmax,),
    r"count|anzahl": (_count,),
    r"sem|st(andar)?d\W*(err|fehler)\w*|rsd|cv|iqr|(\w+ )?(quartile|percentile)": (),
}
_POSSIBLE: dict[str, tuple[Statistic, ...]] = {
    rf"({_TOTAL}|{_MEAN})[\W_].*|.*[\W_]({_TOTAL}|{_MEAN}|ergebnis)": (np.nansum, np.nanmean),
    r"n": (_count,),
    r"se": (lambda block, axis: _SAMPLE_SD(block, axis) / np.sqrt(_count(block, axis)),),
    **{f"{q}%": (functools.partial(np.nanpercentile, q=q),) for q in (25, 50, 75)},
}
_PATTERNS = [
    (re.compile(rf"(?i)[*( ]*(?:{words})\W*(\(.*\))?"), statistics, kind is _CERTAIN)
    for kind in (_CERTAIN, _POSSIBLE)
    for words, statistics in kind.items()
]
_MAX_CHANCE = 1e-3  # A row of data is this seldom refused as a sum.
_RELATIVE_TOLERANCE = 1e-4  # MATLAB's csvwrite keeps only five digits.


def statistic_named(label: str) -> tuple[tuple[Statistic, ...], bool] | None:
    """Return the statistics that a label may name, and whether it can name nothing else."""
    found = (entry[1:] for entry in _PATTERNS if entry[0].fullmatch(label))
    return next(found, None)


def find_totals(
    values: np.ndarray,
    labels: dict[int, str],
    axis: str,
    numbers: list[int],
    report: ParseReport,
    is_target: np.ndarray | None = None,
) -> np.ndarray:
    """Return the mask of the rows whose label names a statistic that adds up. Refuse other ones.

    `numbers` are the rows' lines or columns in the file. A total may include the targets or not.
    """
    values = values.real
    is_target = np.zeros(len(values), bool) if is_target is None else is_target
    is_free = [not report.hints.lists(f"keep-{axis}s", number) for number in numbers]
    named = {i: kind for i in labels if is_free[i] and (kind := statistic_named(labels[i]))}
    is_total = np.isin(np.arange(len(values)), list(named))
    # The possible ones come first, since those that are data count towards the certain ones.
    for is_certain in (False, True):
        rows = {i: statistics for i, (statistics, kind) in named.items() if kind == is_certain}
        failed = _not_adding_up(values, rows, is_total, is_target) if rows else []
        is_total[failed] = False
        if is_certain and failed:
            doubt = "data, or a total or statistic that does not add up"
            raise report.refusal(axis, {numbers[i]: labels[i] for i in failed}, doubt)
        for i in failed:
            report.add(axis, numbers[i], "taken as data, and not as a total", labels[i], "skip")
    for i in np.flatnonzero(is_total).tolist():
        report.add(axis, numbers[i], "a total or statistic, and left out", labels[i], "keep")
    if is_free[-1] and not (is_total.any() or is_target[-1]) and _ends_with_sum(values):
        text = ", ".join(f"{value:g}" for value in values[-1, :3])
        raise report.refusal(axis, {numbers[-1]: text}, "data, or the sum of the others")
    return is_total


def _not_adding_up(
    values: np.ndarray,
    rows: dict[int, tuple[Statistic, ...]],
    is_total: np.ndarray,
    is_target: np.ndarray,
) -> list[int]:
    """Compare each row with the run of data above it, the run below it, and all the data."""
    data = np.flatnonzero(~is_total)
    runs = np.split(data, np.flatnonzero(np.diff(data) > 1) + 1)
    blocks = [data, data[~is_target[data]], *runs]
    starts = [run[0] for run in runs if len(run)]

    @functools.cache
    def expected(statistic: Statistic, block: int) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A column may have no values in this block.
            terms = values[blocks[block]]
            damping = 1 if statistic is np.nansum else np.sqrt(len(terms))
            return statistic(terms, axis=0), _rounding(terms) / damping

    def adds_up(row: int) -> bool:
        below = 2 + int(np.searchsorted(starts, row))
        is_known = np.isfinite(values[row])
        nearby = [b for b in (below - 1, below, 0, 1) if b < len(blocks) and len(blocks[b])]
        results = (expected(statistic, block) for statistic in rows[row] for block in nearby)
        own = _rounding(values[row, None]) / 2
        return any((abs(values[row] - x) <= error + own)[is_known].all() for x, error in results)

    return [row for row in sorted(rows) if not adds_up(row)]


@np.errstate(all="ignore")
def _ends_with_sum(values: np.ndarray) -> bool:
    """Return whether the last row is the sum of the others, more closely than chance would have."""
    terms, last = values[:-1], values[-1]
    if min(values.shape) < 2 or (abs(last - terms.sum(0)) > abs(last) / 2).mean() > 0.5:
        return False  # This quick test spares most tables the rest.
    error = _rounding(terms)
    if not (abs(last - np.nansum(terms, 0)) <= error).all():
        return False
    # A zero, or a sum of one or two terms, is common in a designed matrix and is no evidence.
    is_evidence = (last != 0) & ((abs(terms) > error).sum(0) > 2)
    is_whole = (terms == terms.round()).all(0)
    chances = np.maximum(error, is_whole) / np.maximum(abs(last), abs(terms).max(0))
    return bool(np.minimum(chances, 1)[is_evidence].prod() < _MAX_CHANCE)


@np.errstate(all="ignore")
def _rounding(terms: np.ndarray) -> np.ndarray:
    """Return how far the rounding of each column can move its sum. Whole numbers are exact."""
    terms = np.nan_to_num(terms)
    fits = [np.isclose(terms.round(d), terms, rtol=1e-14, atol=0).all(0) for d in range(9)]
    last_place = np.select(fits, [0, *10.0 ** -np.arange(1, 9)])
    return last_place * np.sqrt(len(terms)) + _RELATIVE_TOLERANCE * abs(terms).sum(0)
