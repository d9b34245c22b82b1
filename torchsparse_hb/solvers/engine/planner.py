"""Planning the tensor path: groups of matrices and chunks of problems that fit the budget."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ...core.tracing import outside_autograd
from ...linalg.matrices import Matrices, Scaling, balancing_weights, normalizing_weights
from ...linalg.policy import Policy, Storage
from ...linalg.repeats import Repeats, probes, repeated_in_operator
from ...linalg.sensing import MatrixSensing, OperatorSensing
from ...operators.own_rows import OwnRows
from ..algorithm import AnyAlgorithm
from ..arguments import Problems
from .stack import Stack
from .storage import storage_for

# What a problem holds beside its algorithm's state: as long as x, as x again, and as a support.
_VECTORS_PER_START, _CG_VECTORS, _ACTIVE_SET_VECTORS = 3, 4, 8
_ADJUSTING_VECTORS = 3  # as long as x and y together, for its own rows or ridge

SensingFor = Callable[[np.ndarray], MatrixSensing | OperatorSensing]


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
        if not self.problems.is_stored:
            return self.budgeted
        size = self.budgeted.matrix_bytes(*self.problems.base.shape, self._layout.storage)
        return replace(self.budgeted, held=size * self._layout.group_size)

    @property
    def scaling(self) -> Scaling:
        model = self.problems.model
        first = model.included if model.groups is None else ()
        repeats = Repeats(model.repeats, self.problems.given_eps, first)
        return Scaling(self.normalize, repeats, self.algorithm.rescalable and not self.normalize)

    @property
    def _shared_scaling(self) -> Scaling:
        """Problems with their own rows scale their own columns."""
        return Scaling(False) if isinstance(self.problems.operator, OwnRows) else self.scaling

    @property
    def _key(self) -> tuple[object, ...]:
        return "prepared", self._shared_scaling, self._is_adjusted

    def halved(self) -> "Planner":
        """The plan for half the memory, without the matrices that were prepared for this one."""
        self.problems.operator._forget(self._key, self.problems.y)
        return replace(self, budgeted=replace(self.budgeted, budget=self.budgeted.budget // 2))

    def groups(self) -> Iterator[tuple[Callable[[], SensingFor], np.ndarray]]:
        """Each group of matrices: a function that prepares them, and the problems that use them."""
        if not self.problems.is_stored:
            yield self._prepare_operator, np.arange(len(self.problems.y))
            return
        for numbers, members in self._stack.groups(self._layout.group_size):
            yield partial(self._prepare_matrices, numbers), members.reshape(-1)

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
        rows = max(self.problems.operator.shape[0], self.problems.base.shape[0])
        rows += model.n * (self.problems.ridge is not None)
        m, n = model.channels * rows, model.channels * model.n
        width = model.channels * model.width(max(algorithm.fit_width, 1) * k)
        is_stored, grows = self.problems.is_stored, algorithm.one_column_per_iteration
        state = max(m, n) * (algorithm.dense_vectors // 2)
        state += _VECTORS_PER_START * n * len(self.problems.starts)
        if self._is_adjusted:
            state += _ADJUSTING_VECTORS * (m + n)
        if isinstance(self.problems.operator, OwnRows) and is_stored:
            state += algorithm.numbers_for_own_rows(*self.problems.operator.shape)
        if model.nonnegative:
            state += n + _ACTIVE_SET_VECTORS * width
        if model.groups is not None:  # each is padded to the largest
            state += model.unit_width * model.units
        if is_stored or not grows:  # an operator has no factor to grow
            state += algorithm.extra_numbers(rows, model, k)
        if not is_stored:
            return self.policy.problems_per_chunk(m, n, width, state + _CG_VECTORS * n, 1)
        if grows and not self._layout.storage.gram:
            state += rows * k * (1 + self._is_adjusted)
        return self.policy.problems_per_chunk(m, n, width, state, algorithm.efficient_batch)

    @property
    def _is_adjusted(self) -> bool:
        return isinstance(self.problems.operator, OwnRows) or self.problems.ridge is not None

    @cached_property
    def _stack(self) -> Stack:
        return Stack(self.problems)

    @cached_property
    def _layout(self) -> _Layout:
        """Prepared matrices are kept for later solves only if all of them fit the budget."""
        problems, policy, count = self.problems, self.budgeted, len(self._stack)

        def layout(reuse: float) -> _Layout:
            room, share = policy.budget // 2, math.inf if policy.insisted else reuse / count
            storage = storage_for(
                self.algorithm, problems, problems.k, share, room, in_kernel=False
            )
            size = min(count, policy.matrices_per_group(*problems.base.shape, storage))
            return _Layout(storage, size, {} if reuse > 1 else None)

        wanted = layout(problems.reuse)
        total = count * policy.matrix_bytes(*problems.base.shape, wanted.storage)
        if problems.reuse == 1 or (wanted.group_size < count and total > policy.budget // 2):
            return layout(1)
        # The first call's layout stays. The budget follows free memory, so it is not in the key.
        return problems.operator._cached(self._key, problems.y, lambda: wanted)

    def _prepare_operator(self) -> SensingFor:
        operator, y, scaling = self.problems.base, self.problems.y, self._shared_scaling
        weights = None
        if scaling.normalize:
            norms = operator._norms(y)
            weights, finite = normalizing_weights(norms), norms.isfinite().all()
            find = partial(repeated_in_operator, operator, y, scaling.repeats)
            weights = weights.masked_fill(operator._cached(scaling.repeats, y, find)[0], 0)
        else:
            sizes = (
                operator._adjoint(probes(operator.shape[0], y.dtype, y.device)[:1]).detach().abs()
            )
            finite = sizes.isfinite().all()
            if scaling.balances and (balancing := balancing_weights(sizes)) is not None:
                weights = balancing[0]
        sensing = OperatorSensing(operator, weights, finite, y.dtype)
        return lambda rows: sensing

    def _prepare_matrices(self, numbers: range) -> SensingFor:
        def prepare() -> Matrices:
            raw = self._stack.matrices(numbers)
            return Matrices.prepare(raw, self._shared_scaling, self._layout.storage)

        kept, first, owners = self._layout.kept, numbers.start, self._stack.owners
        if kept is None or self.problems.operator._requires_grad:
            matrices = prepare()
        else:
            matrices = kept.get(first) or kept.setdefault(first, outside_autograd(prepare))
        return lambda rows: MatrixSensing.owned(matrices, self.policy, owners[rows] - first)
