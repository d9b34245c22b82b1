"""The flags that say how to read a file, and the printing of each file's parse report."""

import argparse
import contextlib
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ..io.cells import TextHints
from ..io.report import ParseReport

Arguments = dict[str, Any]

# A file's role is the argument that gives its path. Its array name is the default name of its
# array or sheet, and is also how flags such as --skip-lines y=3 refer to the file.
_ARRAY_NAME_OF_ROLE = {
    "matrix": "A",
    "measurements": "y",
    "groups": "groups",
    "kspace_mask": "mask",
    "pixel_mask": "mask",
    "kernel": "kernel",
    "coils": "coils",
}
_OVERRIDE_FLAGS = ("skip-lines", "keep-lines", "skip-columns", "keep-columns")
_QUESTIONS = {
    "decimal": ((".", ","), "the decimal mark, . or ,"),
    "first-row": (("header", "data"), "what a first row of numbers is"),
    "first-column": (("index", "data"), "what a first column of numbers is"),
}
FLAGS = ("matrix-name", *_QUESTIONS, *_OVERRIDE_FLAGS)


def add_format_flags(add: Callable[..., Any]) -> None:
    add("--matrix-name", metavar="NAME", help="the variable or sheet in the file (default A)")
    for flag, (choices, text) in _QUESTIONS.items():
        parse = partial(_parse_answer, choices)
        metavar = "MARK" if flag == "decimal" else "|".join(choices)
        add(f"--{flag}", type=parse, nargs="+", action="extend", metavar=metavar, help=text)


def add_override_flags(parser: Any) -> None:
    add = parser.add_argument_group(
        "overruling the parse report of a file",
        "Each takes numbers as the report gives them, such as 1,14-16. They are for the matrix, "
        "unless y=, groups=, mask=, kernel= or coils= stands before them.",
    ).add_argument
    for flag in _OVERRIDE_FLAGS:
        effect = "leave these out" if flag.startswith("skip") else "take these as data"
        add(f"--{flag}", type=_parse_ranges, nargs="+", action="extend", metavar="N", help=effect)


def _parse_ranges(text: str) -> tuple[str, list[range]]:
    """Parse text such as y=1,14-16 into an array name and ranges."""
    name, _, listed = text.rpartition("=")
    matches = [re.fullmatch(r"([1-9]\d{0,9})(?:-(\d{1,10}))?", part) for part in listed.split(",")]
    ranges = [range(int(match[1]), int(match[2] or match[1]) + 1) for match in matches if match]
    if not all(matches) or not all(ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 3, 1,14-16 or y=3, counted from 1")
    return name or "A", ranges


def _parse_answer(choices: tuple[str, ...], text: str) -> tuple[str, str]:
    """Parse text such as header or y=header into an array name, if any, and a choice."""
    name, _, choice = text.rpartition("=")
    if choice not in choices:
        raise argparse.ArgumentTypeError(f"{text!r} is not {' or '.join(choices)}")
    return name, choice


def _given(arguments: Arguments, flag: str) -> list[tuple[str, Any]]:
    return arguments[flag.replace("-", "_")] or []


def hints_for(arguments: Arguments, role: str) -> TextHints:
    array_name = _ARRAY_NAME_OF_ROLE[role]
    answers = {}
    forced = []
    for flag in _QUESTIONS:
        given = dict(_given(arguments, flag))
        if answer := given.get(array_name, given.get("")):
            answers[flag] = answer
            # A flag that names no file is for the matrix, unless y, which is read first, needed it.
            is_taken = any(flag in report.obeyed for report in arguments["reports"].values())
            if array_name in given or (role == "matrix" and not is_taken):
                forced.append(flag)
    overrides: dict[str, list[range]] = {}
    for flag in _OVERRIDE_FLAGS:
        for name, ranges in _given(arguments, flag):
            if name == array_name:
                overrides.setdefault(flag, []).extend(ranges)
    return TextHints(answers, tuple(forced), overrides, array_name=array_name)


@contextlib.contextmanager
def printing_reports(arguments: Arguments) -> Iterator[None]:
    """Print the parse reports of the files that the block reads, even if it then fails.

    The block stores each report in `arguments["reports"]`, under the role of its file. It is an
    error if a flag such as --skip-lines could not be obeyed.
    """
    given = [name for role, name in _ARRAY_NAME_OF_ROLE.items() if arguments[role]]
    for flag in (*_QUESTIONS, *_OVERRIDE_FLAGS):
        for name, _ in _given(arguments, flag):
            if name and name not in given:
                files = ", ".join(given)
                raise ValueError(f"--{flag} is for the file {name!r}; the files are {files}")
    reports: dict[str, ParseReport] = {}
    arguments["reports"] = reports
    try:
        yield
    finally:
        for role in filter(reports.__contains__, _ARRAY_NAME_OF_ROLE):
            for sentence in reports[role].sentences():
                print(f"{arguments[role]}: {sentence}", file=sys.stderr)
    for role, report in reports.items():
        if cause := _find_unmet_override(report):
            raise ValueError(f"{arguments[role]}: {cause}")


def _find_unmet_override(report: ParseReport) -> str | None:
    for flag, ranges in report.hints.overrides.items():
        verb, axis = flag.removesuffix("s").split("-")
        last = report.sizes[axis]
        if not last:
            return f"--{flag} is only for text and workbooks"
        for span in ranges:
            if span[-1] > last:
                return f"--{flag} names {axis} {span[-1]}, but the last is {last}"
            if verb == "keep" and (unused := set(span).difference(report.used[axis])):
                return f"--{flag} names {axis} {min(unused)}, which is skipped or holds no data"
    return None
