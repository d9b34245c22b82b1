"""The lines of a text file, and which of them can be rows of a table."""

import re
from collections.abc import Iterable
from pathlib import Path

from .account import Account
from .cells import LOOKALIKES

Lines = list[tuple[int, str]]  # each with its number

# A short file fits many code pages. Digits are the same in all, and Latin-1 takes any byte.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_ANY_CHAOS = 100.0  # by default, text that is mostly digits and marks is not taken for text
_MOST_LINES_IN_A_CELL = 20  # past these, an open quote is more likely a slip
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?[ij]\b)")
_THOUSANDS_SPACE = re.compile(r"(?<=\d)([\u00a0\u202f])(?=\d{3}(?!\d))")


def read_lines(path: Path) -> list[str]:
    import charset_normalizer  # here, so that a study can run from a bare checkout

    matches = charset_normalizer.from_path(
        path, threshold=_ANY_CHAOS, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    # It ranks by how much a reading looks like prose, which a table does not.
    match = min(
        matches, key=lambda each: each.encoding != "utf_8" or "\0" in str(each), default=None
    )
    if match is None or "\0" in (text := str(match)):
        raise ValueError(f"{path} is not a text file")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    return lines if lines[-1] else lines[:-1]


def table_lines(numbered: Iterable[tuple[int, str]], account: Account) -> Lines:
    """Without those that are blank, skipped or Markdown, and with quoted line breaks joined."""
    lines = [(n, text) for n, text in numbered if not account.skips("line", n) and text.strip()]
    fences = [number for number, text in lines if text.lstrip().startswith(("```", "~~~"))]
    if len(fences) > 2:
        raise ValueError(f"line {fences[2]}: a second fenced block; keep only the table")
    first, last = ([*fences, float("inf")] if fences else [0, float("inf")])[:2]
    kept, end = [], 0
    for place, (number, text) in enumerate(lines):
        if place < end:
            account.add("line", number, "the rest of a quoted cell that began above")
        elif not first < number < last:
            account.add("line", number, "outside the fenced block")
        elif re.fullmatch(r'[\s|:]*--[\s|:-]*|\s*"?sep=.*', text):
            account.add("line", number, "layout", text)
        else:
            end = place + 1
            if text.count('"') % 2 and re.search(r'(^|[,;|\t])"[^"]*$', text):
                later = enumerate(lines[end : place + _MOST_LINES_IN_A_CELL], end + 1)
                end = next((after for after, (_, rest) in later if rest.count('"') % 2), end)
            kept.append((number, _plain(" ".join(text for _, text in lines[place:end]))))
    return kept


def _plain(text: str) -> str:
    """With plain signs and spaces. One between thousands stays, or it would split its number."""
    if not text.isascii():
        parts = _THOUSANDS_SPACE.split(text)
        text = "\u00a0".join(part.translate(LOOKALIKES) for part in parts[::2])
    return _SPACED_COMPLEX.sub(r"\1", text) if "i" in text or "j" in text else text
