"""Putting the rows of one file in the order of another, by the names that both give them."""

import contextlib
import re
import unicodedata

from dateutil.parser import parse

from .cells import DATE, comparable, counts_up, shown

Names = list[str]
_MONTH = re.compile(r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b")


def matching_order(
    wanted: tuple[Names, ...], given: tuple[Names, ...], match: str | None
) -> tuple[list[int] | None, str]:
    """Where each wanted row is among the given ones, or None if they agree; and a remark.

    Each side has a list for every column that names its rows.
    """
    pairs = [(a, b) for a in wanted for b in given if len(a) == len(b)]
    if pairs and len(wanted) == len(given) > 1:  # a site and a year may name a row only together
        pairs.append(tuple([*map(", ".join, zip(*side, strict=True))] for side in (wanted, given)))
    # A plain count may be no more than what pandas writes by default, so other names come first.
    pairs.sort(key=lambda pair: counts_up(pair[0]) or counts_up(pair[1]))
    doubt, agree = None, False
    for ours, theirs in pairs if match != "order" else ():
        is_count = counts_up(ours) or counts_up(theirs)
        for spell in (_as_written, _comparable, _as_words, _as_dates, _as_digits)[
            : 5 - 3 * is_count
        ]:
            readings = [(a, b) for a in spell(ours) for b in spell(theirs)]
            orders = {order for a, b in readings if (order := _order(a, b))}
            if tuple(range(len(ours))) in orders and not is_count:
                return None, ""
            if any(a == b for a, b in readings):
                agree = True
            elif len(orders) == 1 and (match or not (is_count or spell is _as_digits)):
                return list(orders.pop()), ""
            elif orders and is_count:
                doubt = doubt or "one file numbers its rows in order, and the other does not"
            elif orders:
                doubt = doubt or _difference(ours, theirs, readings[0])
            else:
                continue
            break
        else:
            for a, b in (
                p for s in (_as_words, _as_dates) for p in zip(s(ours), s(theirs), strict=False)
            ):
                if not is_count and set(a) & set(b):
                    doubt = doubt or _difference(ours, theirs, (a, b))
    if doubt is None and match == "names" and not agree:
        raise ValueError("they have no names in common; mend the names, or pass --match order")
    if doubt is not None:
        raise ValueError(f"{doubt}; mend the names, or pass --match names or --match order")
    if match or all(counts_up(a) and counts_up(b) for a, b in pairs):
        return None, ""
    a, b = (shown(names[0]) for names in pairs[0])
    cause = "its names repeat" if agree else f"its names, such as {b}, are not like {a}"
    return None, f"{cause}, so its rows are taken in order; --match order confirms that"


def _order(wanted: Names, given: Names) -> tuple[int, ...] | None:
    places = {name: place for place, name in enumerate(given)}
    is_same_set = len(places) == len(wanted) and places.keys() == set(wanted)
    return tuple(places[name] for name in wanted) if is_same_set else None


def _difference(ours: Names, theirs: Names, spelt: tuple[Names, Names]) -> str:
    row = next(row for row, (a, b) in enumerate(zip(*spelt, strict=True)) if a != b)
    return f"row {row + 1} is {shown(theirs[row])} here and {shown(ours[row])} there"


def _as_written(names: Names) -> list[Names]:
    return [names]


def _comparable(names: Names) -> list[Names]:
    return [list(map(comparable, names))]


def _as_words(names: Names) -> list[Names]:
    """Without accents, spaces, marks and leading zeros, so that "Süd_01" is "sud 1"."""
    plain = (unicodedata.normalize("NFKD", comparable(name)) for name in names)
    return [
        [re.sub(r"0*(\d+)|[\W_]", lambda part: f"<{part[1]}>" * bool(part[1]), n) for n in plain]
    ]


def _as_dates(names: Names) -> list[Names]:
    """With the month first and with the day first, where the names allow both."""
    readings = []
    if all(
        DATE.fullmatch(name) or (_MONTH.search(name) and re.search(r"\d", name)) for name in names
    ):
        for is_day_first in (False, True)[: 1 + (not re.match(r"\d{4}", names[0]))]:
            with contextlib.suppress(ValueError, OverflowError):
                dates = [parse(name, dayfirst=is_day_first, ignoretz=True) for name in names]
                readings.append(list(map(str, dates)))
    return readings


def _as_digits(names: Names) -> list[Names]:
    """So that "s7" is "Sample 7", which is too loose to reorder rows without being asked."""
    digits = [" ".join(re.findall(r"0*(\d+)", name)) for name in names]
    return [digits] if all(digits) else []
