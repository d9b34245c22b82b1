"""Cutting a batch into groups of matrices and chunks of problems that fit the memory budget."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from ..core.tensors import outside_autograd
from ..linalg.matrices import Matrices, unit_weights
from ..linalg.policy import Policy, Storage
from ..linalg.sensing import MatrixSensing, OperatorSensing, Sensing
from ..operators import Dense
from .algorithm import AnyAlgorithm
from .arguments import Problems

SensingFor = Callable[[np.ndarray], Sensing]


@dataclass(frozen=True)
class _Layout:
    """How a stack of matrices is prepared. Its operator may keep it, with the groups so far."""

    storage: Storage
    group_size: int
    kept: dict[int, Matrices] | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Planner:
    problems: Problems
    algorithm: AnyAlgorithm
    budgeted: Policy
    normalize: bool

    @cached_property
    def policy(self) -> Policy:
        if not isinstance(self.problems.operator, Dense):
            return self.budgeted
        size = self.budgeted.matrix_bytes(*self.problems.operator.shape, self._layout.storage)
        return replace(self.budgeted, held=size * self._layout.group_size)

    def halved(self) -> "Planner":
        """The plan for half the memory, without the matrices that were prepared for this one."""
        self.problems.operator._forget(("prepared", self.normalize), self.problems.y)
        return replace(self, budgeted=replace(self.budgeted, budget=self.budgeted.budget // 2))

    def groups(self) -> Iterator[tuple[Callable[[], SensingFor], np.ndarray]]:
        """Each group of matrices: a function that prepares them, and the problems that use them."""
        if not isinstance(self.problems.operator, Dense):
            yield self._prepare_operator, np.arange(len(self.problems.y))
            return
        count, size = self._matrices.shape[:-2].numel(), self._layout.group_size
        numbers = np.arange(count).reshape(self._matrices.shape[:-2])
        owner = np.broadcast_to(numbers, self.problems.batch_shape).reshape(-1)
        members = np.argsort(owner, kind="stable").reshape(count, -1)
        stack = self._matrices.reshape(count, *self.problems.operator.shape)
        for first in range(0, count, size):
            prepare = partial(self._prepare_matrices, stack[first : first + size], first, owner)
            yield prepare, members[first : first + size].reshape(-1)

    def chunks(self, members: np.ndarray) -> list[np.ndarray]:
        """Split by k, so that few problems are padded far beyond their own size."""
        members = members[np.argsort(self.problems.k[members], kind="stable")]
        levels, counts = np.unique(self.problems.k[members], return_counts=True)
        cuts, smallest, position = [0], int(levels[0]), 0
        pads = self.algorithm.one_column_per_iteration
        for level, count in zip(levels.tolist(), counts.tolist(), strict=True):
            if not self.policy.joins_chunk(smallest, level, position + count - cuts[-1], pads):
                cuts.append(position)
                smallest = level
            position += count
        chunks = []
        for band in np.split(members, cuts[1:]):
            size = self._chunk_size(int(self.problems.k[band[-1]]))
            chunks += np.array_split(band, -(-len(band) // size))
        return chunks

    def _chunk_size(self, k: int) -> int:
        m, n = self.problems.operator.shape
        stored = isinstance(self.problems.operator, Dense)
        grows = self.algorithm.one_column_per_iteration
        width = min(max(self.algorithm.fit_width, 1) * k, n)
        state = (k * k * grows if stored else 4 * n) + 3 * n * len(self.problems.starts)
        state += n * self.algorithm.dense_vectors // 2
        if stored and grows and not self._layout.storage.gram:
            state += m * k
        return self.policy.problems_per_chunk(m, n, width, state)

    @cached_property
    def _matrices(self) -> Tensor:
        assert isinstance(self.problems.operator, Dense)
        return self.problems.operator._distinct(self.problems.y)

    @cached_property
    def _layout(self) -> _Layout:
        operator, count = self.problems.operator, self._matrices.shape[:-2].numel()
        storage = self._storage(count)
        size = min(count, self.budgeted.matrices_per_group(*operator.shape, storage))
        if not self.problems.reuses_operator or (self.budgeted.accelerator and size < count):
            return _Layout(storage, size)
        # The first call's layout stays. The budget follows free memory, so it is not in the key.
        key = ("prepared", self.normalize)
        return operator._cached(key, self.problems.y, lambda: _Layout(storage, size, {}))

    def _storage(self, matrices: int) -> Storage:
        k, algorithm = self.problems.k.astype(float), self.algorithm
        if self.problems.reuses_operator:
            products = entries = np.inf
        elif algorithm.one_column_per_iteration:
            # A row of the Gram matrix costs as much as gathering about 16 columns.
            products, entries = 4 * k.sum(), 8 * (k**2).sum()
        else:
            products = algorithm.typical_iterations * len(k)
            entries = algorithm.typical_iterations * ((algorithm.fit_width * k) ** 2).sum()
        shape = self.problems.operator.shape
        return self.budgeted.storage(*shape, products / matrices, entries / matrices)

    def _prepare_operator(self) -> SensingFor:
        operator, y = self.problems.operator, self.problems.y
        weights = None
        if self.normalize:
            norms = operator._norms(y)
            weights, finite = unit_weights(norms), norms.isfinite().all()
        else:
            finite = operator._adjoint(y.new_ones(1, y.shape[1])).isfinite().all()
        sensing = OperatorSensing(operator, weights, finite)
        return lambda rows: sensing

    def _prepare_matrices(self, stack: Tensor, first: int, owner: np.ndarray) -> SensingFor:
        kept = self._layout.kept
        prepare = partial(Matrices.prepare, stack, self.normalize, self._layout.storage)
        if kept is None or self.problems.operator._requires_grad:
            matrices = prepare()
        else:
            matrices = kept[first] = kept.get(first) or outside_autograd(prepare)
        return lambda rows: MatrixSensing.owned(matrices, self.policy, owner[rows] - first)
