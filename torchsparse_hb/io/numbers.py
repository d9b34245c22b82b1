"""One cell of text as a number, in the spellings that spreadsheets, MATLAB and NumPy use."""

import re

_PLAIN = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_REAL = re.compile(rf"[+-]?{_PLAIN}")
_COMPLEX = re.compile(rf"(?:([+-]?{_PLAIN})(?=[+-]))?([+-]?{_PLAIN})\*?[ij]")
_UNIT_IMAGINARY = re.compile(rf"([+-]?{_PLAIN}[+-]|[+-])([ij])")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}


def parse_number(cell: str, decimal: str) -> complex | None:
    """The value of `cell` with this decimal mark, or None if it has none."""
    text = cell.lower()
    if decimal == "." and _REAL.fullmatch(text):
        return float(text)
    if text in ("true", "false"):
        return float(text == "true")
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d+\-{decimal}]", "", text)
    if ("," if decimal == "." else ".") in text:
        return None
    text = text.replace(",", ".")
    if _REAL.fullmatch(text):
        return float(text)
    text = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text)  # Fortran's exponent
    if _REAL.fullmatch(text):
        return float(text)
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1].strip()
    text = text.replace("+-", "-")  # numpy.savetxt
    if unit := _UNIT_IMAGINARY.fullmatch(text):
        text = f"{unit[1]}1j"
    parts = _COMPLEX.fullmatch(text)
    return complex(float(parts[1] or 0), float(parts[2])) if parts else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None
