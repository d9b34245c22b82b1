"""Delimited text as people save it. What could be read in two ways is refused, not guessed."""

import csv
import heapq
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from .cells import BYTES_PER_CHARACTER, DATE, LOOKALIKES, Labelled, Row, TextHints
from .columns import Body, body_of, decimal_mark, holds_no_numbers, labelled
from .frame import Frame, frame_of
from .text import read_lines

Lines = list[tuple[int, str]]  # each with its number

_SAMPLE = 2**15  # characters at each end of a long file, which show how it is laid out
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?[ij]\b)")
_MAY_HIDE_MARKS = re.compile(r'[":]|\d[-/]\d')  # quotes, and dates
_WORD = re.compile(r"[a-zA-Z_]{2}")
_MOST_LINES_IN_A_CELL = 20  # past these, an open quote is more likely a slip
_VOTERS = 9  # lines that choose the separator, so that one odd name cannot
_BYTES_IN_BULK = 6  # for each character: the text, its lines and the numbers
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")


def read_delimited(path: Path, hints: TextHints, check_size: Callable[[float], None]) -> Labelled:
    """The numbers in a text file, as a 2-D array."""
    size = path.stat().st_size
    check_size(_BYTES_IN_BULK * size)
    lines = read_lines(path, only_numbers=True)
    read = _in_bulk(lines, hints) if size > 4 * _SAMPLE and not hints.has_gaps else None
    if read is None:
        check_size(BYTES_PER_CHARACTER * size)
    try:
        frame, body = read or _cell_by_cell(lines, hints)
        for remark in frame.remarks:
            hints.tell(remark)
        return labelled(body, frame.header, frame.rows, hints, _column_number)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, {error}") from None


def read_words(path: Path) -> list[Row]:
    """The cells of a text file that may hold no numbers."""
    lines = _of_the_table(enumerate(read_lines(path, only_numbers=True), 1))
    unquoted = [re.sub(r'"[^"]*"', "", text) for _, text in lines]
    marks = Counter(mark for mark in ";\t|," for text in unquoted if mark in text)
    delimiter = next((mark for mark, count in marks.most_common(1) if 2 * count >= len(lines)), "")
    words = [text.split() for _, text in lines[1:]]  # a column's name and then its group, say
    are_pairs = all(len(pair) == 2 for pair in words) and len({a for a, _ in words}) == len(words)
    if not delimiter and (len(lines) <= 2 or are_pairs):
        delimiter = " "
    try:
        return [Row(number, _split(text, delimiter)) for number, text in lines]
    except csv.Error as error:
        raise ValueError(f"{path}, {error}") from None


def _column_number(place: int) -> int:
    return place + 1


def _of_the_table(lines: Iterable[tuple[int, str]]) -> Lines:
    """Without comments and blank lines, and with plain signs and spaces."""
    return [
        (number, _plain(text))
        for number, text in _with_quotes_closed(_without_markdown(list(lines)))
        if text.strip() and not re.match(r'\s*(#(?![A-Z/0]+[!?A])|%|"?sep=)', text)
    ]


def _plain(text: str) -> str:
    text = text if text.isascii() else text.translate(LOOKALIKES)
    return _SPACED_COMPLEX.sub(r"\1", text) if " " in text else text


def _cell_by_cell(texts: list[str], hints: TextHints) -> tuple[Frame, Body]:
    lines = _of_the_table(enumerate(texts, 1))
    delimiter = _delimiter(lines, hints)
    rows = [Row(number, _split(text, delimiter)) for number, text in lines]
    blank = (number for number, text in enumerate(texts[:-1], 1) if not text.strip())
    frame = frame_of(rows, hints, blank=blank)
    return frame, body_of(frame.rows, delimiter, hints, _column_number)


def _in_bulk(texts: list[str], hints: TextHints) -> tuple[Frame, Body] | None:
    """By NumPy's parser, laid out as the file's two ends are. None if any line is otherwise."""
    head, tail = _lines_in_sample(texts), len(texts) - _lines_in_sample(reversed(texts))
    head, tail = min(head, len(texts)), max(head, tail)
    try:
        lines = _of_the_table([*enumerate(texts[:head], 1), *enumerate(texts[tail:], tail + 1)])
        delimiter = _delimiter(lines, hints)
        rows = [Row(number, _split(text, delimiter)) for number, text in lines]
        between = tail - head - texts[head:tail].count("")
        frame = frame_of(rows, hints, between + sum(any(row.cells) for row in rows))
        (first, cells), last = frame.rows[0], frame.rows[-1].line
        if first > head or last <= tail < len(texts):  # the data do not reach into both ends
            return None
        names: dict[int, list[str]] = {
            p: [] for p, cell in enumerate(cells) if holds_no_numbers([cell])
        }
        numeric = [place for place in range(len(cells)) if place not in names]
        data = texts[first - 1 : last]
        values = _parsed(
            data, delimiter, decimal_mark(frame.rows, numeric, delimiter, hints), names
        )
    except (ValueError, IndexError, csv.Error):
        return None
    if values.shape[1] != len(cells) or not all(
        holds_no_numbers(list(set(c))) for c in names.values()
    ):
        return None

    def line_of(row: int) -> int:
        numbers = (number for number, text in enumerate(data, first) if text.strip())
        return next(itertools.islice(numbers, row, None))

    return frame, Body(values, names, line_of)


