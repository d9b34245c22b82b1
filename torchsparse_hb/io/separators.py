"""Which mark separates the cells of a text file: " " is any white space, and "" none at all."""

import csv
import re

from .account import Account
from .cells import LOOKALIKES, TextHints, is_label
from .lines import Lines
from .numbers import is_number, parse_number

_VOTERS, _CHARACTERS = 40, 2000  # lines that choose the separator, and how much of each is read
_WORDLESS = re.compile(r"(?=.*\d)(?:[-+\d\s.,]|(?<=\d)e|nan?)+", re.IGNORECASE)


def split(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = text.replace("\t", " ").strip()
    rows = csv.reader([text], delimiter=separator or "\x1f", skipinitialspace=True)  # in no text
    return list(map(trimmed, next(rows) or [""]))


def trimmed(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(LOOKALIKES)).strip().strip("\"'").strip()


def separator_of(lines: Lines, account: Account) -> str:
    """The first mark that makes rows of numbers of about as many lines as any other does."""
    marks = [";", "|", "\t", *(" ," if account.hints.decimal == "," else ", "), ""]
    every = [text for _, text in lines if re.search(r"(?i)\d|true|false|n/?a|inf", text)]
    for texts in ([text for text in every if not re.match(r"\s*[#%]", text)], every):
        texts = [text[:_CHARACTERS] for text in texts[:: len(texts) // _VOTERS + 1]]
        texts = [re.sub(r'"[^"]*"', _as_one_word, text) for text in texts]
        votes = {mark: sum(_vote(text, mark) for text in texts) for mark in marks}
        votes["\t"] *= any("\t" in text.strip() for text in texts)  # or it is only padding
        if max(votes.values()) > 1:  # or else the rows themselves may begin with #
            break
    best = next((mark for mark in marks if 2 * votes[mark] > max(votes.values())), ",")
    if best == "," and 0 < votes[","] <= votes[" "]:
        account.remarks.append("its lines are split at commas, or at spaces with --decimal ,")
    if best in (",", "") and 2 * votes[""] > votes[","]:
        return _comma_or_none(lines, best, account.hints)
    return best


def _as_one_word(quoted: re.Match[str]) -> str:
    return "0.5" if is_number(trimmed(quoted[0])) else "x" if trimmed(quoted[0]) else ""


def _vote(text: str, mark: str) -> int:
    """3 for a row of numbers, 1 for one that has names too, and 0 if it is not split right."""
    cells = split(text, mark)
    if mark and len(cells) < 2:
        return 0
    numbers = [c for c in cells if is_number(c) and not (mark == "," and " " in c and " " in text)]
    others = [cell for cell in cells if cell and cell not in numbers]
    unsplit = [c for c in others if re.search(r"[,;|\s]", c) and (mark == " " or not is_label(c))]
    unsplit += [c for c in others if mark == "," and re.search(r"\d -?\d+$", c)]  # as in s1 0,5
    if len(numbers) > len(unsplit):
        return 1 if others else 3
    return int("" in cells[1:] and any(cells) and not unsplit)


def _comma_or_none(lines: Lines, best: str, hints: TextHints) -> str:
    """A line such as 1,5 holds two whole numbers, or one with a decimal comma."""
    data = [(n, text.strip()) for n, text in lines if _WORDLESS.fullmatch(text)]
    pairs = [(n, text) for n, text in data if "," in text]
    if not pairs:  # a sheet quotes 1,304 only where commas separate
        return "," if any(re.fullmatch(r'"[-\d.]+,[\d.,]+"', text) for _, text in lines) else best
    if any(text[0] == "," or parse_number(trimmed(text), ",") is None for _, text in data):
        return ","
    if any(re.search(r",0\d|^-0,|[eE]", text) for _, text in pairs):
        return ""
    heading = max(((n, text) for n, text in lines if n < data[0][0]), default=(0, ""))[1]
    if hints.length is None or len(data) == 1 < hints.length or re.search(r",(?! )", heading):
        return ","
    if hints.decimal is None:
        doubt = f"line {pairs[0][0]}: {pairs[0][1]!r} could be one number or two"
        raise ValueError(f"{doubt}; pass --decimal , or --decimal .")
    return "" if hints.decimal == "," else ","
