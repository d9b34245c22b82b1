"""Cutting a batch into groups of matrices and chunks of problems that fit the memory budget."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from ..core.tensors import outside_autograd
from ..linalg.matrices import Matrices, Scaling, probes, unit_weights, without_repeats
from ..linalg.policy import Policy, Storage
from ..linalg.sensing import MatrixSensing, OperatorSensing, Sensing
from ..operators import Dense
from ..operators.norms import EXACT_UP_TO
from ..operators.stored import SparseMatrix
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

    @property
    def _scaling(self) -> Scaling:
        return Scaling(self.normalize, self.problems.model.repeats)

    def halved(self) -> "Planner":
        """The plan for half the memory, without the matrices that were prepared for this one."""
        self.problems.operator._forget(("prepared", self._scaling), self.problems.y)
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
        model, m = self.problems.model, self.problems.operator.shape[0]
        # Fits are cut to size tile by tile, so only a state that grows with k is padded.
        pads = self.algorithm.extra_numbers(m, model, int(levels[-1])) > 0
        for level, count in zip(levels.tolist(), counts.tolist(), strict=True):
            if pads and not self.policy.joins_chunk(smallest, level, position + count - cuts[-1]):
                cuts.append(position)
                smallest = level
            position += count
        chunks = []
        for band in np.split(members, cuts[1:]):
            size = self._chunk_size(int(self.problems.k[band[-1]]))
            chunks += np.array_split(band, -(-len(band) // size))
        return chunks

    def _chunk_size(self, k: int) -> int:
        model, algorithm = self.problems.model, self.algorithm
        rows = self.problems.operator.shape[0]
        m, n = model.channels * rows, model.channels * model.n
        width = model.channels * model.width(max(algorithm.fit_width, 1) * k)
        state = n * (algorithm.dense_vectors // 2 + 3 * len(self.problems.starts))
        state += model.nonnegative * (n + 8 * width) + model.unit_width * model.units * bool(
            model.groups
        )
        if not isinstance(self.problems.operator, Dense):
            return self.policy.problems_per_chunk(m, n, width, state + 4 * n, 1)
        if algorithm.one_column_per_iteration and not self._layout.storage.gram:
            state += rows * k
        state += algorithm.extra_numbers(rows, model, k)
        return self.policy.problems_per_chunk(m, n, width, state, algorithm.efficient_batch)

    @cached_property
    def _matrices(self) -> Tensor:
        assert isinstance(self.problems.operator, Dense)
        return self.problems.operator._distinct(self.problems.y)

    @cached_property
    def _layout(self) -> _Layout:
        operator, count = self.problems.operator, self._matrices.shape[:-2].numel()
        storage = self._storage(count)
        size = min(count, self.budgeted.matrices_per_group(*operator.shape, storage))
        total = count * self.budgeted.matrix_bytes(*operator.shape, storage)
        asked_to_keep = self.problems.reuse == np.inf and not self.budgeted.accelerator
        fits = size == count or total <= self.budgeted.budget // 2
        if self.problems.reuse == 1 or not (fits or asked_to_keep):
            return _Layout(storage, size)
        # The first call's layout stays. The budget follows free memory, so it is not in the key.
        key = ("prepared", self._scaling)
        return operator._cached(key, self.problems.y, lambda: _Layout(storage, size, {}))

    def _storage(self, matrices: int) -> Storage:
        model, algorithm = self.problems.model, self.algorithm
        k = self.problems.k.astype(float) * model.n / model.units
        if self.problems.reuse == np.inf:
            products = entries = np.inf
        elif algorithm.one_column_per_iteration:
            # A row of the Gram matrix costs as much as gathering about 16 columns.
            products, entries = 4 * k.sum(), 8 * (k**2).sum()
        else:
            products = algorithm.typical_iterations * len(k)
            entries = algorithm.typical_iterations * ((algorithm.fit_width * k) ** 2).sum()
        shape = self.problems.operator.shape
        share = self.problems.reuse / matrices
        return self.budgeted.storage(*shape, products * share, entries * share)

    def _prepare_operator(self) -> SensingFor:
        operator, y = self.problems.operator, self.problems.y
        weights = None
        if self.normalize:
            norms = operator._norms(y)
            weights, finite = unit_weights(norms), norms.isfinite().all()
            if isinstance(operator, SparseMatrix) or min(operator.shape) <= EXACT_UP_TO:
                vectors = probes(operator.shape[0], y.dtype, y.device)
                keys = operator._cached("keys", y, lambda: operator._adjoint(vectors.conj()).conj())
                weights = without_repeats(
                    weights[None], keys.detach()[None], self._scaling.repeats
                )[0]
        else:
            finite = operator._adjoint(y.new_ones(1, operator.shape[0])).isfinite().all()
        sensing = OperatorSensing(operator, weights, finite)
        return lambda rows: sensing

    def _prepare_matrices(self, stack: Tensor, first: int, owner: np.ndarray) -> SensingFor:
        kept = self._layout.kept
        prepare = partial(Matrices.prepare, stack, self._scaling, self._layout.storage)
        if kept is None or self.problems.operator._requires_grad:
            matrices = prepare()
        else:
            matrices = kept[first] = kept.get(first) or outside_autograd(prepare)
        return lambda rows: MatrixSensing.owned(matrices, self.policy, owner[rows] - first)
