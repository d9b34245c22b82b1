"""The flat outputs of a call, filled in as problems finish."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import large_zeros, sparse_tensor
from ...linalg.sparse import Sparse
from ..result import Result


class DenseRows:
    def __init__(self, like: Tensor, n: int) -> None:
        self.values = large_zeros(like, len(like), n)

    def put(self, problems: Tensor, x: Sparse) -> None:
        places = problems[:, None] * self.values.shape[1] + x.support.columns
        self.values.view(-1).scatter_add_(0, places.flatten(), x.values.flatten())

    def tensor(self, spoilt: Tensor | None) -> Tensor:
        if spoilt is None:
            return self.values
        fill = self.values.masked_fill if self.values.requires_grad else self.values.masked_fill_
        return fill(spoilt[:, None], torch.nan)


class PackedRows:
    """At most `width` (column, value) pairs for each problem."""

    def __init__(self, like: Tensor, n: int, width: int) -> None:
        self.values, self._n = large_zeros(like, len(like), max(width, 1)), n
        self.columns = like.new_zeros(self.values.shape, dtype=torch.int64)

    def put(self, problems: Tensor, x: Sparse) -> None:
        # A start may be wider, but one that is kept has its few nonzeros first.
        padding = (0, self.values.shape[1] - x.support.width)
        self.columns[problems] = F.pad(x.support.columns, padding)
        self.values[problems] = F.pad(x.values, padding)

    def tensor(self, spoilt: Tensor | None) -> Tensor:
        """A coalesced (N, n) sparse tensor. A spoilt problem holds one NaN."""
        values = self.values
        if spoilt is not None:
            values[:, 0].masked_fill_(spoilt, torch.nan)
        columns, order = self.columns.sort(1)
        values = values.gather(1, order)
        places = (values != 0).nonzero().T
        rows, slots = places
        places = torch.stack([rows, columns[rows, slots]])
        return sparse_tensor(places, values[rows, slots], (len(columns), self._n))


@dataclass(frozen=True)
class Answers:
    vectors: tuple[DenseRows | PackedRows, ...]  # x, and its least-squares fit for a gradient
    iterations: Tensor
    residual_norm: Tensor
    status: Tensor

    @classmethod
    def empty(cls, y: Tensor, n: int, packed_width: int | None, vectors: int) -> "Answers":
        rows = [
            DenseRows(y, n) if packed_width is None else PackedRows(y, n, packed_width)
            for _ in range(vectors)
        ]
        iterations = y.new_zeros(y.shape[0], dtype=torch.int64)
        norms = y.new_zeros(y.shape[0], dtype=y.dtype.to_real())
        return cls(tuple(rows), iterations, norms, iterations.clone())

    def forget(self, problems: Tensor) -> None:
        for rows in self.vectors:
            rows.values.index_fill_(0, problems, 0)


def merged(condition: Tensor, chosen: Result, other: Result, iterations: Tensor) -> Result:
    return Result(
        torch.where(condition[:, None], chosen.x, other.x),
        iterations,
        torch.where(condition, chosen.residual_norm, other.residual_norm),
        torch.where(condition, chosen.status, other.status),
    )
