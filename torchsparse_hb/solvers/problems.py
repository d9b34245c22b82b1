"""The problems of a checked call, and which matrix each of them has."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import stored_as
from ..core.tracing import any_needs_gradient
from ..linalg.model import SparsityModel
from ..operators import Dense, Operator
from ..operators.sample_weights import WeightedRows


@dataclass(frozen=True)
class Problems:
    """A checked call, with every per-problem value flattened to N rows."""

    operator: Operator
    reuses_operator: bool  # the caller holds it, so what is cached in it serves later calls
    batch_shape: tuple[int, ...]
    y: Tensor  # (N, L m)
    k: np.ndarray  # (N,), on the host, where chunks are planned
    parameters: tuple[Tensor, ...]  # a named tuple; each (N, iterations or 1)
    starts: tuple[Tensor, ...]  # none, one, or x0 and x1, each (N, L n)
    model: SparsityModel
    signal_shape: tuple[int, ...]  # (n,), or (L, n) for joint problems
    split: bool = False  # whether each complex measurement has become two real rows
    expected_solves: float = 1  # about how many solves like this one the call will run
    given_eps: float = 0.0  # the precision of the caller's data, once y has been given more
    scales: Tensor | None = None  # (N or 1, m or L m): roots of weights that are yet to be applied
    ridge: Tensor | None = None  # (N, 1)
    unused_k: int = 0  # that of a call with no problems

    @property
    def weighted_rows(self) -> WeightedRows | None:
        """The operator, if weights have given each problem its own rows of the `base`."""
        return self.operator if type(self.operator) is WeightedRows else None

    @property
    def base(self) -> Operator:
        own = self.weighted_rows
        return self.operator if own is None else own.base

    @property
    def is_stored(self) -> bool:
        return isinstance(self.base, Dense)

    def on_base(self, base: Operator) -> "Problems":
        """With another form of the base."""
        own = self.weighted_rows
        return dataclasses.replace(self, operator=base if own is None else own.on(base, self.y))

    @property
    def reuse(self) -> float:
        """How many solves a prepared matrix serves."""
        return math.inf if self.reuses_operator else self.expected_solves

    @property
    def width(self) -> int:
        """The most nonzeros that one channel of an answer can have."""
        return self.model.width(
            int(self.k[0] if len(self.k) == 1 else self.k.max(initial=self.unused_k))
        )

    def with_channels_first(self, flat: Tensor) -> Tensor:
        """(N, L d) as (L, ..., d), which the operator can be applied to."""
        return flat.reshape(*self.batch_shape, self.model.channels, -1).movedim(-2, 0)

    def flattened(self, vectors: Tensor) -> Tensor:
        return vectors.movedim(0, -2).reshape(len(self.y), -1)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        optional = [tensor for tensor in (self.scales, self.ridge) if tensor is not None]
        return (self.y, *self.parameters, *self.starts, *optional, *self.operator._tensors())

    @property
    def requires_grad(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.tensors)


class Stack:
    """The distinct matrices of a call. An operator that is not stored counts as one."""

    def __init__(self, problems: Problems) -> None:
        self.problems, self.count = problems, 1
        if isinstance(base := problems.base, Dense):
            self._operator, self._given = base, base._unrepeated()
            self.count = math.prod(self._given.shape[:-2])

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
        numbers = np.arange(self.count).reshape(self._given.shape[:-2])
        return np.broadcast_to(numbers, self.problems.batch_shape).flatten()

    def groups(self, size: int) -> Iterator[tuple[range, np.ndarray]]:
        """Runs of `size` matrices, each with a table of their problems: one row for a matrix."""
        if self.count == 1:
            yield range(1), np.arange(len(self.problems.k))[None]
            return
        members = np.argsort(self.owners, kind="stable").reshape(self.count, -1)
        for first in range(0, self.count, size):
            yield range(self.count)[first : first + size], members[first : first + size]

    def as_operator(self, numbers: range, keeps: bool) -> Dense:
        """Those matrices as (T, 1, m, n). If it `keeps`, later calls share its cache."""

        def make() -> Dense:
            matrices = self.matrices(numbers)[:, None]
            return Dense(matrices if torch.is_grad_enabled() else matrices.detach())

        return self._operator._cached("stacked", self.problems.y, make) if keeps else make()

    def matrices(self, numbers: range) -> Tensor:
        """(T, m, n), stored as y is. Only these are converted."""
        y, given = self.problems.y, self._given
        if len(numbers) == self.count:
            return _detached_if_unused(self._operator._distinct(y)).reshape(
                self.count, *self._operator.shape
            )
        try:
            chosen = given.view(-1, *given.shape[-2:])[numbers.start : numbers.stop]
        except RuntimeError:  # the leading dimensions do not merge without a copy
            chosen = given[np.unravel_index(numbers, given.shape[:-2])]
        return stored_as(y, _detached_if_unused(chosen))


def _detached_if_unused(matrices: Tensor) -> Tensor:
    """Under `no_grad` a view of a parameter still asks for a gradient, and so for the slow ways."""
    is_idle = matrices.requires_grad and not any_needs_gradient([matrices])
    return matrices.detach() if is_idle else matrices
