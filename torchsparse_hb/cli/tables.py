"""A and y from their files, made to agree: by name, by length, or as columns of one table."""

import dataclasses

from torch import Tensor

from ..io.cells import Labelled, comparable
from ..io.names import matching_order
from .headers import with_numeric_headers
from .inputs import Arguments, as_dense, as_rows, read, tell

_LISTED = 12


@dataclasses.dataclass(frozen=True)
class Equations:
    A: Labelled
    y: Tensor  # one problem, or one for each row
    in_columns: bool  # whether the file had one for each column


def read_equations(arguments: Arguments) -> Equations:
    targets = tuple(arguments["target"] or ())
    has_own_file = arguments["measurements"] is not None
    A = read(arguments, "matrix", wanted=() if has_own_file else targets)
    if A.values.ndim != 2 or 0 in A.values.shape:
        raise ValueError(
            f"{arguments['matrix']} has shape {tuple(A.values.shape)}; A must be m x n"
        )
    y = read(arguments, "measurements", A.values.shape[0], targets) if has_own_file else A
    if arguments["first_column"] == "index" and not (A.row_names or y.took_index_flag):
        # No file looked as if the flag were meant for it, so it is for the matrix.
        A = read(
            arguments | {"first_column": "always"}, "matrix", wanted=() if has_own_file else targets
        )
    if has_own_file:
        y = _split(y, targets, arguments, "measurements")[1] if targets else y
        A, y = with_numeric_headers(A, y, arguments)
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
    if not has_own_file:
        return Equations(A, measured, in_columns)
    try:
        order, remark = matching_order(A.row_names, names, arguments["match"])
    except ValueError as error:
        files = f"the rows of {arguments['measurements']} and {arguments['matrix']}"
        raise ValueError(f"{files} cannot be matched: {error}") from None
    if order is not None:
        remark = f"its rows are put in the order of {arguments['matrix']}"
    if remark:
        tell(arguments, "measurements", remark)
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
        return dataclasses.replace(
            table, values=table.values[:, places], column_names=own, first_row=None
        )

    return part(others), part(chosen)
