"""A study's tables, in memory and as a folder of CSV files."""

import csv
import html
import io
import itertools
import json
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .atomic import atomic_write
from .digits import digits_by_column, rounded
from .latex import tabular
from .lines import read_lines

FORMAT = 2
INFO_FILE = "study.json"
_TEXT_IN_FORMAT_1 = ("algorithm", "fastest", "tied", "matrix", "status", "timing")
_MAY_BE_EMPTY = ("error", "iterations", "seconds")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_SHOWN_ROWS, _SHOWN_DIGITS, _STORED_DIGITS = 12, 4, 6


class Table(list[dict[str, Any]]):
    """A list of rows, each a dict. `pandas.DataFrame(table)` converts it.

    Examples:
        >>> import torchsparse_hb as hb
        >>> table = hb.studies.Table([{"k": 1, "rate": 1.0}, {"k": 9, "rate": 0.2}])
        >>> table.where(k=9).column("rate")
        [0.2]
    """

    def where(self, **values: Any) -> "Table":
        return Table(row for row in self if all(row[name] == v for name, v in values.items()))

    def column(self, name: str) -> list[Any]:
        return [row[name] for row in self]

    def distinct(self, name: str) -> list[Any]:
        return list(dict.fromkeys(self.column(name)))

    def to_latex(self, columns: Sequence[str] = ()) -> str:
        """A LaTeX `tabular` of these columns, or of all, in which names stay text."""
        columns = [columns] if isinstance(columns, str) else columns
        if self and (lacking := [name for name in columns if name not in self[0]]):
            raise ValueError(f"this table has no column {lacking[0]!r}, only {', '.join(self[0])}")
        rows = [{name: row[name] for name in columns or row} for row in self]
        return tabular(rows, digits_by_column(rows, _SHOWN_DIGITS))

    def __str__(self) -> str:
        lines = _cells(self)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)

    def __repr__(self) -> str:
        part = f"the first {_SHOWN_ROWS} of " if len(self) > _SHOWN_ROWS else ""
        return f"{Table(self[:_SHOWN_ROWS])}\n({part}{len(self)} rows)"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>"
            + "".join(f"<t{'hd'[i > 0]}>{html.escape(c)}</t{'hd'[i > 0]}>" for c in line)
            + "</tr>"
            for i, line in enumerate(_cells(self[:_SHOWN_ROWS]))
        )
        if len(self) <= _SHOWN_ROWS:
            return f"<table>{rows}</table>"
        return f"<table>{rows}</table><p>The first {_SHOWN_ROWS} of {len(self)} rows.</p>"


def _cells(rows: list[dict[str, Any]]) -> list[list[str]]:
    digits = digits_by_column(rows, _SHOWN_DIGITS)
    body = (
        ["" if v is None else rounded(v, digits[name]) for name, v in row.items()] for row in rows
    )
    return [list(rows[0]), *body] if rows else []


def described(tables: dict[str, Table]) -> dict[str, Any]:
    """What `read_folder` needs to know of them."""
    kinds = {
        (name, type(v)) for table in tables.values() for row in table for name, v in row.items()
    }
    return {
        "format": FORMAT,
        "tables": {name: list(table[0]) if table else [] for name, table in tables.items()},
        "text": sorted({name for name, kind in kinds if kind in (str, bool)}),
        "may_be_empty": sorted({name for name, kind in kinds if kind is type(None)}),
    }


def write_folder(folder: Path, tables: dict[str, Table], info: dict[str, Any]) -> None:
    for name, table in tables.items():
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows(table[:1])
        digits = digits_by_column(table, _STORED_DIGITS)
        writer.writerows((_stored(v, digits[column]) for column, v in row.items()) for row in table)
        with atomic_write(folder / f"{name}.csv") as file:
            file.write(text.getvalue().encode())
    with atomic_write(folder / INFO_FILE) as file:
        file.write(json.dumps(info, indent=2).encode() + b"\n")


def _stored(value: Any, digits: int) -> Any:
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return "'" + value  # or a spreadsheet would run it as a formula
    return rounded(value, digits) if isinstance(value, float) else value


def read_folder(folder: Path) -> tuple[dict[str, Table], dict[str, Any]]:
    """The tables that are present, and the study's description."""
    path = folder / INFO_FILE
    if not path.is_file():
        raise ValueError(f"{folder} has no {INFO_FILE}; give the --out folder of a finished study")
    try:
        info = json.loads("\n".join(read_lines(path)))
        newer = info["format"] > FORMAT
        columns = {str(name): list(names) for name, names in info["tables"].items()}
        text = set(info.get("text", _TEXT_IN_FORMAT_1))
        parse = partial(_parsed, text, {*_MAY_BE_EMPTY, *info.get("may_be_empty", ())})
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged ({error}); run the study again to rewrite it"
        ) from None
    if newer:
        raise ValueError(f"{path} has format {info['format']}; upgrade torchsparse-hb to read it")
    paths = {name: folder / f"{Path(name).name}.csv" for name in columns}
    present = {name: path for name, path in paths.items() if path.exists()}
    return {name: _read_table(path, columns[name], parse) for name, path in present.items()}, info


def _read_table(path: Path, columns: list[str], parse: Callable[[str, str], Any]) -> Table:
    if not columns:
        return Table()
    lines, table = read_lines(path), Table()
    for first, delimiter in itertools.product(range(len(lines)), ",;\t|"):
        split = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
        header = [cell.strip() for cell in next(split([lines[first]]))]
        header = [cell if cell in columns else cell.lower() for cell in header]
        if set(columns) <= set(header):
            break
    else:
        raise ValueError(f"{path} has no header row with the columns {', '.join(columns)}")
    for number, cells in enumerate(split(lines[first + 1 :]), first + 2):
        try:
            if "".join(cells[len(header) :]).strip():
                raise ValueError("more cells than the header has")
            if "".join(cells).strip():
                table.append({name: parse(name, cells[header.index(name)]) for name in columns})
        except (ValueError, IndexError) as error:
            cause = "too few cells" if isinstance(error, IndexError) else error
            raise ValueError(f"{path}, line {number}: {cause}") from None
    return table


def _parsed(text: set[str], may_be_empty: set[str], column: str, cell: str) -> Any:
    cell = cell.strip()
    if not cell and column in may_be_empty:
        return None
    if column in text:
        return cell.removeprefix("'")
    if re.fullmatch(r"-?\d+", cell):
        return int(cell)
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise ValueError(f"{column} is {cell!r}, not a number") from None
