"""Products of sparse vectors with whole matrices, for the many steps of conjugate gradients.

The vectors are written into a dense table, in which each matrix has its own rows. Their positions
stay the same from step to step, so one operation writes or reads them all, and nothing is cleared.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.products import matmul
from ..batched import BatchedMatrix
from ..sparse import Support


class Buffer(NamedTuple):
    table: Tensor  # (matrices, rows, length)
    flat: Tensor  # the same memory, and after it one number for all unused slots

    @classmethod
    def zeros(cls, like: Tensor, matrices: int, rows: int, length: int) -> "Buffer":
        flat = like.new_zeros(matrices * rows * length + 1)
        return cls(flat[:-1].view(matrices, rows, length), flat)


class Padded:
    """Vectors of some `length` that are zero outside a support."""

    def __init__(self, operator: BatchedMatrix, support: Support, length: int) -> None:
        self._operator, self._support, self._length = operator, support, length
        self._vectors = 0  # for each problem, in the present layout

    @classmethod
    def like_y(cls, operator: BatchedMatrix, y: Tensor, length: int) -> "Padded":
        every_row = torch.arange(operator.shape[0], device=y.device).expand(len(y), -1)
        return cls(operator, Support(every_row), length)

    def scatter(self, values: Tensor) -> Tensor:
        """The table of (B, L, width) `values`. The next call overwrites it."""
        self._lay_out(values)
        self._input.flat.index_put_((self._index,), values)
        return self._input.table

    def gather(self, buffer: Buffer, like: Tensor) -> Tensor:
        """The (B, L, width) entries on the support, with zeros in unused slots."""
        self._lay_out(like)
        return buffer.flat[self._index]

    def product(self, table: Tensor, stack: Tensor, like: Tensor) -> Buffer:
        """table @ stack, which the next call overwrites. `like` has the same B and L."""
        self._lay_out(like)
        matmul(table, stack, out=self._output.table)
        return self._output

    def gather_product(self, table: Tensor, stack: Tensor, like: Tensor) -> Tensor:
        return self.gather(self.product(table, stack, like), like)

    def _lay_out(self, like: Tensor) -> None:
        count, vectors, _ = like.shape
        if vectors == self._vectors:
            return
        self._vectors = vectors
        operator, (columns, valid) = self._operator, self._support
        slots = count if operator.place is None else operator.slots
        shape = len(operator.matrices.raw), slots * vectors, self._length
        self._input, self._output = Buffer.zeros(like, *shape), Buffer.zeros(like, *shape)
        spare = len(self._input.flat) - 1
        starts = torch.arange(0, spare, self._length, device=like.device).view(-1, vectors, 1)
        if operator.place is not None:
            starts = starts[operator.place]
        self._index = starts + columns[:, None]
        if valid is not None:
            self._index.masked_fill_(~valid[:, None], spare)
