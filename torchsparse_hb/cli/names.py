"""Putting the rows of one file in the order of another, by the names that both give them."""

import contextlib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from ..io.cells import normalize_name, quote

Names = list[str]
Keys = Sequence[Any]

# The parts of a date are first joined by spaces, and a weekday is dropped.
_DAYS = ("%Y %m %d", "%Y%m%d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y")
_MONTHS = ("%Y %m", "%Y M %m", "%m %Y")
_NAMED_MONTHS = ("%d %b %Y", "%d %b %y", "%b %d %Y", "%Y %b %d", "%b %Y", "%b %y", "%Y %b")
_FULL_MONTHS = tuple(day.replace("%b", "%B") for day in _NAMED_MONTHS)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_DATE_FORMATS = [
    (day + time + zone).strip()
    for day in (*_DAYS, *_MONTHS, *_NAMED_MONTHS, *_FULL_MONTHS, "")
    for time in _TIMES
    for zone in (("", "%z", " %z") if time else ("",))
    if day or time
]
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")


def match_names(ours: Sequence[Names], theirs: Sequence[Names]) -> list[int]:
    """Return where each of our rows is among theirs, or raise if they do not match one to one.

    Each side has one list for every column of labels. An empty result means that the labels say
    nothing about the order.
    """
    if not (ours and theirs):
        return []
    # The key of a row is its cell in every column that both files have, such as site and year.
    shared: list[tuple[Keys, Keys]] = []
    unpaired = list(theirs)
    for names in ours:
        for other in unpaired:
            if pair := _in_one_spelling(names, other):
                shared.append(pair)
                unpaired.remove(other)
                break
    our_keys = list(zip(*(pair[0] for pair in shared), strict=True))
    their_keys = list(zip(*(pair[1] for pair in shared), strict=True))
    positions = {key: i for i, key in enumerate(their_keys)}
    if shared and len(positions) == len(our_keys) and positions.keys() == set(our_keys):
        return [positions[key] for key in our_keys]
    distinct = [
        [names for names in side if len(set(names)) == len(names)] for side in (ours, theirs)
    ]
    if shared and our_keys == their_keys and not all(distinct):
        return []  # The files have the same categories, in the same order.
    are_categories = [all(2 * len(set(n)) <= len(n) for n in side) for side in (ours, theirs)]
    if not shared and any(distinct) and any(are_categories):
        return []  # One file has only categories or remarks, and so does not name its rows.
    first, second = ((own or side)[0] for own, side in zip(distinct, (ours, theirs), strict=True))
    if unmatched := set(second) - set(first):
        name = next(name for name in second if name in unmatched)
        raise ValueError(f"{quote(name)} is not among names such as {quote(first[0])}")
    raise ValueError("the names repeat")


def _in_one_spelling(ours: Names, theirs: Names) -> tuple[Keys, Keys] | None:
    """Return both columns in the first spelling in which they hold the same names, if any."""
    n_names = len(set(ours))
    if n_names != len(set(theirs)):
        return None
    for spell in (_as_written, _as_dates, _as_words):
        pairs = itertools.starmap(_in_one_zone, itertools.product(spell(ours), spell(theirs)))
        equal = [(a, b) for a, b in pairs if set(a) == set(b) and len(set(a)) == n_names]
        if len({_pairing(a, b) for a, b in equal}) > 1:
            raise ValueError(
                f"dates such as {quote(ours[0])} and {quote(theirs[0])} match both with the day "
                "first and with the month first"
            )
        if equal:
            return equal[0]
    return None


def _in_one_zone(ours: Keys, theirs: Keys) -> tuple[Keys, Keys]:
    """Take times without a zone to be in the zone of the other file."""
    if not any(isinstance(key, datetime) and key.tzinfo is None for key in (ours[0], theirs[0])):
        return ours, theirs
    return [key.replace(tzinfo=None) for key in ours], [key.replace(tzinfo=None) for key in theirs]


def _pairing(ours: Keys, theirs: Keys) -> tuple[int, ...]:
    positions = {key: i for i, key in enumerate(theirs)}
    return tuple(positions[key] for key in ours)


def _as_written(names: Names) -> Iterator[Keys]:
    yield names


def _as_words(names: Names) -> Iterator[Keys]:
    """Drop case, accents, punctuation and leading zeros, so that "Süd_01" equals "sud 1"."""
    decomposed = (unicodedata.normalize("NFKD", normalize_name(name)) for name in names)
    unpadded = (re.sub(r"(?<!\d)0+(?=\d)", "", name) for name in decomposed)
    yield [tuple(re.findall(r"^-|[^\W\d_]|\d+", name)) for name in unpadded]


def _as_dates(names: Names) -> Iterator[Keys]:
    """Yield the dates under each format that fits the whole column."""
    texts = []
    for name in names:
        day, *time = re.split(r"(?:^|[ T])(?=\d\d?:)", _WEEKDAY.sub("", name), maxsplit=1)
        texts.append(" ".join([*re.findall(r"\d+|[^\W\d]+", day), *time]))
    for date_format in _DATE_FORMATS:
        if (":" in date_format) == (":" in texts[0]):
            with contextlib.suppress(ValueError):
                yield [datetime.strptime(text, date_format) for text in texts]
                if re.match(r"\d+\.\d+\.", names[0]):  # With points, the day comes first if it can.
                    return
