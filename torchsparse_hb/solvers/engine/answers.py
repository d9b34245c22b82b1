"""The flat outputs of a call, filled in as problems finish."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import large_zeros, sparse_tensor
from ...linalg.sparse import Sparse
from ...native.call import DECLINED
from ..result import Result, Status

_SINGLE, _NON_FINITE = (torch.float32, torch.complex64), Status.NON_FINITE.value


class DenseRows:
    def __init__(self, like: Tensor, n: int) -> None:
        self.values = large_zeros(like, like.shape[0], n)

    def put(self, problems: Tensor, x: Sparse) -> None:
        places = x.support.columns.add(problems[:, None], alpha=self.values.shape[1])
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
        entries = values.view(-1).nonzero()[:, 0]  # flat, since indexing by pairs is far slower
        places = torch.stack(
            [entries // values.shape[1], columns.view(-1).index_select(0, entries)]
        )
        nonzeros = values.view(-1).index_select(0, entries)
        return sparse_tensor(places, nonzeros, (len(columns), self._n))


class Answers:
    """x is where y is. The host has the rest, since it decides when a problem ends."""

    def __init__(
        self,
        y: Tensor,
        n: int,
        packed_width: int | None = None,
        vectors: int = 1,  # x, and its least-squares fit for a gradient
        wanted: np.ndarray | None = None,
    ) -> None:
        self.vectors = [
            DenseRows(y, n) if packed_width is None else PackedRows(y, n, packed_width)
            for _ in range(vectors)
        ]
        self.iterations = np.zeros(y.shape[0], np.int64)
        self.residual_norm = np.zeros(y.shape[0], np.float32 if y.dtype in _SINGLE else np.float64)
        # So that a problem which every back end skips cannot pass for solved.
        self.status = self.iterations + (DECLINED if wanted is None else DECLINED * wanted)

    def spoilt(self) -> Tensor | None:
        """The problems that are not finite, or None if all are."""
        if not np.count_nonzero(spoilt := self.status == _NON_FINITE):
            return None
        self.residual_norm[spoilt] = np.nan
        return torch.from_numpy(spoilt).to(self.vectors[0].values.device)

    def result(self, spoilt: Tensor | None) -> Result:
        x = self.vectors[0].tensor(spoilt)
        rest = map(torch.from_numpy, (self.iterations, self.residual_norm, self.status))
        iterations, norms, status = rest if x.is_cpu else (each.to(x.device) for each in rest)
        return Result(x, iterations, norms, status)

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
