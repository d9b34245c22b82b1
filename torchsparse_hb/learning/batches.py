"""The signals that a dictionary is learned from, in minibatches."""

import operator
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import as_tensor
from ..solvers.objective import row_scales, unmasked


class Batch(NamedTuple):
    y: Tensor  # (B, m), with 0 for a missing entry
    weights: Tensor | None


class Batches:
    """Each iteration is a pass. A table is shuffled, and other batches come as they are."""

    def __init__(self, Y: Any, weights: Any, size: int, rng: np.random.Generator) -> None:
        is_table = hasattr(Y, "shape") or not isinstance(Y, Iterable) or isinstance(Y, str)
        is_table |= isinstance(Y, list | tuple) and (not Y or np.ndim(_signals_in(Y[0])) < 2)
        if weights is not None and not is_table:
            raise ValueError("weights need Y as one table; give batches as masked arrays instead")
        self._table, self._source = _checked(Y, weights) if is_table else None, Y
        self._size, self._rng = size, rng
        self.is_single_use = not is_table and isinstance(Y, Iterator)
        self.signals = self._table and len(self._table.y)
        self.count = (
            max(1, round(self.signals / size)) if self.signals else operator.length_hint(Y) or None
        )
        self._kind: tuple[int, bool] | None = None

    def __iter__(self) -> Iterator[Batch]:
        if self._table is None:
            for item in self._source:
                y = (batch := _checked(_signals_in(item), None)).y
                self._kind = self._kind or (y.shape[1], y.is_complex())
                if (y.shape[1], y.is_complex()) != self._kind:
                    raise ValueError(
                        f"a batch has {y.shape[1]} columns of {y.dtype}, unlike the first"
                    )
                if len(y):
                    yield batch
            return
        y, weights = self._table
        order = torch.from_numpy(self._rng.permutation(len(y))).to(y.device)
        for rows in order.tensor_split(self.count or 1):
            yield Batch(y.index_select(0, rows), None if weights is None else weights[rows])


def _signals_in(item: Any) -> Any:
    """A `DataLoader` gives them first in a list, before any labels."""
    is_listed = isinstance(item, list | tuple) and item and getattr(item[0], "ndim", 0) > 1
    return item[0] if is_listed else item


def _checked(signals: Any, weights: Any) -> Batch:
    signals, measured = unmasked(signals)
    y = as_tensor(signals, "Y, or each of its batches,").detach().to_dense()
    if y.ndim < 2 or y.shape[-1] == 0:
        raise ValueError(f"Y must have a signal in each row; got shape {tuple(y.shape)}")
    if (roots := row_scales(weights, measured, y, joint=False)) is not None:
        weights = roots.detach().to(y.device).expand_as(y).flatten(0, -2)
        weights = weights if weights.dtype == torch.bool else weights.square()
        y = y.flatten(0, -2).masked_fill(weights == 0, 0)
    if not y.sum().isfinite() and not y.isfinite().all():
        raise ValueError("Y has NaN or infinity; mask such entries, or give them weights of 0")
    return Batch(y.flatten(0, -2), weights)
