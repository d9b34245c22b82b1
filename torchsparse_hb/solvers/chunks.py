"""Cutting a batch into chunks of like problems that fit the cache or the memory budget."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from ..linalg.matrices import Matrices, unit_weights
from ..linalg.policy import Policy, Storage
from ..linalg.sensing import MatrixSensing, OperatorSensing, Sensing
from ..operators import Dense
from .algorithm import AnyAlgorithm
from .arguments import Problems

SensingFor = Callable[[np.ndarray], Sensing]


@dataclass(frozen=True)
class Planner:
    problems: Problems
    algorithm: AnyAlgorithm
    policy: Policy
    normalize: bool

    def groups(self) -> Iterator[tuple[Callable[[], SensingFor], np.ndarray]]:
        """Each group of matrices: a function that prepares them, and the problems that use them."""
        operator, y = self.problems.operator, self.problems.y
        if not isinstance(operator, Dense):
            yield self._prepare_operator, np.arange(len(y))
            return
        distinct = operator._distinct(y)
        stack = distinct.reshape(-1, *operator.shape)
        numbers = np.arange(len(stack)).reshape(distinct.shape[:-2])
        owner = np.broadcast_to(numbers, self.problems.batch_shape).reshape(-1)
        members = np.argsort(owner, kind="stable").reshape(len(stack), -1)
        storage = self._storage(len(stack))
        size = self.policy.matrices_per_group(*operator.shape, storage)
        for first in range(0, len(stack), size):
            prepare = partial(self._prepare_matrices, stack[first : first + size], first, storage)
            yield partial(prepare, owner), members[first : first + size].reshape(-1)

    def chunks(self, members: np.ndarray) -> list[np.ndarray]:
        """Split by k, so that few problems are padded far beyond their own size."""
        members = members[np.argsort(self.problems.k[members], kind="stable")]
        levels, counts = np.unique(self.problems.k[members], return_counts=True)
        cuts, smallest, position = [0], int(levels[0]), 0
        for level, count in zip(levels.tolist(), counts.tolist(), strict=True):
            if not self.policy.joins_chunk(smallest, level, position + count - cuts[-1]):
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
        return self.policy.problems_per_chunk(
            m, n, width, fits=stored and self.algorithm.fit_width > 0, state=state
        )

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
        return self.policy.storage(*shape, products / matrices, entries / matrices)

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

    def _prepare_matrices(
        self, stack: torch.Tensor, first: int, storage: Storage, owner: np.ndarray
    ) -> SensingFor:
        prepare = partial(Matrices.prepare, stack, self.normalize, storage)
        if self.problems.reuses_operator:
            key = ("prepared", first, len(stack), self.normalize, storage)
            matrices = self.problems.operator._cached(key, stack, prepare)
        else:
            matrices = prepare()

        def sensing_for(rows: np.ndarray) -> Sensing:
            if len(stack) == 1:
                return MatrixSensing(matrices, self.policy)
            owners = owner[rows] - first
            order = np.argsort(owners, kind="stable")
            slots = np.empty_like(owners)
            slots[order] = np.arange(len(rows)) - np.searchsorted(owners[order], owners[order])
            placed = torch.from_numpy(np.stack([owners, slots])).to(stack.device)
            return MatrixSensing(matrices, self.policy, placed[0], placed[1], int(slots.max()) + 1)

        return sensing_for
