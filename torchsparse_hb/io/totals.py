"""Finding rows that summarise other rows. A name suggests one, and the arithmetic decides."""

import functools
import itertools
import re

import numpy as np

from .body import Body
from .report import ParseReport

_TOTAL_WORDS = (
    r"(?:sub-?|grand )?total(?:s|e|es)?|sums?|(?:zwischen)?summe|(?:ins)?gesamt(?:summe|ergebnis)?"
    r"|somme|suma|mean|average|avg|mittelwert|durchschnitt|moyenne"
)
_STATISTIC_WORDS = r"s\.?d\.?|std(ev)?|sem?|var|median|m(in|ax)(imum)?|count|\d\d%"
_TOTAL = re.compile(rf"(?i)\W*(?:{_TOTAL_WORDS})\W*")
_MENTIONS_TOTAL = re.compile(rf"(?i)\b(?:{_TOTAL_WORDS}|all|overall|ergebnis)\b")
_STATISTIC = re.compile(rf"(?i){_STATISTIC_WORDS}")
# These names are enough to report a row, but not to leave it out.
_POSSIBLE_STATISTIC = re.compile(
    rf"(?i)\W*(?:{_STATISTIC_WORDS}|n|r?sd|cv|iqr|range|mode|anzahl|spannweite"
    r"|st(andar)?d?\W*(dev|err|abw|fehler)\w*|varian(ce|z)|.*(quartile?|percentile))\W*(\(.*\))?"
)
_MAX_CHECKED_ROWS = 200
_MAX_CHECKED_COLUMNS = 200
_RELATIVE_TOLERANCE = 1e-4  # MATLAB's csvwrite keeps only five digits.


def drop_totals(body: Body, columns: list[int], report: ParseReport) -> Body:
    """Leave out the rows that are totals or statistics of `columns`, and report possible ones."""
    candidates, suspects = _find_suggestive_names(body)
    values = body.values.real[:, columns[:_MAX_CHECKED_COLUMNS]]
    is_data = np.ones(len(values), bool)
    if len(values) > 2 and columns:
        # If its rows are as long as y, each may be a problem, and one problem may be a sum.
        rows_may_be_problems = len(columns) == report.hints.length
        is_data, unproven = _find_totals(
            values, body.lines, candidates, rows_may_be_problems, report
        )
        for row in unproven:
            suspects[row] = candidates.get(row) or suspects.get(row, "")

    names = {}
    for row, name in sorted(suspects.items()):
        # An N with fractions beside it is not a count. It may stand for north.
        is_false_count = name.lower() == "n" and not (values[row] == values[row].round()).all()
        if is_data[row] and not is_false_count and not report.hints.keeps("line", body.lines[row]):
            names[body.lines[row]] = name
    # With the same text for all, they share one sentence and one value of --skip-lines.
    listed = ", ".join(filter(None, dict.fromkeys(names.values())))
    for line in names:
        report.add("line", line, "taken as data, but could be a total or statistic", listed, "skip")

    if is_data.all():
        return body

    @functools.cache
    def column_cells(column: int) -> list[str]:
        return list(itertools.compress(body.column_cells(column), is_data))

    return body._replace(
        values=body.values[is_data], lines=body.lines[is_data], column_cells=column_cells
    )


def _find_suggestive_names(body: Body) -> tuple[dict[int, str], dict[int, str]]:
    """Return two maps from row to name: the rows that may be left out, and those only to report."""
    candidates: dict[int, str] = {}
    suspects: dict[int, str] = {}
    for column in sorted(body.text_columns, reverse=True):  # The leftmost name wins.
        cells = body.column_cells(column)
        distinct = set(cells)
        strong = set(filter(_MENTIONS_TOTAL.search, distinct))
        strong.update(filter(_STATISTIC.fullmatch, cells[-9:]))  # Statistics end a table.
        weak = set(filter(_POSSIBLE_STATISTIC.fullmatch, distinct))
        candidates |= {row: name for row, name in enumerate(cells) if name in strong}
        suspects |= {row: name for row, name in enumerate(cells) if name in weak}
    return candidates, suspects


