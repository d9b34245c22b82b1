"""Decoding a text file into lines, and selecting those that can be rows of a table."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from .cells import TO_ASCII
from .report import ParseReport

NumberedLines = list[tuple[int, str]]

# A short file fits many code pages. Digits are the same in all, and Latin-1 takes any byte.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_CHAOS_THRESHOLD = 100.0  # By default, charset_normalizer rejects text that is mostly digits.
_MAX_LINES_IN_CELL = 20  # A quote that stays open for longer is more likely a typing error.
_RULE_OR_SEP_LINE = re.compile(r'[\s|:]*--[\s|:-]*|\s*"?sep=.*')  # Markdown and Excel write these.
_OPEN_QUOTE = re.compile(r'(^|[,;|\t])"[^"]*$')
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?[ij]\b)")
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[\u00a0\u202f](?=\d{3}(?!\d))")


def read_lines(path: Path) -> list[str]:
    import charset_normalizer  # It is imported late so that a study can run from a bare checkout.

    matches = charset_normalizer.from_path(
        path, threshold=_CHAOS_THRESHOLD, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    # Matches are ranked by how much they look like prose, which a table does not. So UTF-8 wins.
    utf_8 = (match for match in matches if match.encoding == "utf_8" and "\0" not in str(match))
    match = next(utf_8, matches.best())
    if match is None or "\0" in (text := str(match)):
        raise ValueError(f"{path} is not a text file")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    return lines if lines[-1] else lines[:-1]


def table_lines(numbered: Iterable[tuple[int, str]], report: ParseReport) -> NumberedLines:
    """Drop the lines that are blank, skipped or Markdown, and join those within a quoted cell."""
    lines = [
        (number, text)
        for number, text in numbered
        if not report.record_if_skipped("line", number) and text.strip()
    ]
    fences = [number for number, text in lines if text.lstrip().startswith(("```", "~~~"))]
    if len(fences) > 2:
        raise ValueError(f"line {fences[2]}: a second fenced block; keep only the table")
    opening = fences[0] if fences else 0
    closing = fences[1] if len(fences) == 2 else math.inf
    kept = []
    row_end = 0
    for i, (number, text) in enumerate(lines):
        if i < row_end:
            report.add("line", number, "the rest of a quoted cell that began above")
        elif not opening < number < closing:
            report.add("line", number, "outside the fenced block")
        elif _RULE_OR_SEP_LINE.fullmatch(text):
            report.add("line", number, "layout", text)
        else:
            row_end = _end_of_row(lines, i)
            joined = " ".join(part for _, part in lines[i:row_end])
            kept.append((number, _normalize_numbers(joined)))
    return kept


def _end_of_row(lines: NumberedLines, start: int) -> int:
    """Return the index after the last line of a row, which a quoted line break can extend."""
    text = lines[start][1]
    if text.count('"') % 2 and _OPEN_QUOTE.search(text):
        for i in range(start + 1, min(start + _MAX_LINES_IN_CELL, len(lines))):
            if lines[i][1].count('"') % 2:
                return i + 1
    return start + 1


def _normalize_numbers(text: str) -> str:
    """Make signs and spaces ASCII, and close up complex numbers such as 1 + 2i."""
    if not text.isascii():
        # A no-break space between thousands stays, since a plain one would split the number.
        text = "\u00a0".join(part.translate(TO_ASCII) for part in _THOUSANDS_SPACE.split(text))
    return _SPACED_COMPLEX.sub(r"\1", text) if "i" in text or "j" in text else text
