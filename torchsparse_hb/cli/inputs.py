"""Reading the files that `solve` is given."""

import re
import sys
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from ..core.memory import require_memory
from ..core.tensors import as_tensor
from ..io.arrays import read_array
from ..io.cells import TextHints
from ..io.text import read_lines

Arguments = dict[str, Any]


def read(arguments: Arguments, role: str, usual_name: str, length: int | None = None) -> Any:
    path = arguments[role]
    hints = TextHints(
        decimal=arguments["decimal"],
        first_row=arguments["first_row"],
        first_column=arguments["first_column"],
        length=length,
        finite=role != "measurements",  # there, NaN spoils only its own problem
        tell=lambda note: print(f"{path}: {note}", file=sys.stderr),
    )
    return read_array(path, arguments.get(f"{role}_name"), usual_name, hints)


def read_dense(
    arguments: Arguments, role: str, usual_name: str, length: int | None = None
) -> Tensor:
    values = read(arguments, role, usual_name, length)
    if values.ndim == 2:
        require_memory(16 * values.shape[0] * values.shape[1], str(arguments[role]), "split it")
    return as_tensor(values.toarray() if scipy.sparse.issparse(values) else values, role).to_dense()


def read_matrix(arguments: Arguments) -> Any:
    A = read(arguments, "matrix", "A")
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"{arguments['matrix']} has shape {tuple(A.shape)}; A must be m x n")
    return A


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


def read_labels(arguments: Arguments, n: int) -> np.ndarray:
    """One group label for each column: numbers in any format, or words in a text file."""
    path = arguments["groups"]
    try:
        labels = read_dense(arguments, "groups", "groups", n).numpy().ravel()
    except ValueError:
        if not path.is_file() or path.suffix.lower() not in (".csv", ".tsv", ".txt", ""):
            raise
        lines = [line.strip() for line in read_lines(path, only_numbers=False) if line.strip()]
        cells = lines if len(lines) > 2 else re.split(r"[,;|\t]", lines[-1] if lines else "")
        cells = cells[1:] if len(cells) == len(lines) == n + 1 else cells  # a header
        labels = np.array([cell.strip(" ,;\t\"'") for cell in cells])
    if len(labels) != n:
        raise ValueError(f"{path} has {len(labels)} labels, but A has {n} columns")
    return labels
