"""The distinct matrices of a call, and which of them each problem has."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import stored_as
from ...operators import Dense
from ..arguments import Problems


@dataclass(frozen=True)
class Stack:
    problems: Problems

    @cached_property
    def _operator(self) -> Dense:
        assert isinstance(self.problems.base, Dense)
        return self.problems.base

    @cached_property
    def _given(self) -> Tensor:
        return self._operator._unrepeated()

    def __len__(self) -> int:
        return math.prod(self._given.shape[:-2])

    @property
    def is_contiguous(self) -> bool:
        return self._given.is_contiguous() and not self._given.is_neg()

    @property
    def needs_conversion(self) -> bool:
        y = self.problems.y
        return (self._given.dtype, self._given.device) != (y.dtype, y.device)

    @cached_property
    def owners(self) -> np.ndarray:
        """(N,): the number of each problem's matrix."""
        numbers = np.arange(len(self)).reshape(self._given.shape[:-2])
        return np.ascontiguousarray(np.broadcast_to(numbers, self.problems.batch_shape)).reshape(-1)

    def groups(self, size: int) -> Iterator[tuple[range, np.ndarray]]:
        """Runs of `size` matrices, each with a table of their problems: one row for a matrix."""
        members = np.argsort(self.owners, kind="stable").reshape(len(self), -1)
        for first in range(0, len(self), size):
            yield range(len(self))[first : first + size], members[first : first + size]

    def as_operator(self, numbers: range, keeps: bool) -> Dense:
        """Those matrices as (T, 1, m, n). If it `keeps`, later calls share its cache."""

        def make() -> Dense:
            matrices = self.matrices(numbers)[:, None]
            return Dense(matrices if torch.is_grad_enabled() else matrices.detach())

        return self._operator._cached("stacked", self.problems.y, make) if keeps else make()

    def matrices(self, numbers: range) -> Tensor:
        """(T, m, n), stored as y is. Only these are converted."""
        y, given = self.problems.y, self._given
        if len(numbers) == len(self):
            return self._operator._distinct(y).reshape(len(self), *given.shape[-2:])
        try:
            chosen = given.view(-1, *given.shape[-2:])[numbers.start : numbers.stop]
        except RuntimeError:  # the leading dimensions do not merge without a copy
            chosen = given[np.unravel_index(numbers, given.shape[:-2])]
        return stored_as(y, chosen)