def _find_totals(
    values: np.ndarray,
    lines: np.ndarray,
    candidates: dict[int, str],
    rows_may_be_problems: bool,
    report: ParseReport,
) -> tuple[np.ndarray, list[int]]:
    """Test the candidates and the last row, from the top down.

    Return a mask of the rows that are data, and the rows among those that could still be totals.
    """
    hints = report.hints
    last_row = len(values) - 1
    is_data = np.ones(len(values), bool)
    unproven = []
    block_start = 0  # This is the row after the latest total.
    for row in sorted({*candidates, last_row}):
        name = candidates.get(row, "")
        line = lines[row]
        if hints.keeps("line", line):
            continue
        is_named_total = bool(_TOTAL.fullmatch(name))
        mentions_total = bool(_MENTIONS_TOTAL.search(name))
        is_checked = len(candidates) <= _MAX_CHECKED_ROWS or row == last_row
        chance = np.inf
        if is_checked:
            blocks = [values[b][is_data[b]] for b in _summed_blocks(row, block_start)]
            chance = min(_chance_of_match(values[row], block, mentions_total) for block in blocks)

        # The less the name says, the less likely a coincidence has to be.
        if is_named_total:
            adds_up = chance <= 1
        elif mentions_total:
            adds_up = chance <= 1e-3
        else:
            adds_up = chance <= 1e-6
        if rows_may_be_problems and not mentions_total:
            adds_up = False
        follows_total = row == block_start > 0 and (is_named_total or _STATISTIC.fullmatch(name))
        starts_pandas_describe = name == "count" and (values[row] == row).all()

        if adds_up or follows_total or starts_pandas_describe:
            report.add("line", line, "taken as a total or statistic of other rows", name, "keep")
            is_data[row] = False
            block_start = row + 1
        elif is_named_total and is_checked and is_outlier(values, row).mean() > 0.5:
            skip, keep = (hints.format_flag(flag, line) for flag in ("skip-lines", "keep-lines"))
            raise ValueError(
                f"line {line}: {name!r} is not the total of the other rows, nor like them; "
                f"pass {skip} or {keep}"
            )
        elif is_named_total or chance < 1:
            unproven.append(row)
    return is_data, unproven


def _summed_blocks(row: int, block_start: int) -> list[slice]:
    """Return the rows that `row` could sum: all below it if it is first, or else those above it."""
    if row == 0:
        return [slice(1, None)]
    # A subtotal sums its own block. The first row, such as wavelengths, may yet be the header.
    return [slice(max(block_start, 1), row), slice(0, row)]


@np.errstate(all="ignore")
def is_outlier(values: np.ndarray, row: int) -> np.ndarray:
    """Return for each column whether a row lies outside the others by over half their range."""
    others = np.delete(values, row, 0)
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    return abs(values[row] - (low + high) / 2) > high - low


@np.errstate(all="ignore")
def _chance_of_match(row: np.ndarray, block: np.ndarray, mentions_total: bool) -> float:
    """Estimate the probability that a row of data would be this close to the block's column sums.

    A row whose name mentions a total may also match the means. The result is infinite if any column
    is further off than rounding explains. Otherwise it is the product, over the columns, of the
    error as a fraction of the size that a value of data could have.
    """
    is_compared = np.isfinite(row)
    if len(block) < (2 if mentions_total else 3) or not is_compared.any():
        return np.inf
    is_known = np.isfinite(block)
    counts = is_known.sum(0)
    total = block.sum(0, where=is_known)
    norm = np.sqrt(np.square(block).sum(0, where=is_known))
    scale = np.maximum(abs(total), norm / np.sqrt(counts))
    resolution = _decimal_resolution(block[:50])

    error = abs(row - total)
    rounding = resolution * np.sqrt(counts)
    if mentions_total:
        error = np.fmin(error, abs(row - total / counts))
        rounding = rounding + _decimal_resolution(row[None]) / 2
    else:
        rounding[100 * rounding > scale] = 0  # Among coarse numbers, only an exact sum is evidence.
    is_close = error <= rounding + _RELATIVE_TOLERANCE * (norm + abs(row))
    if not is_close[0] and resolution[0] >= 1 and is_compared.sum() > 1:
        is_compared[0] = False  # A first column of integers may be an index, which is not summed.
    if not is_close[is_compared].all():
        return np.inf

    # A zero, a copy of a value, or a sum that one large term dominates is no evidence.
    has_several_terms = (abs(block) > _RELATIVE_TOLERANCE * norm).sum(0) > 1
    is_evidence = is_close & has_several_terms & (row != 0) & (block != row).all(0)
    chances = np.minimum(np.maximum(error, resolution) / scale, 1)
    return float(chances[is_evidence].prod())


def _decimal_resolution(block: np.ndarray) -> np.ndarray:
    """Return the place value of the last decimal of each column, or 0 past 12 decimals."""
    is_rounded = [
        np.isclose(block.round(decimals), block, rtol=1e-14, atol=0, equal_nan=True).all(0)
        for decimals in range(13)
    ]
    return np.select(is_rounded, list(10.0 ** -np.arange(13)))
