"""Delimited text. The middle of a long file is read by NumPy, if it is laid out as its ends are."""

import contextlib
import csv
import functools
import itertools
import re
from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np

from .account import Account
from .body import Body, body_of
from .cells import BYTES_PER_CHARACTER, Row, TextHints
from .columns import Labelled, labelled
from .frame import Frame, frame_of
from .lines import table_lines
from .separators import separator_of, split, trimmed

_SAMPLE = 2**15  # characters at each end of a long file, which show how it is laid out
Parts = tuple[Frame, Body, Account]


def read_delimited(texts: list[str], hints: TextHints, check: Callable[[float], None]) -> Labelled:
    size, parts = sum(map(len, texts)), None
    if size > 4 * _SAMPLE and not hints.has_gaps:
        with contextlib.suppress(ValueError, csv.Error):  # cell by cell, the fault gets its line
            parts = _in_bulk(texts, hints)
    if parts is None:
        check(BYTES_PER_CHARACTER * size)
        parts = _cell_by_cell(enumerate(texts, 1), Account(hints, len(texts)))[0]
    return labelled(*parts)


def _cell_by_cell(numbered: Iterable[tuple[int, str]], account: Account) -> tuple[Parts, str]:
    lines = table_lines(numbered, account)
    separator = separator_of(lines, account)
    rows = [Row(number, split(text, separator)) for number, text in lines]
    frame = frame_of(rows, account, is_spaced=separator == " ")
    return (frame, body_of(frame, separator, account), account), separator


def _in_bulk(texts: list[str], hints: TextHints) -> Parts | None:
    head, tail = 2 + _lines_in_sample(texts), len(texts) - _lines_in_sample(reversed(texts))
    skipped = hints.picked.get("skip-lines", ())
    if head >= tail or any(span[0] <= tail and span[-1] > head for span in skipped):
        return None
    ends = [*enumerate(texts[:head], 1), *enumerate(texts[tail:], tail + 1)]
    (frame, body, account), separator = _cell_by_cell(ends, Account(hints, len(texts)))
    middle = list(filter(None, texts[head:tail]))
    cut, (mark, is_shown, _) = int((body.lines <= head).sum()), body.decimals
    if not 2 < cut < len(body.lines) or not middle or mark == separator:
        return None
    if not is_shown and (separator == ";" or mark == ",") and re.search("[.,]", "".join(middle)):
        return None  # the ends do not settle the decimal mark
    words = [place for place in body.odd if np.isnan(body.values[:, place]).mean() > 0.5]
    skip = cast(Any, dict.fromkeys(words, len))
    plain = (t.replace(".", "_").replace(",", ".") for t in middle) if mark == "," else middle
    options: dict[str, Any] = {"comments": None, "quotechar": '"', "ndmin": 2, "encoding": None}
    values = np.loadtxt(plain, delimiter=separator.strip(" ") or None, converters=skip, **options)
    if values.shape != (len(middle), body.values.shape[1]):
        return None
    values[:, words] = np.nan

    def cell(text: str, place: int) -> str:
        if '"' in text or not separator.strip(" "):
            return split(text, separator)[place]
        return trimmed(text.split(separator, place + 1)[place])

    @functools.cache
    def cells_of(place: int) -> list[str]:
        ends = body.cells_of(place)
        return ends[:cut] + [cell(text, place) for text in middle] + ends[cut:]

    if 0 in words and any(name.startswith(("#", "%")) for name in cells_of(0)):
        return None  # these may be comments
    values = np.concatenate([body.values[:cut], values, body.values[cut:]])
    lines = np.insert(body.lines, cut, head + 1 + np.flatnonzero([*map(bool, texts[head:tail])]))
    return frame, body._replace(values=values, lines=lines, cells_of=cells_of), account


def _lines_in_sample(texts: Iterable[str]) -> int:
    totals = itertools.accumulate(map(len, texts))
    return 3 + sum(1 for _ in itertools.takewhile(lambda total: total < _SAMPLE, totals))
