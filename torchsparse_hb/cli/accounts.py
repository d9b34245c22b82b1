"""The account that `solve` gives of its files, and the flags that overrule it."""

import argparse
import contextlib
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..io.account import Account
from ..io.cells import TextHints

Arguments = dict[str, Any]

# What each file's array is usually called, which is also the file's name in --skip-lines y=3.
_USUAL_NAMES = {
    "matrix": "A",
    "measurements": "y",
    "groups": "groups",
    "kspace_mask": "mask",
    "pixel_mask": "mask",
    "kernel": "kernel",
    "coils": "coils",
}
_PICKS = ("skip-lines", "keep-lines", "skip-columns", "keep-columns")
FLAGS = ("matrix-name", "decimal", "first-row", "first-column", *_PICKS)


def add_readings(add: Callable[..., Any]) -> None:
    add("--matrix-name", metavar="NAME", help="the variable or sheet in the file (default A)")
    add(
        "--decimal",
        type=_decimal_mark,
        nargs="+",
        action="extend",
        metavar="MARK",
        help="the decimal mark, . or , (y=, for one file)",
    )
    add("--first-row", choices=("header", "data"), help="what a first row of numbers is")
    add("--first-column", choices=("index", "data"), help="what a first column of numbers is")


def add_arguments(parser: Any) -> None:
    add = parser.add_argument_group(
        "overruling the account of a file",
        "Each takes numbers as the account gives them, such as 1,14-16. They are for the matrix, "
        "unless y=, groups=, mask=, kernel= or coils= stands before them.",
    ).add_argument
    for flag in _PICKS:
        effect = "leave these out" if flag.startswith("skip") else "take these as data"
        add(f"--{flag}", type=_places, nargs="+", action="extend", metavar="N", help=effect)


def _places(text: str) -> list[tuple[str, range]]:
    name, _, spans = text.rpartition("=")
    found = [re.fullmatch(r"([1-9]\d{0,9})(?:-(\d{1,10}))?", span) for span in spans.split(",")]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in found if span]
    if len(ranges) < len(found) or not all(ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 3, 1,14-16 or y=3, counted from 1")
    return [(name or "A", span) for span in ranges]


def _decimal_mark(text: str) -> tuple[str, str]:
    name, _, mark = text.rpartition("=")
    if mark not in (".", ",") or name not in ("", *_USUAL_NAMES.values()):
        raise argparse.ArgumentTypeError(f"{text!r} is not . or , alone or after a file, as in y=,")
    return name, mark


def _picks(arguments: Arguments, flag: str) -> list[tuple[str, range]]:
    return [pick for picks in arguments[flag.replace("-", "_")] or () for pick in picks]


def hints_for(arguments: Arguments, role: str) -> TextHints:
    name, marks = _USUAL_NAMES[role], dict(arguments["decimal"] or ())
    picked = {flag: [span for of, span in _picks(arguments, flag) if of == name] for flag in _PICKS}
    return TextHints(
        decimal=marks.get(name, marks.get("")),
        first_row=arguments["first_row"],
        first_column=arguments["first_column"],
        role=name,
        picked={flag: spans for flag, spans in picked.items() if spans},
    )


@contextlib.contextmanager
def kept(arguments: Arguments) -> Iterator[None]:
    """Prints the account of the files that are read within, even if they turn out not to fit."""
    given = [name for role, name in _USUAL_NAMES.items() if arguments[role]]
    for flag in _PICKS:
        for name in {name for name, _ in _picks(arguments, flag)} - set(given):
            raise ValueError(f"--{flag} is for the file {name!r}; the files are {', '.join(given)}")
    accounts = arguments["accounts"] = dict[str, Account]()
    try:
        yield
    finally:
        for role, account in accounts.items():
            for sentence in account.sentences():
                print(f"{arguments[role]}: {sentence}", file=sys.stderr)
    for role, account in accounts.items():
        if cause := _disobeyed(account):
            raise ValueError(f"{arguments[role]}: {cause}")


def _disobeyed(account: Account) -> str | None:
    for flag, spans in account.hints.picked.items():
        verb, unit = flag.removesuffix("s").split("-")
        if not (size := account.sizes[unit]):
            return f"--{flag} is only for text and workbooks"
        for span in spans:
            if span[-1] > size:
                return f"--{flag} names {unit} {span[-1]}, but the last is {size}"
            if verb == "keep" and len(unused := np.setdiff1d(span, account.used[unit])):
                return f"--{flag} names {unit} {unused[0]}, which is skipped or holds no data"
    return None
