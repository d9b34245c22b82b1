"""Splitting lines of text into rows of cells, for tables of numbers and of group labels alike.

The separator " " stands for any white space, and "" for a file with one cell on each line.
"""

import csv
import re
from collections.abc import Callable
from typing import NamedTuple

from .cells import Row, is_missing, is_number, is_value, parse_number, plain_signs, quote
from .lines import BYTES_PER_CELL, check_size
from .report import ParseReport

Lines = dict[int, str]  # The key is the number of the line.

_SAMPLED_LINES = 200
_SAMPLED_CHARACTERS = 400
_MAX_LINES_IN_CELL = 20  # A quote that stays open for longer is more likely a typing error.
_MARKUP = re.compile(r'[\s|:]*--[\s|:-]*|\s*"?sep=.*')  # Markdown and Excel write these.
_OPEN_QUOTE = re.compile(r'(^|[,;|\t])"[^"]*$')
_TRAILING_COMMENT = re.compile(r"([-+\d.,;eE\s]*\d)\s+(# [^\W\d][^,;|\t]*)")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?[ij]\b)")
_NOT_TWO_INTEGERS = re.compile(r",0\d|(^|\s)-0,|,\d+([eE]|\s+[-+\d])|^-?\d+$")


class Grid(NamedTuple):
    """The rows of a sheet or a text file that are neither empty nor skipped."""

    rows: list[Row]
    separator: str


def split_text(texts: list[str], report: ParseReport) -> Grid:
    report.sizes["line"] = len(texts)
    lines = _table_lines(texts, report)
    separator = _find_separator(lines, report)
    if separator == " ":
        check_size(BYTES_PER_CELL * sum(len(text.split()) for text in lines.values()))
    if report.hints.allows_empty_rows:  # pandas writes "" for a gap in a single column.
        lines = {line: "NA" if text == '""' else text for line, text in lines.items()}
    rows = (Row(line, _split(text, separator)) for line, text in lines.items())
    return Grid([row for row in rows if any(row.cells)], separator)


def _table_lines(texts: list[str], report: ParseReport) -> Lines:
    """Drop the lines that are blank, skipped or markup, and join those within a quoted cell."""
    numbered = [(n, t) for n, t in enumerate(texts, 1) if not report.skips("line", n) and t.strip()]
    fences = [line for line, text in numbered if text.lstrip().startswith(("```", "~~~"))]
    if len(fences) > 2:
        raise ValueError(f"line {fences[2]}: a second fenced block; keep only the table")
    opening = fences[0] if fences else 0
    closing = fences[1] if len(fences) == 2 else len(texts) + 1
    lines = {}
    joined_until = 0
    for i, (line, text) in enumerate(numbered):
        if not opening < line < closing or _MARKUP.fullmatch(text):
            report.add("line", line, "markup, or outside the fenced block", text)
        elif line > joined_until:
            if text.count('"') % 2 and _OPEN_QUOTE.search(text):
                below = numbered[i + 1 : i + _MAX_LINES_IN_CELL]
                joined_until = next((n for n, part in below if part.count('"') % 2), line)
                text = " ".join([text, *(part for n, part in below if n <= joined_until)])
            if "#" in text and (found := _TRAILING_COMMENT.fullmatch(text)):
                report.add("line", line, "read up to a comment", found[2])
                text = found[1]
            text = plain_signs(text)
            lines[line] = _SPACED_COMPLEX.sub(r"\1", text) if "i" in text or "j" in text else text
    return lines


def _split(text: str, separator: str) -> list[str]:
    if separator and '"' not in text and "'" not in text:  # This gives the same cells faster.
        if separator == " " and text.isascii():
            return text.split()
        if " " not in text and (separator == "\t" or "\t" not in text):
            return text.split(separator)
    if separator == " ":
        text = text.replace("\t", " ").strip()
    # The csv module needs a delimiter, even for a line with one cell.
    cells = next(csv.reader([text], delimiter=separator or "\x1f", skipinitialspace=True))
    is_padded = any(mark in text for mark in " \t\"'")
    return [cell.strip(" \t\"'") for cell in cells] if is_padded else cells


