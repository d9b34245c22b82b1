"""Reading A and y, from two files or as columns of one table, and lining up their rows."""

import dataclasses
from pathlib import Path

import numpy as np
from torch import Tensor

from ..io.cells import counts_up, normalize_name
from ..io.columns import LabelledArray
from .file_flags import Arguments
from .inputs import as_dense, as_rows, read_input
from .names import match_names

_MAX_LISTED_NAMES = 12


@dataclasses.dataclass(frozen=True)
class Equations:
    A: LabelledArray
    y: Tensor  # Its shape is (m,), or (problems, m).
    in_columns: bool  # The file had one problem in each column.


def read_equations(arguments: Arguments) -> Equations:
    targets = tuple(arguments["target"] or ())
    y_path, A_path = arguments["measurements"], arguments["matrix"]
    if y_path is None:
        A, y = _split_targets(read_input(arguments, "matrix", targets), targets, A_path)
    else:
        y = read_input(arguments, "measurements", targets)
        A = read_input(arguments, "matrix")
        _refuse_shared_key(A, y, arguments)
        if targets:
            others, y = _split_targets(y, targets, y_path)
            names = ", ".join((others.column_names or [])[:_MAX_LISTED_NAMES])
            if names:
                y.account.remarks.append(f"columns such as {names} are not named by --target")
    shape = tuple(A.values.shape)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{A_path} gives a matrix of shape {shape}; A must be m x n")

    m = shape[0]
    measured = as_dense(y.values, arguments, "measurements")
    if targets:
        arguments = arguments | {"problems": "columns"}
    measured, in_columns = as_rows(measured, m, f"{A_path} has {m} rows", arguments)
    if y_path is not None and arguments["match"] != "order":
        if not (in_columns or (measured.ndim == 1 and y.values.shape[:1] == (m,))):
            y = _named_by_header(y)
        order = _match_rows(A, y, arguments)
        if order != sorted(order):
            y.account.remarks.append(f"its rows are put in the order of {A_path}")
            measured = measured[..., order]
    return Equations(A, measured, in_columns)


def _refuse_shared_key(A: LabelledArray, y: LabelledArray, arguments: Arguments) -> None:
    """Refuse first columns of integers that have the same heading or the same distinct values."""
    if not (A.account.used["line"] and y.account.used["column"][1:] and len(y.values) > 2):
        return
    if any(t.account.hints.answers.get("first-column") == "data" for t in (A, y)):
        return
    keys = [np.sort(table.values[:, 0]) for table in (A, y)]
    headings = [normalize_name(t.column_names[0]) for t in (A, y) if t.column_names]
    # pandas and R give the same default heading to any first column.
    has_same_heading = len(headings) == 2 and headings[0] == headings[1] not in ("0", "v1")
    has_same_keys = np.array_equal(keys[0], np.unique(keys[1]))
    if all((key == key.round()).all() for key in keys) and (has_same_heading or has_same_keys):
        raise ValueError(
            f"the first columns of numbers in {arguments['matrix']} and {arguments['measurements']}"
            " could name the rows; pass --first-column index or --first-column data, "
            "or leave them out with --skip-columns"
        )


def _named_by_header(y: LabelledArray) -> LabelledArray:
    """Take the header as the names of the measurements, which run across the page."""
    names = y.column_names or []
    if counts_up(names):
        return y._replace(row_names=(), row_numbers=names)
    return y._replace(row_names=(names,), row_numbers=None)


def _match_rows(A: LabelledArray, y: LabelledArray, arguments: Arguments) -> list[int]:
    """Return where each row of A is in y, or nothing if they are paired in order."""
    sides = [t.row_names or ((t.row_numbers,) if t.row_numbers else ()) for t in (A, y)]
    try:
        if arguments["match"] == "names":
            if order := match_names(*sides):
                return order
            raise ValueError("they have no names, or names that repeat")
        # A default count beside other numbers may have been written after the rows were sorted.
        for counted, other in ((A, y), (y, A)):
            count = set() if counted.row_names else set(counted.row_numbers or ())
            if any(count == set(names) and not counts_up(names) for names in other.row_names):
                raise ValueError("only one is numbered in order (--match names pairs the numbers)")
        return match_names(A.row_names, y.row_names)
    except ValueError as error:
        raise ValueError(
            f"the rows of {arguments['measurements']} and {arguments['matrix']} cannot be matched: "
            f"{error}; correct the names, or pass --match order"
        ) from None


def _split_targets(
    table: LabelledArray, targets: tuple[str, ...], path: Path
) -> tuple[LabelledArray, LabelledArray]:
    """Return a table of the other columns, and one of the columns called `targets`."""
    names = table.column_names
    if names is None:
        raise ValueError(f"{path} has no header with the name {targets[0]!r}, which --target needs")

    def select(columns: list[int]) -> LabelledArray:
        return table._replace(
            values=table.values[:, columns], column_names=[names[i] for i in columns]
        )

    chosen = [_find_column(names, target, path) for target in targets]
    others = [i for i in range(len(names)) if i not in chosen]
    return select(others), select(chosen)


def _find_column(names: list[str], target: str, path: Path) -> int:
    found = [i for i, name in enumerate(names) if name == target]
    if not found:
        found = [
            i for i, name in enumerate(names) if normalize_name(name) == normalize_name(target)
        ]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(names[:_MAX_LISTED_NAMES])
    if len(names) > _MAX_LISTED_NAMES:
        listed += ", ..."
    raise ValueError(
        f"{path} has {len(found) or 'no'} columns of numbers named {target!r}; it has {listed}"
    )
