"""The rows of a table's data, both as numbers and as the text that they were written in."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from . import headings
from .account import Account
from .frame import Frame
from .numbers import Decimals, decimal_mark, parse_number


class Body:
    def __init__(
        self,
        values: np.ndarray,  # NaN where a cell is not a number
        lines: np.ndarray,
        cells_of: Callable[[int], list[str]],  # a column, which is costly in a long file
        odd: set[int],  # the columns in which some cell may not be a number
        decimals: Decimals,
    ) -> None:
        self.values, self.lines, self.odd, self.decimals = values, lines, odd, decimals
        self.cells_of = functools.cache(cells_of)

    def only(self, kept: np.ndarray) -> "Body":
        def cells_of(place: int) -> list[str]:
            return list(itertools.compress(self.cells_of(place), kept.tolist()))

        return Body(self.values[kept], self.lines[kept], cells_of, self.odd, self.decimals)


def body_of(frame: Frame, separator: str, account: Account) -> Body:
    hints, lines = account.hints, [row.line for row in frame.rows]
    columns = list(zip(*(row.cells for row in frame.rows), strict=True))
    witnesses = [
        cells
        for cells, number, heading in zip(
            columns, frame.columns, frame.header or itertools.repeat("-"), strict=False
        )
        if not hints.picks("skip-columns", number) and not headings.IDENTIFIER.fullmatch(heading)
    ]
    decimals = decimal_mark(witnesses or columns, lines, separator, hints.decimal)
    account.remarks.append(decimals.remark)
    parsed = [[parse_number(cell, decimals.mark) for cell in cells] for cells in columns]
    odd = {place for place, numbers in enumerate(parsed) if None in numbers}
    for place in odd:
        parsed[place] = [np.nan if number is None else number for number in parsed[place]]
    values = np.ascontiguousarray(np.array(parsed).T)
    return Body(values, np.array(lines), lambda place: list(columns[place]), odd, decimals)
