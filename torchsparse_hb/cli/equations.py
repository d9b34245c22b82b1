"""Reading A and y, from two files or as columns of one table, and lining up their rows."""

import dataclasses
import re
from pathlib import Path

import numpy as np
from torch import Tensor

from ..io.arrays import naming_file
from ..io.cells import counts_up, is_whole, normalize_name, quote
from ..io.columns import LabelledArray
from .file_flags import Arguments
from .inputs import as_dense, as_rows, read_input
from .names import Names, match_names

_MAX_LISTED_NAMES = 12
# pandas and R give such headings to the columns of any table.
_DEFAULT_HEADING = re.compile(r"v?\d*|unnamed: .*|index|level_\d|\.\.\.1")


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
        A, y = _read_both(arguments, targets)
        with naming_file(A_path):
            A, y = _name_rows_by_shared_columns(A, y)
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
    reason_for_m = f"{A_path} has {m} rows{_unpaired_row(A, y)}"
    measured, in_columns = as_rows(measured, m, reason_for_m, arguments)
    if y_path is not None and arguments["match"] != "order":
        if not (in_columns or (measured.ndim == 1 and y.values.shape[:1] == (m,))):
            y = _named_by_header(y)
        order = _match_rows(A, y, arguments)
        if order != sorted(order):
            y.account.remarks.append(f"its rows are put in the order of {A_path}")
            measured = measured[..., order]
    return Equations(A, measured, in_columns)


def _read_both(
    arguments: Arguments, targets: tuple[str, ...]
) -> tuple[LabelledArray, LabelledArray]:
    """Read A and y. If both are refused, one message gives the flags for both."""
    tables, errors = {}, []
    for role, wanted in (("measurements", targets), ("matrix", ())):
        try:
            tables[role] = read_input(arguments, role, wanted)
        except ValueError as error:
            errors.append(str(error))
    if errors:
        raise ValueError("\nand ".join(errors))
    return tables["matrix"], tables["measurements"]


def _name_rows_by_shared_columns(
    A: LabelledArray, y: LabelledArray
) -> tuple[LabelledArray, LabelledArray]:
    """Match the rows by the columns whose heading both files have, and take those out of both."""
    in_A, in_y = ({normalize_name(name) for name in t.column_names or []} for t in (A, y))
    out_A, out_y = ({normalize_name(name): set(c) for name, c in t.left_out} for t in (A, y))
    # A column that the user skipped in both files still shows how their rows pair up.
    shared = {name for name in out_A if out_A[name] == out_y.get(name)}
    shared |= (in_A & {*in_y, *out_y}) | (in_y & set(out_A))
    if in_y <= shared:  # These are the headings of the measurements themselves.
        shared -= in_y
    shared = {name for name in shared if not _DEFAULT_HEADING.fullmatch(name)}
    shared -= set(map(normalize_name, y.account.hints.targets))
    return _with_keys(A, shared), _with_keys(y, shared)


def _with_keys(table: LabelledArray, shared: set[str]) -> LabelledArray:
    """Add the shared columns to the names of the rows. In A, they could also be features."""
    report, headings = table.account, table.column_names or []
    numbers = report.used["column"]
    names = list(table.row_names)
    names += [c for name, c in table.left_out if normalize_name(name) in shared and c not in names]
    columns = [i for i, name in enumerate(headings) if normalize_name(name) in shared]
    keys = [_as_names(table.values[:, i]) for i in columns]
    table = table._replace(row_names=(*names, *keys))
    columns = [i for i in columns if not report.hints.lists("keep-columns", numbers[i])]
    answer = report.hints.answers.get("first-column")
    is_whole_table = len(columns) == len(headings) and not answer  # y's file has every feature.
    if answer == "data" or is_whole_table or not columns:
        return table

    def tell_rows_apart(keys: list[Names]) -> bool:
        return len(set(zip(*names, *keys, strict=True))) == len(table.values)

    has_spare = any(tell_rows_apart(keys[:i] + keys[i + 1 :]) for i in range(len(keys)))
    are_whole = all(is_whole(cell) for cells in keys for cell in cells)
    if report.hints.array_name == "A" and (has_spare or not (are_whole and tell_rows_apart(keys))):
        texts = {numbers[i]: headings[i] for i in columns}
        raise report.refusal("column", texts, "a feature, or name the rows, as y has it too")
    for i in columns:
        report.add("column", numbers[i], "in both files, and names the rows", headings[i], "keep")
    others = [i for i in range(len(headings)) if i not in columns]
    report.used["column"] = [numbers[i] for i in others]
    return _select(table, others)


def _as_names(values: np.ndarray) -> Names:
    return [normalize_name(str(value)) for value in values.real.tolist()]


def _select(table: LabelledArray, columns: list[int]) -> LabelledArray:
    names = [(table.column_names or [])[i] for i in columns]
    return table._replace(values=table.values[:, columns], column_names=names)


def _refuse_shared_key(A: LabelledArray, y: LabelledArray, arguments: Arguments) -> None:
    """Refuse a first column of distinct integers in A that y has too, under another heading."""
    if not A.account.used["line"] or A.account.hints.answers.get("first-column") == "data":
        return
    key = _as_names(A.values[:, 0])
    in_y = [y.column_names or [], *(() if A.row_names else y.row_names)]
    if y.account.used["column"][1:] and not y.account.hints.answers.get("first-column"):
        in_y.append(_as_names(y.values[:, 0]))
    is_key = len(set(key)) == len(key) > 2 and all(map(is_whole, key)) and key not in A.row_names
    if is_key and any(sorted(names) == sorted(key) for names in in_y):
        raise ValueError(
            f"{arguments['matrix']}: column {A.account.used['column'][0]} has the same numbers as "
            f"{arguments['measurements']}, and could name the rows; "
            "pass --first-column index or --first-column data"
        )


def _unpaired_row(A: LabelledArray, y: LabelledArray) -> str:
    """Return a clause that names a row which only one file has, if both name the others alike."""
    ours, theirs = (set(zip(*table.row_names, strict=True)) for table in (A, y))
    if not (ours & theirs and ours ^ theirs):
        return ""
    return f", and only one file has the row {quote(', '.join(min(ours ^ theirs)))}"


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

    chosen = [_find_column(names, target, path) for target in targets]
    others = [i for i in range(len(names)) if i not in chosen]
    return _select(table, others), _select(table, chosen)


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
