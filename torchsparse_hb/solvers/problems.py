"""The problems of a checked call, and which matrix each of them has."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import cast_like
from ..core.tracing import any_needs_gradient
from ..linalg.model import SparsityModel
from ..linalg.policy import is_accelerator
from ..linalg.repeats import Repeats
from ..operators import Dense, Operator
from ..operators.sample_weights import WeightedRows


@dataclass(frozen=True)
class Problems:
    """The N problems of a checked call. Every value that can differ between them has N rows.

    A joint problem has L channels, which share one support. Otherwise L is 1.
    """

    operator: Operator
    reuses_operator: bool  # whether the caller holds it, so that its cache serves later calls
    batch_shape: tuple[int, ...]
    y: Tensor  # (N, L m)
    k: np.ndarray  # (N,), on the host, where chunks are planned
    parameters: tuple[Tensor, ...]  # a named tuple; each is (N, 1), or (N, iterations)
    starts: tuple[Tensor, ...]  # none, one, or x0 and x1, each (N, L n)
    model: SparsityModel
    signal_shape: tuple[int, ...]  # (n,), or (L, n) for joint problems
    split: bool = False  # whether each complex measurement has become two real rows
    expected_solves: float = 1  # about how many solves like this one the call will run
    given_eps: float = 0.0  # the precision of the caller's data, if y has since been promoted
    scales: Tensor | None = None  # (N or 1, m or L m): roots of weights that are yet to be applied
    ridge: Tensor | None = None  # (N, 1)
    has_ridge_rows: bool = False  # whether the operator ends in n rows of a ridge, which y lacks
    k_if_empty: int = 0  # the k of a call with no problems

    @cached_property
    def on_accelerator(self) -> bool:
        return is_accelerator(self.y.device)

    @property
    def weighted_rows(self) -> WeightedRows | None:
        """The operator, if weights have given each problem its own scaled rows of the `base`."""
        return self.operator if type(self.operator) is WeightedRows else None

    @property
    def base(self) -> Operator:
        """The operator without any problem's weights."""
        weighted = self.weighted_rows
        return self.operator if weighted is None else weighted.base

    @property
    def is_stored(self) -> bool:
        return isinstance(self.base, Dense)

    def on_base(self, base: Operator) -> "Problems":
        """The same problems, with their weights applied to another form of the base."""
        weighted = self.weighted_rows
        operator = base if weighted is None else weighted.on(base, self.y)
        return dataclasses.replace(self, operator=operator)

    @property
    def reuse(self) -> float:
        """How many solves a prepared matrix will serve."""
        return math.inf if self.reuses_operator else self.expected_solves

    @cached_property
    def shared_ridge(self) -> float | None:
        """The ridge, if all problems have the same one."""
        if self.ridge is None or len(self.ridge) == 0:
            return None
        ridges = self.ridge.detach().cpu().numpy()
        return float(ridges[0, 0]) if (ridges == ridges[0]).all() else None

    @property
    def repeats(self) -> Repeats:
        """What counts as a repeat of a column."""
        preferred_columns = self.model.included if self.model.groups is None else ()
        return Repeats(self.model.repeats, self.given_eps, preferred_columns)

    @property
    def has_schedule(self) -> bool:
        """Whether a parameter changes from one iteration to the next."""
        return any(values.shape[1] > 1 for values in self.parameters)

    @property
    def width(self) -> int:
        """The most nonzeros that one channel of an answer can have."""
        largest_k = self.k[0] if len(self.k) == 1 else self.k.max(initial=self.k_if_empty)
        return self.model.width(int(largest_k))

    @property
    def may_fit_any_y(self) -> bool:
        """Whether A may be wide, with a k so large that a support has as many columns as rows."""
        m, n = self.operator.shape
        if self.ridge is not None:
            return False
        return self.weighted_rows is not None or (m < n and m <= self.width)

    def with_channels_first(self, flat: Tensor) -> Tensor:
        """Reshape (N, L d) to (L, *batch_shape, d), which the operator can be applied to."""
        return flat.reshape(*self.batch_shape, self.model.channels, -1).movedim(-2, 0)

    def flattened(self, vectors: Tensor) -> Tensor:
        """The inverse of `with_channels_first`."""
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
        self.problems = problems
        self.count = 1
        if isinstance(problems.base, Dense):
            self._operator = problems.base
            self._given = problems.base._unrepeated()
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
        """Groups of `size` matrices, each with a table that has a row of problems for a matrix."""
        if self.count == 1:
            yield range(1), np.arange(len(self.problems.k))[None]
            return
        members = np.argsort(self.owners, kind="stable").reshape(self.count, -1)
        for first in range(0, self.count, size):
            yield range(self.count)[first : first + size], members[first : first + size]

    def groups_with_rows(self, size: int, wanted: np.ndarray) -> Iterator[tuple[range, np.ndarray]]:
        """The groups that have `wanted` problems, each with a flat list of those."""
        for matrices, members in self.groups(size):
            rows = members[wanted[members]]
            if len(rows):
                yield matrices, rows

    def as_operator(self, numbers: range, is_reused: bool) -> Dense:
        """These matrices as (T, 1, m, n). If it `is_reused`, later calls share its cache."""

        def make() -> Dense:
            matrices = self.matrices(numbers)[:, None]
            return Dense(matrices if torch.is_grad_enabled() else matrices.detach())

        return self._operator._cached("stacked", self.problems.y, make) if is_reused else make()

    def matrices(self, numbers: range) -> Tensor:
        """These matrices as (T, m, n), in the dtype and on the device of y."""
        y, given = self.problems.y, self._given
        if len(numbers) == self.count:
            every = _detached_if_unused(self._operator._distinct(y))
            return every.reshape(self.count, *self._operator.shape)
        try:
            chosen = given.view(-1, *given.shape[-2:])[numbers.start : numbers.stop]
        except RuntimeError:  # the leading dimensions do not merge without a copy
            chosen = given[np.unravel_index(numbers, given.shape[:-2])]
        return cast_like(y, _detached_if_unused(chosen))


def _detached_if_unused(matrices: Tensor) -> Tensor:
    """Under `no_grad` a view of a parameter still requires grad, which turns off fast paths."""
    is_unused = matrices.requires_grad and not any_needs_gradient([matrices])
    return matrices.detach() if is_unused else matrices
