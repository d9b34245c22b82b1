"""Reading the files that `solve` is given."""

import sys
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from ..core.memory import require_memory
from ..core.tensors import as_tensor
from ..io.arrays import read_cells, read_labelled
from ..io.cells import Labelled, TextHints
from ..io.names import group_labels

Arguments = dict[str, Any]


def tell(arguments: Arguments, role: str, note: str) -> None:
    print(f"{arguments[role]}: {note}", file=sys.stderr)


def read(
    arguments: Arguments,
    role: str,
    usual_name: str,
    length: int | None = None,
    wanted: tuple[str, ...] = (),
) -> Labelled:
    hints = TextHints(
        decimal=arguments["decimal"],
        first_row=arguments["first_row"],
        first_column=arguments["first_column"],
        length=length,
        finite=role != "measurements",  # there, NaN spoils only its own problem
        has_gaps=bool(arguments.get("missing")) and (role == "measurements" or bool(wanted)),
        tell=partial(tell, arguments, role),
        wanted=wanted,
    )
    return read_labelled(arguments[role], arguments.get(f"{role}_name"), usual_name, hints)


def read_dense(arguments: Arguments, role: str, usual_name: str) -> Tensor:
    return as_dense(read(arguments, role, usual_name).values, arguments, role)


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
    rows = read_cells(path, n, TextHints(tell=partial(tell, arguments, "groups")))
    if rows is None:
        labels = read_dense(arguments, "groups", "groups").numpy().ravel()
        if len(labels) != n:
            raise ValueError(f"{path} has {len(labels)} labels, but A has {n} columns")
        return labels
    try:
        labels, remarks = group_labels(rows, n, A.column_names)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None
    for remark in remarks:
        tell(arguments, "groups", remark)
    return labels