def _lines_in_sample(texts: Iterable[str]) -> int:
    totals = itertools.accumulate(map(len, texts))
    return 2 + sum(1 for _ in itertools.takewhile(lambda total: total < _SAMPLE, totals))


def _parsed(
    lines: list[str], delimiter: str, decimal: str, names: dict[int, list[str]]
) -> np.ndarray:
    """Fills in the columns of `names`, which get zeros."""

    def collector(cells: list[str]) -> Callable[[str], float]:
        def collect(cell: str) -> float:
            cell = (
                cell.translate(swap).translate(LOOKALIKES)
                if decimal == "," or not cell.isascii()
                else cell
            )
            cells.append(_trimmed(cell))
            return 0.0

        return collect

    swap = str.maketrans(",.", ".,")
    if decimal == "," and delimiter == ",":
        raise ValueError("only the cell-by-cell reader can tell these commas apart")
    return np.loadtxt(
        (line.translate(swap) for line in lines) if decimal == "," else lines,
        delimiter=delimiter.strip(" ") or None,
        converters={place: collector(cells) for place, cells in names.items()},
        comments=None,
        quotechar='"',
        ndmin=2,
        encoding=None,
    )


def _without_markdown(lines: Lines) -> Lines:
    """What a fence holds, if there is one, and no rule under the header of a Markdown table."""
    fences = [place for place, (_, text) in enumerate(lines) if re.match(r"\s*(```|~~~)", text)]
    if len(fences) > 2:
        raise ValueError(f"line {lines[fences[2]][0]}: a second fenced block; keep only the table")
    if fences:
        lines = lines[fences[0] + 1 : fences[1] if fences[1:] else None]
    return [(n, text) for n, text in lines if not re.fullmatch(r"[\s|:]*--[\s|:-]*", text)]


def _with_quotes_closed(lines: Lines) -> Iterator[tuple[int, str]]:
    """A quoted cell may run over a few lines."""
    place = 0
    while place < len(lines):
        (number, text), end = lines[place], place
        if text.count('"') % 2 and re.search(r'(^|[,;|\t])"[^"]*$', text):
            later = range(place + 1, min(place + _MOST_LINES_IN_A_CELL, len(lines)))
            end = next((each for each in later if lines[each][1].count('"') % 2), place)
        yield number, " ".join(text for _, text in lines[place : end + 1])
        place = end + 1


def _masked(text: str) -> str:
    """With a plain stand-in for each quoted cell and date, whose marks are no separators."""
    if not _MAY_HIDE_MARKS.search(text):
        return text
    text = re.sub(r'"[^"]*"', lambda cell: "xx" if _WORD.search(cell[0]) else "0.5", text)
    return DATE.sub("0.5", text)


def _without_names(text: str) -> str:
    cells = re.split(r"([,;|\t])", text)
    return text if len(cells) == 1 else "".join("x" if _WORD.search(c) else c for c in cells)


def _delimiter(lines: Lines, hints: TextHints) -> str:
    """The separator; " " for any white space, and "" for a single column."""
    unquoted = [(number, _masked(text[:_SAMPLE]).strip(" ")) for number, text in lines]
    data = [(n, text) for n, text in unquoted if not re.search(r"[a-zA-Z_]{2}|^[a-zA-Z]$", text)]
    if not data:  # every row has a name, so take those with the most digits
        richest = heapq.nlargest(
            _VOTERS, unquoted[: _VOTERS**2], key=lambda line: sum(map(str.isdigit, line[1]))
        )
        data = [(n, _without_names(text)) for n, text in richest[: len(richest) // 2 + 1]]
    texts = [text for _, text in data]
    if all(not re.search(r"[,;|\s]", text.strip()) for text in texts):
        return ""
    for mark in ";|\t":
        if 2 * sum(mark in text.strip() and f",{mark}" not in text for text in texts) > len(texts):
            return mark
    if 2 * sum(bool(re.search(r"[\d.ij)]\s+[\d.(+-]", text)) for text in texts) > len(texts):
        return " "
    if not all(_DECIMAL_COMMA.fullmatch(text) for text in texts):
        return ","
    # Lines such as 1,5 are two whole numbers or one with a decimal comma.
    if any(re.search(r",0\d|^-0,|[eE]", text) for text in texts):
        return ""
    named_pair = len(data) < len(unquoted) and "," in unquoted[0][1]
    if hints.length is None or len(data) == 1 < hints.length or named_pair:
        return ","
    if hints.decimal is None:
        number, text = next((n, text) for n, text in data if "," in text)
        raise ValueError(
            f"line {number}: {text!r} could be one number or two; pass --decimal , or --decimal ."
        )
    return "" if hints.decimal == "," else ","


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter in ("", " "):
        cells = text.split() if delimiter else [text]
    else:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return list(map(_trimmed, cells))


def _trimmed(cell: str) -> str:
    return cell.strip().strip("\"'").strip()
