"""The rows of a table's data, both as numbers and as the text that they were written in."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .account import Account
from .frame import Frame
from .identifiers import IDENTIFIER
from .numbers import Decimals, decimal_mark, parse_number


class Body(NamedTuple):
    values: np.ndarray  # NaN where a cell is not a number
    lines: np.ndarray
    cells_of: Callable[[int], list[str]]  # a column, which is costly in a long file
    odd: set[int]  # the columns in which some cell may not be a number
    decimals: Decimals


def body_of(frame: Frame, separator: str, account: Account) -> Body:
    hints, lines = account.hints, [row.line for row in frame.rows]
    columns = list(map(list, zip(*(row.cells for row in frame.rows), strict=True)))
    is_named = [IDENTIFIER.fullmatch(heading) for heading in frame.header or [""] * len(columns)]
    is_skipped = [hints.picks("skip-columns", number) for number in frame.columns]
    witnesses = [cells for p, cells in enumerate(columns) if not (is_named[p] or is_skipped[p])]
    decimals = decimal_mark(witnesses or columns, lines, separator, hints.decimal)
    account.remarks.append(decimals.remark)
    parsed = [[parse_number(cell, decimals.mark) for cell in cells] for cells in columns]
    odd = {place for place, numbers in enumerate(parsed) if None in numbers}
    values = np.array([[np.nan if n is None else n for n in numbers] for numbers in parsed])
    return Body(np.ascontiguousarray(values.T), np.array(lines), columns.__getitem__, odd, decimals)
