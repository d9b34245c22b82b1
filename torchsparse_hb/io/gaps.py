"""Which empty lines and columns of y were not measured, and whether a first 0 is a header.

A file cannot always show these, so the number of rows of A is asked, and the account says so.
"""

from typing import NamedTuple

import numpy as np

from .account import Account


class Axis(NamedTuple):
    """The lines or the columns of a table, by their numbers in the file."""

    unit: str
    filled: np.ndarray
    empty: np.ndarray
    bare: np.ndarray  # the empty ones that were written as cells, and so are not just blank

    def readings(self) -> list[np.ndarray]:
        """The empty ones that could be measurements, from the likeliest choice to the least."""
        inner = self.empty[(self.filled[0] < self.empty) & (self.empty < self.filled[-1])]
        before, after = (
            self.empty[self.empty < self.filled[0]],
            self.empty[self.empty > self.filled[-1]],
        )
        before = before[before + np.arange(len(before), 0, -1) == self.filled[0]]
        after = after[after - np.arange(1, len(after) + 1) == self.filled[-1]]
        edges = (self.bare, inner, np.r_[before, after], before, after)
        return [*(np.union1d(inner, edge) for edge in edges), self.bare, inner[:0]]

    def problems(self) -> np.ndarray:
        """The empty ones that are problems. Beside a single problem, they are a margin."""
        return self.bare if len(self.filled) > 1 else self.bare[:0]


def fitted(
    lines: Axis, columns: Axis, may_be_headed: bool, account: Account
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The lines and the columns that are gaps, and whether the first line is pandas's header."""
    hints, none = account.hints, lines.empty[:0]
    axes = [lines, columns]
    if len(columns.filled) == hints.length != len(lines.filled):
        axes = [columns]
    choices = (
        (axis, gaps, is_headed)
        for axis in axes
        for gaps in (axis.readings() if hints.has_gaps else [none])
        for is_headed in (False, True)[: 1 + (may_be_headed and axis is lines)]
        if len(axis.filled) + len(gaps) - is_headed == hints.length
    )
    along, gaps, is_headed = next(choices, (None, none, False))
    across = columns if along is lines else lines
    found = {lines.unit: none, columns.unit: none}
    if along is not None and hints.has_gaps:
        found |= {along.unit: gaps, across.unit: across.problems()}
        for number in gaps:
            reason = "taken as not measured" + ", to fit the rows of A" * (number not in along.bare)
            account.add(along.unit, number, reason, undo="skip")
        for number in across.problems():
            account.add(across.unit, number, "taken as a problem with no data", undo="skip")
        for number in np.setdiff1d(along.readings()[0], gaps):
            account.add(along.unit, number, "empty, and left out to fit the rows of A", undo="keep")
        for number in np.setdiff1d(across.bare, across.problems()):
            account.add(across.unit, number, "empty, and taken as a margin", undo="keep")
    elif along is not None and len(across.problems()):
        account.remarks.append(f"if an empty {across.unit} is a problem, pass --missing")
    for axis in (lines, columns) if hints.has_gaps else ():
        kept = [number for number in axis.empty if hints.picks(f"keep-{axis.unit}s", number)]
        found[axis.unit] = np.union1d(found[axis.unit], kept).astype(int)
    return found[lines.unit], found[columns.unit], is_headed
