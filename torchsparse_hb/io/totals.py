"""Finding the rows that are totals or statistics of other rows. Columns are transposed first."""

import functools
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .report import ParseReport

Statistic = Callable[..., Any]

_TOTAL = (
    r"(sub-?|grand )?total[aei]?[is]?|totaal|sums?|(zwischen)?summe|(ins)?gesamt(summe|ergebnis)?"
    r"|somm[ae]|s[ou]ma|summa|total général|all|overall|[Σ∑]"
)
_MEAN = r"mean|average|avg|mittelwert|durchschnitt|moyenne|promedio"
_SAMPLE_SD = functools.partial(np.nanstd, ddof=1)
_SUM_OR_MEAN = (np.nansum, np.nanmean)


def _count(block: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(np.isfinite(block).sum(axis))


def _standard_error(block: np.ndarray, axis: int) -> Any:
    return _SAMPLE_SD(block, axis) / np.sqrt(_count(block, axis))


def _relative_sd(block: np.ndarray, axis: int) -> Any:
    return _SAMPLE_SD(block, axis) / np.nanmean(block, axis)


def _spread(block: np.ndarray, axis: int, q: int = 0) -> Any:
    return np.nanpercentile(block, 100 - q, axis) - np.nanpercentile(block, q, axis)


# A label of the first kind must add up. One of the second, such as "Total nitrogen", N or SE, may
# also name data. An empty tuple stands for statistics that are not checked, and so always refused.
_CERTAIN: dict[str, tuple[Statistic, ...]] = {
    f"{_TOTAL}|{_MEAN}": _SUM_OR_MEAN,
    r"s\.?d|st(andar)?d?\W*(dev|abw)\w*|std|[ée]cart.type": (_SAMPLE_SD, np.nanstd),
    r"var|varian(ce|z)": (functools.partial(np.nanvar, ddof=1), np.nanvar),
    r"median": (np.nanmedian,),
    r"geo(metric)?\W*mean": (lambda block, axis: np.exp(np.nanmean(np.log(block), axis)),),
    r"min(imum)?": (np.nanmin,),
    r"max(imum)?": (np.nanmax,),
    r"range": (_spread,),
    r"iqr": (functools.partial(_spread, q=25),),
    r"count|anzahl": (_count,),
    r"sem|st(andar)?d\W*(err|fehler)\w*": (_standard_error,),
    r"rsd|cv": (_relative_sd, lambda block, axis: 100 * _relative_sd(block, axis)),
    r"(\w+ )?(quartile|percentile)|\d+ ?% ?ci": (),
}
_POSSIBLE: dict[str, tuple[Statistic, ...]] = {
    rf"({_TOTAL}|{_MEAN})[\W_].*|.*[\W_]({_TOTAL}|{_MEAN}|ergebnis)|mw|ø|media": _SUM_OR_MEAN,
    r"n": (_count,),
    r"se": (_standard_error,),
    **{f"{q}%": (functools.partial(np.nanpercentile, q=q),) for q in (25, 50, 75)},
}
# These are also people, states or features, unless the table ends with a statistic.
_ALSO_DATA = {"line": r"(?i)n|se|sd|cv|var|min|max", "column": r"(?i)count|anzahl|range"}
_PATTERNS = [
    (re.compile(rf"(?i)[*(% ]*(?:{words})\W*(\(.*\))?"), statistics, kind is _CERTAIN)
    for kind in (_CERTAIN, _POSSIBLE)
    for words, statistics in kind.items()
]
_MAX_CHANCE = {np.sum: 1e-3, np.mean: 1e-5}  # Data falls near its mean more often than its sum.
_MAX_SUMMARY_ROWS = 8  # A sum or mean without a known label is sought this far from either end.
_SAMPLED_COLUMNS = 8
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
    keep_flag = f"keep-{axis}s"
    is_free = [not report.hints.lists(keep_flag, number) for number in numbers]
    named = {i: kind for i in labels if is_free[i] and (kind := statistic_named(labels[i]))}
    has_summary = axis == "line" and len(values) - 1 in named
    also_data = [i for i in named if not has_summary and re.fullmatch(_ALSO_DATA[axis], labels[i])]
    for i in also_data:  # A single number may agree by chance, so it is not compared.
        named[i] = (named[i][0] if values.shape[1] > 1 else (), False)
    is_total = np.isin(np.arange(len(values)), list(named))

    def refuse(rows: Iterable[int], doubt: str) -> None:
        texts = {
            numbers[i]: labels.get(i) or ", ".join(f"{value:g}" for value in values[i, :3])
            for i in rows
            if is_free[i] and not is_total[i]
        }
        if texts:
            raise report.refusal(axis, texts, f"data, or {doubt}")

    # The possible ones come first, since those that are data count towards the certain ones.
    for is_certain in (False, True):
        rows = {i: statistics for i, (statistics, kind) in named.items() if kind == is_certain}
        failed = _not_adding_up(values, rows, is_total, is_target) if rows else []
        is_total[failed] = False
        for i in [] if is_certain else failed:
            report.add(axis, numbers[i], "taken as data, and not as a total", labels[i], "skip")
    data = np.flatnonzero(~is_total & ~is_target)
    unnamed: list[int] = []
    for order in (data, data[::-1]):
        summary = order[_find_summary(values, order, axis) :].tolist()
        unnamed += summary if summary and is_free[summary[0]] else []
    if axis == "line":
        below = _rows_under_total(values, {i: named[i][0] for i in named if is_total[i]}, is_total)
        if below:
            refuse([*below, *failed], "a statistic, as it stands under a total or statistic")
    if unnamed and not set(unnamed) <= set(failed):
        refuse([*unnamed, *failed], "a summary with the sum of the others or their mean")
    refuse(failed, "a total or statistic that could not be confirmed")
    for i in np.flatnonzero(is_total).tolist():
        report.add(axis, numbers[i], "a total or statistic, and left out", labels[i], "keep")
    return is_total


def _rows_under_total(
    values: np.ndarray, totals: dict[int, tuple[Statistic, ...]], is_total: np.ndarray
) -> list[int]:
    """Return the other rows under the last total, unless it is the total of those rows."""
    if not totals:
        return []
    last = max((i for i in totals if totals[i] is _SUM_OR_MEAN), default=min(totals))
    rest = is_total[last:]
    if rest.all() or not _not_adding_up(values[last:], {0: totals[last]}, rest, rest):
        return []
    return (last + np.flatnonzero(~rest)).tolist()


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
def _find_summary(values: np.ndarray, order: np.ndarray, axis: str) -> int:
    """Return the place in `order` of a row that is the sum or mean of those before, or its end."""
    depth = _MAX_SUMMARY_ROWS if axis == "line" else 1
    sample = values[order, :_SAMPLED_COLUMNS]  # A few columns spare most tables the full test.
    for i in range(max(3, len(order) - depth), len(order) if values.shape[1] > 1 else 0):
        for statistic in (np.sum, np.mean) if axis == "line" else (np.sum,):
            if _chance(sample[:i], sample[i], statistic) is not None:
                chance = _chance(values[order[:i]], values[order[i]], statistic)
                if chance is not None and chance < _MAX_CHANCE[statistic]:
                    return i
    return len(order)


def _chance(terms: np.ndarray, row: np.ndarray, statistic: Statistic) -> float | None:
    """Return how often data would be this close to the sum or mean, or None if it is not close."""
    is_sum = statistic is np.sum
    expected = np.nansum(terms, 0) / (1 if is_sum else np.isfinite(terms).sum(0))
    scale = np.maximum(abs(row), abs(terms).max(0)) if is_sum else np.ptp(terms, axis=0)
    if (abs(row - expected) > scale / 2).mean() > 0.5:
        return None  # This quick test spares most tables the rounding of every term.
    error = _rounding(terms if is_sum else row[None])
    if not (abs(row - expected) <= error).all():
        return None
    # A zero, or a sum of one or two terms, is common in a designed matrix and is no evidence.
    is_evidence = (row != 0) & ((abs(terms) > error).sum(0) > 2)
    chances = np.maximum(error, row == row.round()) / scale
    return float(np.fmin(chances, 1)[is_evidence].prod())


@np.errstate(all="ignore")
def _rounding(terms: np.ndarray) -> np.ndarray:
    """Return how far the rounding of each column can move its sum. Whole numbers are exact."""
    terms = np.nan_to_num(terms)
    fits = [np.isclose(terms.round(d), terms, rtol=1e-14, atol=0).all(0) for d in range(9)]
    last_place = np.select(fits, [0, *10.0 ** -np.arange(1, 9)])
    return last_place * np.sqrt(len(terms)) + _RELATIVE_TOLERANCE * abs(terms).sum(0)