def _find_separator(lines: Lines, report: ParseReport) -> str:
    """Return the first of ; tab | and , that splits most of the table, or else white space."""
    step = len(lines) // _SAMPLED_LINES + 1
    sample = {line: _without_quotes(lines[line]) for line in list(lines)[::step]}
    unmarked = {line: text for line, text in sample.items() if not _has_comment_mark(text)}
    if report.hints.array_name == "groups":
        texts = list((unmarked or sample).values())
        # A space is part of a label, unless no line repeats, as the labels of groups do.
        fallback = " " if len({lines[line] for line in unmarked or sample}) == len(texts) else ""
        return next((s for s in ";\t|," if 2 * sum(s in t for t in texts) >= len(texts)), fallback)

    scores = _count_digits_split(unmarked)
    if not any(scores.values()):  # The name of every row may begin with a comment mark.
        unmarked = sample
        scores = _count_digits_split(sample)
    separator = next((s for s in ";\t|," if 2 * scores[s] > max(scores.values())), None)
    if separator is None or (separator == "," and _are_commas_in_numbers(unmarked, report)):
        return "" if scores[""] > scores[" "] else " "
    return separator


def _without_quotes(text: str) -> str:
    """Return the start of a line, with a stand-in for each quoted cell, which hides separators."""
    text = re.sub(r'"([^"]*)"', lambda cell: "0.5" if is_number(cell[1].strip()) else "x", text)
    return text.strip()[:_SAMPLED_CHARACTERS]


def _count_digits_split(lines: Lines) -> dict[str, int]:
    """For each separator, count the digits of the lines from which it splits off a value."""
    scores = dict.fromkeys([*";\t|, ", ""], 0)
    for text in lines.values():
        for separator in scores:
            cells = _split(text, separator)
            ends_unsplit = re.search(r"[,;\t]-?[\d.]+$", cells[-1]) and not is_number(cells[-1])
            is_split = not separator or len(cells) > 1
            if is_split and any(map(is_value, cells)) and not ends_unsplit:
                scores[separator] += 1 + sum(map(str.isdigit, text))
    return scores


def _are_commas_in_numbers(lines: Lines, report: ParseReport) -> bool:
    """Decide whether a line such as 1,5 holds one number or two integers."""

    def has_commas_only_in_numbers(text: str) -> bool:
        words = text.split()[:-1] if len(text) == _SAMPLED_CHARACTERS else text.split()
        with_comma = [word for word in words if "," in word[1:]]
        return bool(with_comma) and all(map(is_number, with_comma))

    data = [line for line, text in lines.items() if has_commas_only_in_numbers(text)]
    if 2 * len(data) <= sum(bool(re.search(r"\d,|, *[-\d]", text)) for text in lines.values()):
        return False
    above = [text for line, text in lines.items() if line < data[0]]
    if above and re.search(r",(?! )", above[-1]):  # The header has two names.
        return False
    if any(_NOT_TWO_INTEGERS.search(text) for text in lines.values()):
        return True
    may_be_decimals = all(parse_number(lines[n].split()[-1], ",") is not None for n in data)
    if report.hints.array_name == "A" or not may_be_decimals:  # A matrix has several columns.
        return False
    question = f"line {data[0]}: {quote(lines[data[0]])} could be one number or two"
    return report.ask("decimal", (",", "."), question)


def _has_comment_mark(text: str) -> bool:
    return text.startswith(("#", "%")) and not is_missing(re.split(r"[,;|\s]", text)[0])


def is_marked(row: Row) -> bool:
    """Return whether a row begins with # or %, and not with a value such as #N/A."""
    return _has_comment_mark(row.cells[0] or (row.text if len(row.filled) == 1 else ""))


def split_comments(
    rows: list[Row], is_named_row: Callable[[Row], bool], report: ParseReport
) -> tuple[list[Row], list[Row]]:
    """Return the other rows, and the comments. A name such as "% fat" or "#3" is not a comment."""
    hints = report.hints
    marked = [row for row in rows if is_marked(row) and not hints.lists("keep-lines", row.line)]
    named = {r.line: r for r in marked if is_named_row(r) and not re.match("#+( |$)", r.cells[0])}
    doubtful = [row for row in named.values() if row.cells[0].startswith("#")]
    if doubtful and 2 * len(doubtful) < sum(map(is_named_row, rows)):
        raise report.refusal("line", {r.line: r.cells[0] for r in doubtful}, "a name or a comment")
    comments = {row.line: row for row in marked if row.line not in named}
    return [row for row in rows if row.line not in comments], list(comments.values())


def is_note(row: Row) -> bool:
    """Return whether a row begins as "Source: ours" or "Year:" does, but not pandas's heading."""
    return bool(re.search(r"[^\W\d](?<!Unnamed):( |$)", next(filter(None, row.cells), "")))
