"""Choosing the separator of a text file, and splitting its lines into cells.

The separator " " stands for any white space, and "" for a file with one cell on each line.
"""

import csv
import re

from .cells import TO_ASCII, TextHints, is_label, is_number, parse_number
from .lines import NumberedLines
from .report import ParseReport

_SAMPLED_LINES = 40
_SAMPLED_CHARACTERS = 2000
_MAY_HOLD_VALUE = re.compile(r"(?i)\d|true|false|n/?a|inf")
_ONLY_NUMBERS = re.compile(r"(?=.*\d)(?:[-+\d\s.,]|(?<=\d)e|nan?)+", re.IGNORECASE)
_UNUSED_DELIMITER = "\x1f"  # The csv module needs a delimiter, even for a line with one cell.


def split_line(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = text.replace("\t", " ").strip()
    rows = csv.reader([text], delimiter=separator or _UNUSED_DELIMITER, skipinitialspace=True)
    return list(map(strip_cell, next(rows) or [""]))


def strip_cell(cell: str) -> str:
    if not cell.isascii():
        cell = cell.translate(TO_ASCII)
    return cell.strip().strip("\"'").strip()


def find_separator(lines: NumberedLines, report: ParseReport) -> str:
    """Return the first separator, in order of preference, that scores over half the best score."""
    if report.hints.decimal == ",":
        separators = [";", "|", "\t", " ", ",", ""]
    else:
        separators = [";", "|", "\t", ",", " ", ""]
    texts = [text for _, text in lines if _MAY_HOLD_VALUE.search(text)]
    scores = _score_lines([text for text in texts if not re.match(r"\s*[#%]", text)], separators)
    if max(scores.values()) <= 1:  # The rows themselves may begin with a comment mark.
        scores = _score_lines(texts, separators)
    best = next((s for s in separators if 2 * scores[s] > max(scores.values())), ",")
    if best == "," and 0 < scores[","] <= scores[" "]:
        report.remarks.append("its lines are split at commas, or at spaces with --decimal ,")
    if best in (",", "") and 2 * scores[""] > scores[","]:
        return _comma_or_no_separator(lines, best, report.hints)
    return best


def _score_lines(texts: list[str], separators: list[str]) -> dict[str, int]:
    sample = [text[:_SAMPLED_CHARACTERS] for text in texts[:: len(texts) // _SAMPLED_LINES + 1]]
    sample = [re.sub(r'"[^"]*"', _placeholder, text) for text in sample]
    scores = {s: sum(_score_line(text, s) for text in sample) for s in separators}
    if not any("\t" in text.strip() for text in sample):  # Tabs at the ends are only padding.
        scores["\t"] = 0
    return scores


def _placeholder(quoted: re.Match[str]) -> str:
    """Return a stand-in for a quoted cell, so that the marks inside it count for no separator."""
    cell = strip_cell(quoted[0])
    if not cell:
        return ""
    return "0.5" if is_number(cell) else "x"


def _score_line(text: str, separator: str) -> int:
    """Score 3 for a row of numbers, 1 for one with names or gaps, and 0 for a wrong split."""
    cells = split_line(text, separator)
    if separator and len(cells) < 2:
        return 0
    numbers = [cell for cell in cells if is_number(cell)]
    if separator == "," and " " in text:
        # Split at commas, the line "1,5 200,5" gives "5 200", which only looks like thousands.
        numbers = [cell for cell in numbers if " " not in cell]
    others = [cell for cell in cells if cell and cell not in numbers]
    # A cell that still holds a separator was not split right, unless it is a name.
    n_unsplit = sum(
        1 for c in others if re.search(r"[,;|\s]", c) and (separator == " " or not is_label(c))
    )
    if separator == ",":  # Split at commas, the line "s1 0,5" gives the false name "s1 0".
        n_unsplit += sum(1 for cell in others if re.search(r"\d -?\d+$", cell))
    if len(numbers) > n_unsplit:
        return 1 if others else 3
    has_gaps = "" in cells[1:] and any(cells)
    return 1 if has_gaps and not n_unsplit else 0


def _comma_or_no_separator(lines: NumberedLines, default: str, hints: TextHints) -> str:
    """Decide whether a line such as 1,5 holds two integers, or one number with a decimal comma."""
    data = [(number, text.strip()) for number, text in lines if _ONLY_NUMBERS.fullmatch(text)]
    with_comma = [(number, text) for number, text in data if "," in text]
    if not with_comma:  # A spreadsheet quotes "1,304" only if commas are its separator.
        has_quoted_comma = any(re.fullmatch(r'"[-\d.]+,[\d.,]+"', text) for _, text in lines)
        return "," if has_quoted_comma else default
    if any(text[0] == "," or parse_number(strip_cell(text), ",") is None for _, text in data):
        return ","
    # No integer is written as 05 or -0, or with an exponent.
    if any(re.search(r",0\d|^-0,|[eE]", text) for _, text in with_comma):
        return ""
    if hints.length is None:  # A matrix is unlikely to have just one column.
        return ","
    above = [text for number, text in lines if number < data[0][0]]
    has_two_headings = bool(above and re.search(r",(?! )", above[-1]))
    is_y_in_one_row = len(data) == 1 and hints.length > 1
    if has_two_headings or is_y_in_one_row:
        return ","
    if hints.decimal is None:
        number, text = with_comma[0]
        raise ValueError(
            f"line {number}: {text!r} could be one number or two; pass --decimal , or --decimal ."
        )
    return "" if hints.decimal == "," else ","
