"""A study's tables, in memory, as text or LaTeX, and as a folder of CSV files."""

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
from .lines import read_lines

FORMAT = 2
INFO_FILE = "study.json"
_TEXT_COLUMNS_IN_FORMAT_1 = ("algorithm", "fastest", "tied", "matrix", "status", "timing")
_MAY_BE_EMPTY = ("error", "iterations", "seconds")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_SHOWN_ROWS = 12
_SHOWN_DIGITS = 4
_STORED_DIGITS = 6
_LATEX_ESCAPES = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would be read as arguments of the \\ before them.
    "[": "{[}",
    "*": "{*}",
}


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
        """Return these columns, or all, as a LaTeX `tabular` that needs no package."""
        if not self:
            raise ValueError("this table has no rows")
        columns = [columns] if isinstance(columns, str) else columns
        if unknown := [name for name in columns if name not in self[0]]:
            raise ValueError(f"this table has no column {unknown[0]!r}, only {', '.join(self[0])}")
        return _latex_tabular([{name: row[name] for name in columns or row} for row in self])

    def __str__(self) -> str:
        lines = _text_rows(self)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)

    def __repr__(self) -> str:
        part = f"the first {_SHOWN_ROWS} of " if len(self) > _SHOWN_ROWS else ""
        return f"{Table(self[:_SHOWN_ROWS])}\n({part}{len(self)} rows)"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        rows = ""
        for i, cells in enumerate(_text_rows(self[:_SHOWN_ROWS])):
            tag = "th" if i == 0 else "td"
            rows += "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"
        if len(self) <= _SHOWN_ROWS:
            return f"<table>{rows}</table>"
        return f"<table>{rows}</table><p>The first {_SHOWN_ROWS} of {len(self)} rows.</p>"


def _text_rows(rows: list[dict[str, Any]]) -> list[list[str]]:
    """Return the header and then each row, with its values rounded for display."""
    digits = digits_by_column(rows, _SHOWN_DIGITS)
    body = (
        ["" if v is None else rounded(v, digits[name]) for name, v in row.items()] for row in rows
    )
    return [list(rows[0]), *body] if rows else []


def _latex_tabular(rows: list[dict[str, Any]]) -> str:
    digits = digits_by_column(rows, _SHOWN_DIGITS)

    def format_row(row: dict[str, Any]) -> str:
        return " & ".join(_latex_cell(value, digits[name]) for name, value in row.items()) + r" \\"

    is_text = [any(isinstance(row[name], str) for row in rows) for name in rows[0]]
    alignment = "".join("l" if text else "r" for text in is_text)
    header = format_row({name: name for name in rows[0]})
    lines = [r"\hline", header, r"\hline", *map(format_row, rows), r"\hline"]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *lines, r"\end{tabular}", ""])


def _latex_cell(value: Any, digits: int) -> str:
    if value is None:
        return "--"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).split()).translate(str.maketrans(_LATEX_ESCAPES))
    text = re.sub(r"e(.*)", lambda power: rf"\times 10^{{{int(power[1])}}}", rounded(value, digits))
    return "$" + text.replace("inf", r"\infty") + "$"


def described(tables: dict[str, Table]) -> dict[str, Any]:
    """Return the format, column names and column types that `read_folder` needs."""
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
        if table:
            writer.writerow(table[0].keys())
        digits = digits_by_column(table, _STORED_DIGITS)
        writer.writerows((_to_csv(v, digits[column]) for column, v in row.items()) for row in table)
        with atomic_write(folder / f"{name}.csv") as file:
            file.write(text.getvalue().encode())
    with atomic_write(folder / INFO_FILE) as file:
        file.write(json.dumps(info, indent=2).encode() + b"\n")


def _to_csv(value: Any, digits: int) -> Any:
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return "'" + value  # Otherwise a spreadsheet would run it as a formula.
    return rounded(value, digits) if isinstance(value, float) else value


def read_folder(folder: Path) -> tuple[dict[str, Table], dict[str, Any]]:
    """Return the tables that are present in a study's folder, and the study's description."""
    path = folder / INFO_FILE
    if not path.is_file():
        raise ValueError(f"{folder} has no {INFO_FILE}; give the --out folder of a finished study")
    try:
        info = json.loads("\n".join(read_lines(path)))
        is_newer = info["format"] > FORMAT
        columns = {str(name): list(names) for name, names in info["tables"].items()}
        text_columns = set(info.get("text", _TEXT_COLUMNS_IN_FORMAT_1))
        may_be_empty = {*_MAY_BE_EMPTY, *info.get("may_be_empty", ())}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged ({error}); run the study again to rewrite it"
        ) from None
    if is_newer:
        raise ValueError(f"{path} has format {info['format']}; upgrade torchsparse-hb to read it")
    parse = partial(_from_csv, text_columns, may_be_empty)
    tables = {}
    for name, names in columns.items():
        table_path = folder / f"{Path(name).name}.csv"
        if table_path.exists():
            tables[name] = _read_table(table_path, names, parse)
    return tables, info


def _read_table(path: Path, columns: list[str], parse: Callable[[str, str], Any]) -> Table:
    table = Table()
    if not columns:
        return table
    lines = read_lines(path)
    # A spreadsheet may have saved the file again, with a title or another delimiter.
    for header_index, delimiter in itertools.product(range(len(lines)), ",;\t|"):
        split = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
        header = [cell.strip() for cell in next(split([lines[header_index]]))]
        header = [cell if cell in columns else cell.lower() for cell in header]
        if set(columns) <= set(header):
            break
    else:
        raise ValueError(f"{path} has no header row with the columns {', '.join(columns)}")
    for number, cells in enumerate(split(lines[header_index + 1 :]), header_index + 2):
        try:
            if "".join(cells[len(header) :]).strip():
                raise ValueError("more cells than the header has")
            if "".join(cells).strip():
                table.append({name: parse(name, cells[header.index(name)]) for name in columns})
        except (ValueError, IndexError) as error:
            cause = "too few cells" if isinstance(error, IndexError) else error
            raise ValueError(f"{path}, line {number}: {cause}") from None
    return table


def _from_csv(text_columns: set[str], may_be_empty: set[str], column: str, cell: str) -> Any:
    cell = cell.strip()
    if not cell and column in may_be_empty:
        return None
    if column in text_columns:
        return cell.removeprefix("'")
    if re.fullmatch(r"-?\d+", cell):
        return int(cell)
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise ValueError(f"{column} is {cell!r}, not a number") from None
