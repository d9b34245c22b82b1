"""Reading the files that `solve` is given."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..core.memory import require_memory
from ..core.tensors import as_tensor
from ..io.arrays import read_labelled
from ..io.cells import comparable
from ..io.columns import Labelled
from .accounts import Arguments, hints_for


def read(
    arguments: Arguments, role: str, length: int | None = None, wanted: tuple[str, ...] = ()
) -> Labelled:
    has_gaps = arguments["missing"] and (role == "measurements" or bool(wanted))
    hints = hints_for(arguments, role)
    hints = dataclasses.replace(hints, length=length, has_gaps=has_gaps, wanted=wanted)
    table = read_labelled(arguments[role], arguments.get(f"{role}_name"), hints)
    arguments["accounts"][role] = table.account
    if role != "measurements" and table.values.ndim == 2:  # in y, NaN spoils only its own problem
        _check_finite(table, arguments[role])
    return table


def _check_finite(table: Labelled, path: Path) -> None:
    matrix, hints, places = table.values, table.account.hints, None
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        values, places = as_tensor(entries.data, "A"), np.stack([entries.row, entries.col])
    elif (values := as_tensor(matrix, "A")).layout != torch.strided:
        entries = values.to_sparse_coo().coalesce()
        values, places = entries.values(), entries.indices().numpy()
    is_wrong = ~values.isfinite()
    if hints.has_gaps and table.column_names:
        wanted = set(map(comparable, hints.wanted))
        is_wrong[:, [comparable(name) in wanted for name in table.column_names]] = False
    if is_wrong.any():
        first = is_wrong.nonzero()[0].tolist()
        row, column = first if places is None else places[:, first[0]]
        kind = "NaN" if values[tuple(first)].isnan() else "infinity"
        lines = table.account.used["line"]
        where = f"{path}, line {lines[row]}:" if len(lines) else f"{path} has"
        raise ValueError(
            f"{where} {kind} in row {row + 1}, column {column + 1} of the matrix (counting from 1)"
        )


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
