"""A and y from their files, made to agree: by name, by length, or as columns of one table."""

import dataclasses

import numpy as np
from torch import Tensor

from ..io.cells import Labelled, comparable, is_ordered
from ..io.names import matching_order
from .inputs import Arguments, as_dense, as_rows, read, tell

_ORDERED_BY_DESIGN = 6  # so many numbers are in order by chance once in 360 times
_LISTED = 12


@dataclasses.dataclass(frozen=True)
class Equations:
    A: Labelled
    y: Tensor  # one problem, or one for each row
    in_columns: bool  # whether the file had one for each column


def read_equations(arguments: Arguments) -> Equations:
    targets = tuple(arguments["target"] or ())
    has_own_file = arguments["measurements"] is not None
    A = read(arguments, "matrix", "A", wanted=() if has_own_file else targets)
    if A.values.ndim != 2 or 0 in A.values.shape:
        raise ValueError(
            f"{arguments['matrix']} has shape {tuple(A.values.shape)}; A must be m x n"
        )
    if has_own_file:
        y = read(arguments, "measurements", "y", A.values.shape[0], wanted=targets)
        y = _split(y, targets, arguments, "measurements")[1] if targets else y
        A, y = _with_numeric_headers(A, y, arguments)
    else:
        A, y = _split(A, targets, arguments, "matrix")
        if A.values.shape[1] == 0:
            raise ValueError(f"{arguments['matrix']} has no column but the target")

    m, measured = A.values.shape[0], as_dense(y.values, arguments, "measurements")
    if targets:
        arguments = arguments | {"problems": "columns"}
    measured, in_columns = as_rows(measured, m, f"{arguments['matrix']} has {m} rows", arguments)
    runs_down = in_columns or (measured.ndim == 1 and y.values.shape[0] == m)
    names = y.row_names if runs_down else (y.column_names,) if y.column_names else ()
    try:
        order = matching_order(A.row_names, names, arguments["match"])
    except ValueError as error:
        files = f"the rows of {arguments['measurements']} and {arguments['matrix']}"
        raise ValueError(f"{files} cannot be matched: {error}") from None
    if order is not None:
        tell(arguments, "measurements", f"its rows are put in the order of {arguments['matrix']}")
    return Equations(A, measured if order is None else measured[..., order], in_columns)


def _split(
    table: Labelled, targets: tuple[str, ...], arguments: Arguments, role: str
) -> tuple[Labelled, Labelled]:
    """The other columns, and those called `targets`."""
    path, names = arguments[role], table.column_names
    if names is None:
        raise ValueError(f"{path} has no header with the name {targets[0]!r}, which --target needs")
    chosen = []
    for target in targets:
        found = [place for place, name in enumerate(names) if name == target]
        found = found or [
            p for p, name in enumerate(names) if comparable(name) == comparable(target)
        ]
        if len(found) != 1:
            listed = ", ".join(names[:_LISTED]) + ", ..." * (len(names) > _LISTED)
            raise ValueError(
                f"{path} has {len(found) or 'no'} columns of numbers named {target!r}; "
                f"it has {listed}"
            )
        chosen += found
    others = [place for place in range(len(names)) if place not in chosen]

    def part(places: list[int]) -> Labelled:
        own = [names[place] for place in places]
        return dataclasses.replace(table, values=table.values[:, places], column_names=own)

    return part(others), part(chosen)


def _with_numeric_headers(
    A: Labelled, y: Labelled, arguments: Arguments
) -> tuple[Labelled, Labelled]:
    """Numbers such as wavelengths can name the columns. Often only the other file shows that."""
    m, flag = A.values.shape[0], arguments["first_row"]
    if flag == "data" or y.values.ndim not in (1, 2):
        return A, y

    def could_be_header(table: Labelled) -> bool:
        if not table.is_typed or table.column_names is not None or len(table.values) < 2:
            return False
        first = table.values[0]
        is_regular = len(first) >= _ORDERED_BY_DESIGN or _is_even(first)
        return flag == "header" or (is_ordered(first) and is_regular)

    def headed(table: Labelled, role: str) -> Labelled:
        tell(arguments, role, "its first row is taken as a header")
        return table.with_first_row_as_header()

    if m not in y.values.shape:
        if m - 1 in y.values.shape and could_be_header(A):
            return headed(A, "matrix"), y
        if y.values.shape[0] == m + 1 and could_be_header(y):
            return A, headed(y, "measurements")
    elif y.values.shape[0] == m and y.is_typed and y.column_names is None and could_be_header(A):
        first, rest = A.values[0], A.values[1:]
        stands_out = _is_even(first) and not _is_even(rest[0]) and (rest != rest.round()).any()
        if flag == "header" and is_ordered(first):
            return headed(A, "matrix"), headed(y, "measurements")
        if flag is None and stands_out and len(first) >= _ORDERED_BY_DESIGN:
            raise ValueError(
                f"{arguments['matrix']}: its first row runs {first[0]:g}, {first[1]:g}, ... and "
                "could be column names or data; pass --first-row header or --first-row data"
            )
    return A, y


def _is_even(values: np.ndarray) -> bool:
    """Whether they are three or more whole numbers in equal steps."""
    steps = np.diff(values)
    return (
        len(steps) > 1
        and steps[0] != 0
        and bool((steps == steps[0]).all() and (values == values.round()).all())
    )
