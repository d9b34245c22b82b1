"""Rows of text and numbers as a LaTeX `tabular` that needs no package."""

import re
from typing import Any

from .digits import rounded

_SPECIAL = {mark: "\\" + mark for mark in "&%$#_{}"} | {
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


def tabular(rows: list[dict[str, Any]], digits: dict[str, int]) -> str:
    if not rows:
        raise ValueError("this table has no rows")
    sides = "".join("rl"[any(isinstance(row[name], str) for row in rows)] for name in rows[0])
    header, *body = (
        " & ".join(_cell(value, digits[name]) for name, value in row.items()) + r" \\"
        for row in [{name: name for name in rows[0]}, *rows]
    )
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _cell(value: Any, digits: int) -> str:
    if value is None:
        return "--"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).split()).translate(str.maketrans(_SPECIAL))
    text = re.sub(r"e(.*)", lambda power: rf"\times 10^{{{int(power[1])}}}", rounded(value, digits))
    return "$" + text.replace("inf", r"\infty") + "$"
