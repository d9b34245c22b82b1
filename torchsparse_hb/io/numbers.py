"""Cells as numbers, in the spellings of spreadsheets, MATLAB and NumPy, and their decimal mark."""

import re
from typing import NamedTuple

_GATE = re.compile(r"[-+(.,\d](?!.*(_|,$))|nan|inf")  # Python alone would take "j" and "1_0"
_HUNDREDS = re.compile(r"-?\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}


def parse_number(cell: str, decimal: str) -> complex | None:
    """The value of `cell` with this decimal mark, or None if it has none."""
    text, other = cell.lower(), "," if decimal == "." else "."
    if not _GATE.match(text):
        return float(text == "true") if text in ("true", "false") else None
    if (other in text or " " in text or "'" in text) and _GROUPED[decimal].fullmatch(text):
        text = re.sub(f"[{other}' ]", "", text)
    if other in text:
        return None
    text = text.replace(",", ".").replace("d", "e")  # Fortran's exponent
    try:
        if text.rstrip(") ").endswith(("i", "j")) and text.strip("( )") not in ("i", "j"):
            return complex(re.sub(r"\*?i\b", "j", text).replace("+-", "-"))  # numpy.savetxt
        return float(text)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def are_whole(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[+-]?\d*", cell) for cell in cells)


class Decimals(NamedTuple):
    mark: str
    is_shown: bool  # by a cell that only this mark can read, such as 0,5
    remark: str = ""


def decimal_mark(
    columns: list[list[str]], lines: list[int], separator: str, flag: str | None
) -> Decimals:
    """Where every mark stands before three digits, as in 1,304, it may as well mark thousands."""

    def shown(mark: str, line: int) -> Decimals:
        remark = f"--decimal {flag} is not for this file, as line {line} shows"
        return Decimals(mark, True, remark * (flag not in (None, mark)))

    doubts = []
    for cells in columns:
        is_mixed = None  # 640 beside 1,304 is how a sheet shows thousands
        for line, cell in zip(lines, cells, strict=True):
            if ("." in cell or "," in cell) and is_number(cell):
                marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
                if len(marks) == 1:
                    return shown(marks[0], line)
                is_mixed = any(map(_HUNDREDS.fullmatch, cells)) if is_mixed is None else is_mixed
                doubts.append(("," not in cell, not is_mixed, line, cell))
    if not doubts:
        return Decimals(flag or ".", False)
    is_point, is_uniform, line, cell = min(doubts)
    if is_point and separator == ",":  # between which a comma would have been a separator
        return shown(".", line)
    if flag is not None:
        return Decimals(flag, False, f"line {line}: {cell!r} is read with --decimal {flag}")
    mark, name, other = (".", "point", ",") if is_point else (",", "comma", ".")
    doubt = f"line {line}: the {name} in {cell!r} could mark decimals or thousands"
    is_usual = is_point or separator in (";", "")
    if not is_usual or (not is_uniform and (separator == ";" or not is_point)):
        raise ValueError(f"{doubt}; pass --decimal , or --decimal .")
    remark = f"{doubt}, and is taken to mark decimals; otherwise pass --decimal {other}"
    return Decimals(mark, False, "" if is_point and is_uniform and separator != ";" else remark)
