"""A and y from their files, made to agree: by name, by length, or as columns of one table."""

import dataclasses

import numpy as np
from torch import Tensor

from ..io.cells import comparable
from ..io.columns import Labelled
from .accounts import Arguments
from .inputs import as_dense, as_rows, read
from .names import matched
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
    has_index = A.row_names and A.account.used["column"][0] > 1
    is_unmet = arguments["first_column"] == "index" and not (has_index or y.took_index_flag)
    if is_unmet and A.account.sizes["column"]:  # no file looks as if the flag were meant for it
        A = read(arguments | {"first_column": "always"}, "matrix", wanted=wanted)
    if has_own_file:
        if not arguments["first_column"] and _share_a_key(A, y):
            flags = "--skip-columns" if A.row_names or y.row_names else "--first-column index"
            doubt = "its first column of numbers is taken as data, but could name the rows, as y's"
            A.account.remarks.append(f"{doubt} could; if so, pass {flags}")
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
    order = _order_of_rows(A, y, names, arguments) if has_own_file else None
    return Equations(A, measured if order is None else measured[..., order], in_columns)


def _share_a_key(A: Labelled, y: Labelled) -> bool:
    """Whether both begin with distinct whole numbers: the same ones, or under one heading."""
    if not (A.column_names and y.column_names and len(y.column_names) > 1 and len(y.values) > 1):
        return False
    ours, theirs = keys = [np.sort(table.values[:, 0]) for table in (A, y)]
    is_shared = comparable(A.column_names[0]) == comparable(y.column_names[0])
    are_keys = all(np.array_equal(key, np.unique(key.round())) for key in keys)
    return are_keys and (is_shared or np.array_equal(ours, theirs))


def _order_of_rows(
    A: Labelled, y: Labelled, names: tuple[list[str], ...], arguments: Arguments
) -> list[int] | None:
    if (flag := arguments["match"]) == "order":
        return None
    order, conflict, doubt, agrees = matched(A.row_names, names, is_asked=flag == "names")
    if conflict or (flag and not agrees):
        asked = matched(A.row_names, names, is_asked=True)
        flags = "--match names or " * (asked.agrees and not asked.conflict) + "--match order"
        raise ValueError(
            f"the rows of {arguments['measurements']} and {arguments['matrix']} cannot be matched: "
            f"{conflict or 'they have no names in common'}; mend the names, or pass {flags}"
        )
    if order:
        y.account.remarks.append(f"its rows are put in the order of {arguments['matrix']}")
    elif doubt:
        y.account.remarks.append(f"{doubt}, so its rows are taken in order, as by --match order")
    return order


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
