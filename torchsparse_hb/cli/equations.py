"""Reading A and y, from two files or as columns of one table, and lining up their rows."""

import dataclasses
from pathlib import Path

import numpy as np
from torch import Tensor

from ..io.cells import normalize_name
from ..io.columns import LabelledArray
from .file_flags import Arguments
from .inputs import as_dense, as_rows, read_input
from .names import match_names
from .sizes import reconcile_sizes

_MAX_LISTED_NAMES = 12


@dataclasses.dataclass(frozen=True)
class Equations:
    A: LabelledArray
    y: Tensor  # Its shape is (m,), or (problems, m).
    in_columns: bool  # The file had one problem in each column.


def read_equations(arguments: Arguments) -> Equations:
    targets = tuple(arguments["target"] or ())
    has_y_file = arguments["measurements"] is not None
    A, y = _read_two_files(arguments, targets) if has_y_file else _read_one_file(arguments, targets)

    m = A.values.shape[0]
    measured = as_dense(y.values, arguments, "measurements")
    if targets:
        arguments = arguments | {"problems": "columns"}
    measured, in_columns = as_rows(measured, m, f"{arguments['matrix']} has {m} rows", arguments)
    if has_y_file and arguments["match"] != "order":
        if in_columns or (measured.ndim == 1 and y.values.shape[0] == m):
            names = y.row_names
        else:  # The measurements run across the page, so the header names them.
            names = (y.column_names,) if y.column_names else ()
        if (order := _match_rows(A, y, names, arguments)) is not None:
            measured = measured[..., order]
    return Equations(A, measured, in_columns)


def _read_one_file(
    arguments: Arguments, targets: tuple[str, ...]
) -> tuple[LabelledArray, LabelledArray]:
    table = _read_matrix(arguments, targets)
    if not table.used_index_flag:
        table = _force_index_if_flagged(table, arguments, targets)
    A, y = _split_targets(table, targets, arguments["matrix"])
    if A.values.shape[1] == 0:
        raise ValueError(f"{arguments['matrix']} has no column but the target")
    return A, y


def _read_two_files(
    arguments: Arguments, targets: tuple[str, ...]
) -> tuple[LabelledArray, LabelledArray]:
    A = _read_matrix(arguments, targets=())
    y = read_input(arguments, "measurements", A.values.shape[0], targets)
    if not y.used_index_flag:
        A = _force_index_if_flagged(A, arguments, targets=())
    if not arguments["first_column"] and _share_a_key(A, y):
        flag = "--skip-columns" if A.row_names or y.row_names else "--first-column index"
        A.account.remarks.append(
            "its first column of numbers is taken as data, but could name the rows, as y's could; "
            f"if so, pass {flag}"
        )
    if targets:
        others, chosen = _split_targets(y, targets, arguments["measurements"])
        is_other = np.isin(y.column_names or [], others.column_names or [])
        for number in y.account.used["column"][is_other]:
            y.account.add("column", number, "not named by --target")
        y = chosen
    return reconcile_sizes(A, y, arguments)


def _read_matrix(arguments: Arguments, targets: tuple[str, ...]) -> LabelledArray:
    A = read_input(arguments, "matrix", targets=targets)
    shape = tuple(A.values.shape)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{arguments['matrix']} has shape {shape}; A must be m x n")
    return A


def _force_index_if_flagged(
    A: LabelledArray, arguments: Arguments, targets: tuple[str, ...]
) -> LabelledArray:
    """Read A again if --first-column index found no index, and take its first column as one."""
    has_index = A.row_names and A.account.used["column"][0] > 1
    is_text_or_sheet = A.account.sizes["column"] > 0
    if arguments["first_column"] == "index" and is_text_or_sheet and not has_index:
        return read_input(arguments | {"first_column": "always"}, "matrix", targets=targets)
    return A


def _share_a_key(A: LabelledArray, y: LabelledArray) -> bool:
    """Return whether both first columns are distinct integers, with equal values or headings."""
    if not (A.column_names and y.column_names and len(y.column_names) > 1 and len(y.values) > 1):
        return False
    keys = [np.sort(table.values[:, 0]) for table in (A, y)]
    are_distinct_integers = all(np.array_equal(key, np.unique(key.round())) for key in keys)
    have_same_heading = normalize_name(A.column_names[0]) == normalize_name(y.column_names[0])
    return are_distinct_integers and (have_same_heading or np.array_equal(keys[0], keys[1]))


def _match_rows(
    A: LabelledArray, y: LabelledArray, y_names: tuple[list[str], ...], arguments: Arguments
) -> list[int] | None:
    """Return the permutation that puts y in the order of A's rows, or None to leave it as it is."""
    is_requested = arguments["match"] == "names"
    match = match_names(A.row_names, y_names, is_requested)
    if match.conflict or (is_requested and not match.agrees):
        if_requested = match_names(A.row_names, y_names, is_requested=True)
        flags = "--match order"
        if if_requested.agrees and not if_requested.conflict:
            flags = "--match names or --match order"
        raise ValueError(
            f"the rows of {arguments['measurements']} and {arguments['matrix']} cannot be matched: "
            f"{match.conflict or 'they have no names in common'}; fix the names, or pass {flags}"
        )
    remarks = y.account.remarks
    if match.order:
        remarks.append(f"its rows are put in the order of {arguments['matrix']}")
    elif match.warning:
        remarks.append(f"{match.warning}, so its rows are taken in order, as by --match order")
    return match.order


def _split_targets(
    table: LabelledArray, targets: tuple[str, ...], path: Path
) -> tuple[LabelledArray, LabelledArray]:
    """Return a table of the other columns, and one of the columns called `targets`."""
    names = table.column_names
    if names is None:
        raise ValueError(f"{path} has no header with the name {targets[0]!r}, which --target needs")

    def select(columns: list[int]) -> LabelledArray:
        return table._replace(
            values=table.values[:, columns],
            column_names=[names[i] for i in columns],
            possible_header=None,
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
