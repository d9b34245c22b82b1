"""Putting the rows of one file in the order of another, by the names that both give them."""

import contextlib
import itertools
import re
import unicodedata

from dateutil.parser import parse

from ..io.cells import DATE, comparable, counts_up, shown

Names = list[str]
_WITH_MONTH = re.compile(r"(?i)(?=.*\d).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*")


def matching_order(
    wanted: tuple[Names, ...], given: tuple[Names, ...], match: str | None
) -> tuple[list[int] | None, str]:
    """Where each wanted row is among the given ones, or None to take them in order; and a remark.

    Each side has a list for every column that names its rows.
    """
    if match == "order":
        return None, ""
    pairs = [(a, b) for a in wanted for b in given if len(a) == len(b)]
    if pairs and len(wanted) == len(given) > 1:  # a site and a year may name a row only together
        ours, theirs = ([*map(", ".join, zip(*side, strict=True))] for side in (wanted, given))
        pairs.append((ours, theirs))
    # A plain count may be no more than what pandas writes by default, so other names come first.
    pairs.sort(key=lambda pair: any(map(counts_up, pair)))
    doubt, remark, agree = "", "", False
    for ours, theirs in pairs:
        is_count, in_order = counts_up(ours) or counts_up(theirs), list(range(len(ours)))
        spell, readings = _common_spelling(ours, theirs, is_count)
        orders = [order for a, b in readings if (order := _order(a, b))]
        if in_order in orders and not is_count:
            return None, ""
        if any(a == b for a, b in readings):
            agree, remark = True, remark or "its names repeat" * (not is_count)
        elif (
            orders
            and orders.count(orders[0]) == len(orders)
            and (match or (not is_count and spell is not _as_digits))
        ):
            return orders[0], ""
        elif orders and is_count:
            doubt = doubt or "one file numbers its rows in order, and the other does not"
        elif readings and not is_count:
            row = next(row for row, (a, b) in enumerate(zip(*readings[0], strict=True)) if a != b)
            doubt = (
                doubt or f"row {row + 1} is {shown(theirs[row])} here and {shown(ours[row])} there"
            )
        elif len(set(ours)) == len(set(theirs)) == len(ours) and not (
            counts_up(ours) and counts_up(theirs)
        ):
            remark = (
                remark or f"its names, such as {shown(theirs[0])}, are not like {shown(ours[0])}"
            )
    if doubt:
        flags = "--match order" if match else "--match names or --match order"
        raise ValueError(f"{doubt}; mend the names, or pass {flags}")
    if match and not agree:
        raise ValueError("they have no names in common; mend the names, or pass --match order")
    return None, remark and f"{remark}, so its rows are taken in order; --match order confirms that"


def _common_spelling(
    ours: Names, theirs: Names, is_count: bool
) -> tuple[object, list[tuple[Names, Names]]]:
    """The strictest in which both sides have all names in common, or else some."""
    partial: tuple[object, list[tuple[Names, Names]]] = None, []
    for spell in (
        _as_written,
        _comparable,
        *(() if is_count else (_as_words, _as_dates, _as_digits)),
    ):
        readings = list(itertools.product(spell(ours), spell(theirs)))
        if same := [(a, b) for a, b in readings if set(a) == set(b)]:
            if spell is not _as_digits or len(set(same[0][0])) == len(ours):
                return spell, same
        elif not partial[1] and spell is not _as_digits:
            partial = spell, [(a, b) for a, b in readings if set(a) & set(b)]
    return partial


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
    return [
        [" ".join(re.findall(r"[^\W\d_]|\d+", re.sub(r"(?<![\d.])0+(?=\d)", "", n))) for n in plain]
    ]


def _as_dates(names: Names) -> list[Names]:
    """With the month first and with the day first, where the names allow both."""
    readings = []
    if all(DATE.fullmatch(name) or _WITH_MONTH.match(name) for name in names):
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
