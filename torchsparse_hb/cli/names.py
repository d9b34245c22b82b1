"""Putting the rows of one file in the order of another, by the names that both give them."""

import contextlib
import itertools
import re
import unicodedata
from typing import NamedTuple

from dateutil.parser import parse

from ..io.cells import DATE, counts_up, normalize_name, quote

Names = list[str]
_DATE_FORMS = (
    DATE,
    re.compile(r"(?i)(?=.*\d).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*"),
    re.compile(r"(19|20)\d{6}"),  # An example is 20240131.
)


class Match(NamedTuple):
    """How two lists of names compare. The defaults mean that the names give no evidence."""

    order: list[int] | None = None  # This is where each reference name is among the given ones.
    conflict: str = ""  # This says why the rows can be neither left in order nor reordered.
    warning: str = ""  # This says why the names do not confirm the order of the rows.
    agrees: bool = False  # Both sides have the same names.


def match_names(
    reference: tuple[Names, ...], given: tuple[Names, ...], is_requested: bool
) -> Match:
    """Find the order of the `given` rows that makes their names those of `reference`.

    Each side has one list for every column that names its rows. With `is_requested`, weaker
    evidence is enough to reorder rows. The result has no order if the rows are in order already.
    """
    pairs = [(a, b) for a in reference for b in given if len(a) == len(b)]
    if (
        pairs and len(reference) == len(given) > 1
    ):  # A site and a year may name a row only together.
        pairs.append((_join_columns(reference), _join_columns(given)))
    # A plain count may be no more than what pandas writes by default, so other names come first.
    pairs.sort(key=lambda pair: any(map(counts_up, pair)))
    matches = []
    for pair in pairs:
        match = _match_columns(*pair, is_requested)
        if match.order:
            is_in_order = match.order == sorted(match.order)
            return Match(None if is_in_order else match.order, agrees=True)
        matches.append(match)
    return Match(
        conflict=next((match.conflict for match in matches if match.conflict), ""),
        warning=next((match.warning for match in matches if match.warning), ""),
        agrees=any(match.agrees for match in matches),
    )


def _join_columns(columns: tuple[Names, ...]) -> Names:
    return [", ".join(names) for names in zip(*columns, strict=True)]


def _match_columns(reference: Names, given: Names, is_requested: bool) -> Match:
    """Compare two columns of names in ever looser spellings, until one decides the match."""
    is_count = [counts_up(reference), counts_up(given)]
    has_count = any(is_count)
    spellings = [_as_written, _as_normalized]
    if not has_count:
        spellings += [_as_words, _as_dates, _as_digits]
    unchanged = list(range(len(reference)))
    conflict = ""
    for spell in spellings:
        # A count, or the bare digits of a name, can be equal by accident.
        is_reliable = not has_count and spell is not _as_digits
        pairs = list(itertools.product(spell(reference), spell(given)))
        orders = {tuple(order) for a, b in pairs if (order := _permutation(a, b))}
        if tuple(unchanged) in orders:
            # Equal counts give no order, so that the caller goes on to the other columns.
            return Match(None if has_count else unchanged, agrees=True)
        if len(orders) == 1 and (is_requested or is_reliable):
            return Match(list(orders.pop()))
        if orders and has_count:
            return Match(conflict="one file numbers its rows in order, and the other does not")
        if not (orders or is_reliable):
            continue
        for a, b in pairs:
            if a == b:  # Equal lists have no permutation only if names repeat.
                if is_requested:
                    return Match(conflict="the names repeat")
                return Match(warning="its names repeat", agrees=True)
            if not conflict and set(a) & set(b):
                row = next(row for row in unchanged if a[row] != b[row])
                here, there = quote(given[row]), quote(reference[row])
                conflict = f"row {row + 1} is {here} here and {there} there"
    has_repeats = min(len(set(reference)), len(set(given))) < len(reference)
    if conflict or all(is_count) or has_repeats:
        return Match(conflict=conflict)
    return Match(
        warning=f"its names, such as {quote(given[0])}, are not like {quote(reference[0])}"
    )


def _permutation(reference: Names, given: Names) -> list[int] | None:
    """Return where each reference name is in `given`, if both hold the same distinct names."""
    positions = {name: i for i, name in enumerate(given)}
    if len(positions) != len(reference) or positions.keys() != set(reference):
        return None
    return [positions[name] for name in reference]


# Each spelling returns every way to read the names in it: none, one, or two for ambiguous dates.


def _as_written(names: Names) -> list[Names]:
    return [names]


def _as_normalized(names: Names) -> list[Names]:
    return [list(map(normalize_name, names))]


def _as_words(names: Names) -> list[Names]:
    """Drop accents, spaces, punctuation and leading zeros, so that "Süd_01" equals "sud 1"."""
    if all(map(DATE.fullmatch, names)):  # The parts of a date may stand in another order.
        return []
    decomposed = (unicodedata.normalize("NFKD", normalize_name(name)) for name in names)
    unpadded = (re.sub(r"(?<![\d.])0+(?=\d)", "", name) for name in decomposed)
    return [[" ".join(re.findall(r"[^\W\d_]|\d+", name)) for name in unpadded]]


def _as_dates(names: Names) -> list[Names]:
    """Read the names with the month first and with the day first, where they allow both."""
    if not all(any(form.fullmatch(name) for form in _DATE_FORMS) for name in names):
        return []
    starts_with_year = re.match(r"\d{4}", names[0])
    readings = []
    for dayfirst in [False] if starts_with_year else [False, True]:
        with contextlib.suppress(ValueError, OverflowError):
            readings.append([str(parse(name, dayfirst=dayfirst, ignoretz=True)) for name in names])
    return readings


def _as_digits(names: Names) -> list[Names]:
    """Keep only the numbers in each name, so that "s7" equals "Sample 7"."""
    digits = [" ".join(re.findall(r"0*(\d+)", name)) for name in names]
    return [digits] if all(digits) else []
