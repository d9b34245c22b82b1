"""Reading the files that `solve` is given."""

import argparse
import contextlib
import dataclasses
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from ..core.memory import require_memory
from ..core.tensors import as_tensor
from ..io.arrays import read_groups, read_labelled
from ..io.cells import Labelled, TextHints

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
PICKS = ("skip-lines", "keep-lines", "skip-columns", "keep-columns")


def places(text: str) -> list[tuple[str, range]]:
    """The value of --skip-lines and its like, such as y=1,14-16."""
    name, _, spans = text.rpartition("=")
    found = [re.fullmatch(r"([1-9]\d{0,9})(?:-(\d{1,10}))?", span) for span in spans.split(",")]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in found if span]
    if len(ranges) < len(found) or not all(ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 3, 1,14-16 or y=3, counted from 1")
    return [(name or "A", span) for span in ranges]


def check_picks(arguments: Arguments) -> None:
    given = [name for role, name in _USUAL_NAMES.items() if arguments[role]]
    for flag in PICKS:
        for name, span in _picks(arguments, flag):
            if name not in given:
                raise ValueError(f"--{flag} names the file {name!r}; there are {', '.join(given)}")
            for other, kept in _picks(arguments, flag.replace("skip", "keep")):
                if "skip" in flag and other == name and kept[0] <= span[-1] and span[0] <= kept[-1]:
                    raise ValueError(f"--{flag} leaves out {max(span[0], kept[0])}, which is kept")


def _picks(arguments: Arguments, flag: str) -> list[tuple[str, range]]:
    return [pick for picks in arguments[flag.replace("-", "_")] or () for pick in picks]


@contextlib.contextmanager
def accounting(arguments: Arguments) -> Iterator[None]:
    """Prints one account of the files that are read within, even if they turn out not to fit."""
    arguments["account"] = {}
    try:
        yield
    finally:
        for role, notes in arguments["account"].items():
            for note in notes:
                print(f"{arguments[role]}: {note}", file=sys.stderr)


def tell(arguments: Arguments, role: str, note: str) -> None:
    arguments["account"][role].append(note)


def _hints(arguments: Arguments, role: str) -> TextHints:
    name, notes = _USUAL_NAMES[role], list[str]()
    arguments["account"][role] = notes  # which a second reading replaces
    picked = {f: [span for file, span in _picks(arguments, f) if file == name] for f in PICKS}
    return TextHints(
        **{flag: arguments[flag] for flag in ("decimal", "first_row", "first_column", "match")},
        finite=role != "measurements",  # there, NaN spoils only its own problem
        tell=notes.append,
        role=name,
        picked={flag: spans for flag, spans in picked.items() if spans},
    )


def read(
    arguments: Arguments, role: str, length: int | None = None, wanted: tuple[str, ...] = ()
) -> Labelled:
    has_gaps = arguments["missing"] and (role == "measurements" or bool(wanted))
    hints = _hints(arguments, role)
    hints = dataclasses.replace(hints, length=length, has_gaps=has_gaps, wanted=wanted)
    return read_labelled(arguments[role], arguments.get(f"{role}_name"), hints.role, hints)


def read_dense(arguments: Arguments, role: str) -> Tensor:
    return as_dense(read(arguments, role).values, arguments, role)


def as_dense(values: Any, arguments: Arguments, role: str) -> Tensor:
    if values.ndim == 2:
        require_memory(16 * values.shape[0] * values.shape[1], str(arguments[role]), "split it")
    return as_tensor(values.toarray() if scipy.sparse.issparse(values) else values, role).to_dense()


def as_rows(y: Tensor, m: int, source: str, arguments: Arguments) -> tuple[Tensor, bool]:
    """y with one problem per row, and whether the file had one per column."""
    path, layout = arguments["measurements"], arguments["problems"]
    if y.ndim > 2 or m not in (y.shape or (1,)) or y.numel() == 0:
        raise ValueError(
            f"{path} has shape {tuple(y.shape)}, but {source}; "
            f"y must be {m} numbers, or a table with {m} in each row or column"
        )
    if y.numel() == m:
        return y.reshape(m), False
    if y.shape[0] == y.shape[1] and layout is None:
        raise ValueError(f"{path} is square; pass --problems rows or --problems columns")
    in_columns = layout == "columns" if y.shape[0] == y.shape[1] else y.shape[0] == m
    return (y.T if in_columns else y), in_columns


def read_labels(arguments: Arguments, A: Labelled) -> np.ndarray:
    """One group label for each column: numbers in any format, or words in text or a workbook."""
    path, n = arguments["groups"], A.values.shape[1]
    labels = read_groups(path, n, A.column_names, _hints(arguments, "groups"))
    if labels is None:
        labels = read_dense(arguments, "groups").numpy().ravel()
    if len(labels) != n:
        raise ValueError(f"{path} has {len(labels)} labels, but A has {n} columns")
    return labels
