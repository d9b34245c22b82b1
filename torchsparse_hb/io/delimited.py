"""Delimited text as people save it. What could be read in two ways is refused, not guessed."""

import csv
import re
from pathlib import Path

import numpy as np

from .cells import Row, TextHints, numbers_in
from .text import read_lines

_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?[ij]\b)")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")


def read_delimited(path: Path, hints: TextHints) -> np.ndarray:
    """The numbers in a text file, as a 2-D array."""
    numbered = list(enumerate(read_lines(path, only_numbers=True), 1))
    try:
        lines = [
            (number, _SPACED_COMPLEX.sub(r"\1", text.translate(_LOOKALIKES)))
            for number, text in _without_markdown(numbered)
            if text.strip() and not re.match(r'\s*(#(?![A-Z/0]+[!?A])|%|"?sep=)', text)
        ]
        delimiter = _delimiter(lines, hints)
        rows = [Row(number, _split(text, delimiter)) for number, text in lines]
        return numbers_in(rows, delimiter, hints)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, {error}") from None


def _without_markdown(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """What a fence holds, if there is one, and no rule under the header of a Markdown table."""
    fences = [place for place, (_, text) in enumerate(lines) if re.match(r"\s*(```|~~~)", text)]
    if len(fences) > 2:
        raise ValueError(f"line {lines[fences[2]][0]}: a second fenced block; keep only the table")
    if fences:
        lines = lines[fences[0] + 1 : fences[1] if fences[1:] else None]
    return [(n, text) for n, text in lines if not re.fullmatch(r"[\s|:]*--[\s|:-]*", text)]


def _delimiter(lines: list[tuple[int, str]], hints: TextHints) -> str:
    """The separator; " " for any white space, and "" for a single column."""
    unquoted = [(number, re.sub(r'"[^"]*"', "0", text).strip(" ")) for number, text in lines]
    data = [(n, text) for n, text in unquoted if not re.search(r"[a-zA-Z_]{2}|^[a-zA-Z]$", text)]
    data = data or unquoted[-1:]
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
    return [cell.strip().strip("\"'").strip() for cell in cells]
