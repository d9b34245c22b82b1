"""Where a tile's values lie in a table of dense vectors, for the many products of a descent.

Each matrix has its own rows of the table. The places stay the same from step to step, so one
operation writes or reads them all, and nothing is cleared in between.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..sensing import MatrixSensing
from ..sparse import Support


class Sheet(NamedTuple):
    table: Tensor  # (matrices, rows, length)
    flat: Tensor  # the same memory, and after it one number for all unused slots


class Places:
    def __init__(self, sensing: MatrixSensing, support: Support, length: int) -> None:
        self._sensing, self._support, self._length, self._vectors = sensing, support, length, 0
        self._made: Sheet | None = None

    @classmethod
    def of_rows(cls, sensing: MatrixSensing, y: Tensor, length: int) -> "Places":
        """For vectors as long as y."""
        m = sensing.shape[0]
        return cls(sensing, Support(torch.arange(m, device=y.device).expand(len(y), -1)), length)

    def spread(self, values: Tensor) -> Tensor:
        """The table of (B, L, width) `values`. The next call overwrites it."""
        self._lay_out(values)
        self._given.flat.index_put_((self._index,), values)
        return self._given.table

    def product(self, table: Tensor, stack: Tensor) -> Sheet:
        """Its rows are as long as this table's. The next call overwrites it."""
        shape = (table.shape[0], table.shape[1], self._length)
        if self._made is None or self._made.table.shape != shape:
            self._made = _blank(table, shape)
        torch.bmm(table, stack, out=self._made.table)
        return self._made

    def pick(self, sheet: Sheet, like: Tensor) -> Tensor:
        """(B, L, width), with zeros in unused slots. `like` has the same B and L."""
        self._lay_out(like)
        return sheet.flat[self._index]

    def times(self, table: Tensor, stack: Tensor, like: Tensor) -> Tensor:
        return self.pick(self.product(table, stack), like)

    def _lay_out(self, like: Tensor) -> None:
        count, vectors, _ = like.shape
        if vectors == self._vectors:
            return
        sensing, (columns, valid), self._vectors = self._sensing, self._support, vectors
        place, slots = sensing.place, count if sensing.place is None else sensing.slots
        self._given = _blank(like, (len(sensing.matrices.raw), slots * vectors, self._length))
        spare = len(self._given.flat) - 1
        starts = torch.arange(0, spare, self._length, device=like.device).view(-1, vectors, 1)
        self._index = (starts if place is None else starts[place]) + columns[:, None]
        if valid is not None:
            self._index.masked_fill_(~valid[:, None], spare)


def _blank(like: Tensor, shape: tuple[int, int, int]) -> Sheet:
    flat = like.new_zeros(shape[0] * shape[1] * shape[2] + 1)
    return Sheet(flat[:-1].view(shape), flat)
