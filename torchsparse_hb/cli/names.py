"""Putting the rows of one file in the order of another, by the names that both give them."""

import contextlib
import itertools
import re
import unicodedata
from typing import NamedTuple

from dateutil.parser import parse

from ..io.cells import DATE, comparable, counts_up, shown

Names = list[str]
_WITH_MONTH = re.compile(r"(?i)(?=.*\d).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*")
_PACKED = re.compile(r"(19|20)\d{6}")  # 20240131


class Match(NamedTuple):
    """How two lists of names compare. With none of these, nothing speaks for or against."""

    order: list[int] | None = None  # where each wanted name is among the given ones
    conflict: str = ""  # why the rows cannot be taken in order, or reordered unasked
    doubt: str = ""  # why the names do not confirm the order
    agrees: bool = False


def matched(wanted: tuple[Names, ...], given: tuple[Names, ...], is_asked: bool) -> Match:
    """Each side has a list for every column that names its rows."""
    pairs = [(a, b) for a in wanted for b in given if len(a) == len(b)]
    if pairs and len(wanted) == len(given) > 1:  # a site and a year may name a row only together
        ours, theirs = ([*map(", ".join, zip(*side, strict=True))] for side in (wanted, given))
        pairs.append((ours, theirs))
    # A plain count may be no more than what pandas writes by default, so other names come first.
    pairs.sort(key=lambda pair: any(map(counts_up, pair)))
    found = []
    for ours, theirs in pairs:
        if (match := _compared(ours, theirs, is_asked)).order:
            is_in_order = match.order == sorted(match.order)
            return Match(None if is_in_order else match.order, agrees=True)
        found.append(match)
    return Match(
        conflict=next((match.conflict for match in found if match.conflict), ""),
        doubt=next((match.doubt for match in found if match.doubt), ""),
        agrees=any(match.agrees for match in found),
    )


def _compared(ours: Names, theirs: Names, is_asked: bool) -> Match:
    """In the strictest spelling in which both have the same names."""
    counts, conflict = [counts_up(ours), counts_up(theirs)], ""
    looser = () if any(counts) else (_as_words, _as_dates, _as_digits)
    for spell in (_as_written, _comparable, *looser):
        readings = list(itertools.product(spell(ours), spell(theirs)))
        orders = {tuple(order) for a, b in readings if (order := _order(a, b))}
        if tuple(range(len(ours))) in orders:
            return Match(None if any(counts) else list(range(len(ours))), agrees=True)
        if len(orders) == 1 and (is_asked or not (any(counts) or spell is _as_digits)):
            return Match(list(orders.pop()))
        if orders and any(counts):
            return Match(conflict="one file numbers its rows in order, and the other does not")
        for a, b in readings if orders or not (any(counts) or spell is _as_digits) else ():
            if a == b and is_asked:
                return Match(conflict="the names repeat")
            if a == b:
                return Match(doubt="its names repeat", agrees=True)
            if not conflict and set(a) & set(b):
                row = next(row for row in range(len(a)) if a[row] != b[row])
                here, there = shown(theirs[row]), shown(ours[row])
                conflict = f"row {row + 1} is {here} here and {there} there"
    if conflict or all(counts) or min(len(set(ours)), len(set(theirs))) < len(ours):
        return Match(conflict=conflict)
    return Match(doubt=f"its names, such as {shown(theirs[0])}, are not like {shown(ours[0])}")


def _order(wanted: Names, given: Names) -> list[int] | None:
    places = {name: place for place, name in enumerate(given)}
    is_same_set = len(places) == len(wanted) and places.keys() == set(wanted)
    return [places[name] for name in wanted] if is_same_set else None


def _as_written(names: Names) -> list[Names]:
    return [names]


def _comparable(names: Names) -> list[Names]:
    return [list(map(comparable, names))]


def _as_words(names: Names) -> list[Names]:
    """Without accents, spaces, marks and leading zeros, so that "Süd_01" is "sud 1"."""
    if all(map(DATE.fullmatch, names)):  # whose parts may stand in another order
        return []
    plain = (unicodedata.normalize("NFKD", comparable(name)) for name in names)
    unpadded = (re.sub(r"(?<![\d.])0+(?=\d)", "", name) for name in plain)
    return [[" ".join(re.findall(r"[^\W\d_]|\d+", name)) for name in unpadded]]


def _as_dates(names: Names) -> list[Names]:
    """With the month first and with the day first, where the names allow both."""
    readings = []
    if all(any(form.fullmatch(name) for form in (DATE, _WITH_MONTH, _PACKED)) for name in names):
        for is_day_first in (False,) if re.match(r"\d{4}", names[0]) else (False, True):
            with contextlib.suppress(ValueError, OverflowError):
                readings.append(
                    [str(parse(n, dayfirst=is_day_first, ignoretz=True)) for n in names]
                )
    return readings


def _as_digits(names: Names) -> list[Names]:
    """So that "s7" is "Sample 7", which is too loose to reorder rows without being asked."""
    digits = [" ".join(re.findall(r"0*(\d+)", name)) for name in names]
    return [digits] if all(digits) else []
