"""Reading one of the files that `solve` is given, and turning its array into a tensor."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..core.memory import require_memory
from ..core.tensors import as_tensor
from ..io.arrays import read_labelled_array
from ..io.columns import LabelledArray
from .file_flags import Arguments, hints_for


def read_input(arguments: Arguments, role: str, targets: tuple[str, ...] = ()) -> LabelledArray:
    """Read the file `arguments[role]`, and store its parse report."""
    holds_y = role == "measurements" or bool(targets)
    hints = dataclasses.replace(
        hints_for(arguments, role),
        allow_missing=arguments["missing"] and holds_y,
        targets=targets,
    )
    table = read_labelled_array(arguments[role], arguments.get(f"{role}_name"), hints)
    arguments["reports"][role] = table.account
    if role != "measurements" and table.values.ndim == 2:  # A NaN in y fails only its own problem.
        _check_finite(table, arguments[role])
    return table


def _check_finite(table: LabelledArray, path: Path) -> None:
    matrix, report = table.values, table.account
    sparse_indices = None
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        values = as_tensor(entries.data, "A")
        sparse_indices = np.stack([entries.row, entries.col])
    elif (values := as_tensor(matrix, "A")).layout != torch.strided:
        entries = values.to_sparse_coo().coalesce()
        values = entries.values()
        sparse_indices = entries.indices().numpy()
    is_invalid = ~values.isfinite()
    if report.hints.allow_missing and table.column_names:
        is_invalid[:, [report.hints.is_target(name) for name in table.column_names]] = False
    if is_invalid.any():
        first = is_invalid.nonzero()[0].tolist()
        row, column = first if sparse_indices is None else sparse_indices[:, first[0]]
        kind = "NaN" if values[tuple(first)].isnan() else "infinity"
        lines = report.used["line"]
        where = f"{path}, line {lines[row]}:" if len(lines) else f"{path} has"
        raise ValueError(
            f"{where} {kind} in row {row + 1}, column {column + 1} of the matrix (counting from 1)"
        )


def read_dense(arguments: Arguments, role: str) -> Tensor:
    return as_dense(read_input(arguments, role).values, arguments, role)


def as_dense(values: Any, arguments: Arguments, role: str) -> Tensor:
    if values.ndim == 2:
        require_memory(16 * values.shape[0] * values.shape[1], str(arguments[role]), "split it")
    return as_tensor(values.toarray() if scipy.sparse.issparse(values) else values, role).to_dense()


def as_rows(y: Tensor, m: int, reason_for_m: str, arguments: Arguments) -> tuple[Tensor, bool]:
    """Return y with one problem in each row, and whether the file had one in each column."""
    path = arguments["measurements"]
    if y.ndim > 2 or m not in (y.shape or (1,)) or y.numel() == 0:
        message = (
            f"{path} has shape {tuple(y.shape)}, but {reason_for_m}; "
            f"y must be {m} numbers, or a table with {m} in each row or column"
        )
        if any(report.used["line"] for report in arguments["reports"].values()):
            message += (
                ". If a first row is a header, pass --first-row A=header or y=header. Gaps in y "
                "need --missing, and at its end --keep-lines y=N or --keep-columns y=N"
            )
        raise ValueError(message)
    if y.numel() == m:
        return y.reshape(m), False
    if y.shape[0] != y.shape[1]:
        in_columns = y.shape[0] == m
    elif arguments["problems"] is not None:
        in_columns = arguments["problems"] == "columns"
    else:
        raise ValueError(f"{path} is square; pass --problems rows or --problems columns")
    return (y.T if in_columns else y), in_columns
