"""A and y from their files, made to agree: by name, by length, or as columns of one table."""

import dataclasses

import numpy as np
from torch import Tensor

from ..io.cells import comparable
from ..io.columns import Labelled
from .accounts import Arguments
from .inputs import as_dense, as_rows, read
from .names import matching_order
from .sizes import fitted

_LISTED = 12


@dataclasses.dataclass(frozen=True)
class Equations:
    A: Labelled
    y: Tensor  # one problem, or one for each row
    in_columns: bool  # whether the file had one for each column


def read_equations(arguments: Arguments) -> Equations:
    targets = tuple(arguments["target"] or ())
    has_own_file = arguments["measurements"] is not None
    wanted = () if has_own_file else targets
    A = read(arguments, "matrix", wanted=wanted)
    if A.values.ndim != 2 or 0 in A.values.shape:
        raise ValueError(
            f"{arguments['matrix']} has shape {tuple(A.values.shape)}; A must be m x n"
        )
    y = read(arguments, "measurements", A.values.shape[0], targets) if has_own_file else A
    is_unmet = arguments["first_column"] == "index" and not (A.row_names or y.took_index_flag)
    if is_unmet and A.account.sizes["column"]:  # no file looks as if it were meant for it
        A = read(arguments | {"first_column": "always"}, "matrix", wanted=wanted)
    if has_own_file:
        A, y = fitted(A, _only(y, targets, arguments) if targets else y, arguments)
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
    y.account.remarks.append(remark)
    return Equations(A, measured if order is None else measured[..., order], in_columns)


def _only(y: Labelled, targets: tuple[str, ...], arguments: Arguments) -> Labelled:
    others, chosen = _split(y, targets, arguments, "measurements")
    is_other = np.isin(y.column_names or [], others.column_names or [])
    for number in y.account.used["column"][is_other]:
        y.account.add("column", number, "not named by --target")
    return chosen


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
        return table._replace(values=table.values[:, places], column_names=own, first_row=None)

    return part(others), part(chosen)
