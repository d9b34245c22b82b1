"""Tensor operations as a back end, which takes whatever the others decline, on any device."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ....core.precision import full_precision
from ....core.tracing import any_needs_gradient, outside_autograd
from ....linalg.batched import BatchedMatrix, MatrixFree
from ....linalg.matrices import Matrices, Scaling, balancing_weights, normalizing_weights
from ....linalg.policy import Policy, Storage
from ....linalg.repeats import Repeats, probes, repeated_in_operator
from ....linalg.system import System
from ...algorithm import AnyAlgorithm, Chunk, Start
from ...engine.answers import Answers
from ...engine.splitter import Footprint, in_parts
from ...engine.storage import storage_for
from ...problems import Problems
from ...settings import Settings
from .. import Backend
from .chunks import chunk_of
from .driver import Driver

# What a problem holds beside its algorithm's state: as long as x, as x again, and as a support.
_VECTORS_PER_START, _CG_VECTORS, _ACTIVE_SET_VECTORS = 3, 4, 8
_ADJUSTING_VECTORS = 3  # as long as x and y together, for its own rows or ridge
_CHUNK_SHARE = 3  # a chunk takes a third of its room, and the sub-batches of its fits the rest


@dataclass(frozen=True)
class _Layout:
    """How a stack of matrices is prepared. Its operator may keep it, with the groups so far."""

    storage: Storage
    group_size: int
    kept: dict[range, Matrices] | None = field(default=None, repr=False)


class TensorPath(Backend):
    name = "tensor"

    @staticmethod
    def accepts(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> bool:
        return True

    def __init__(self, *call: Any) -> None:
        super().__init__(*call)
        problems, normalize, model = self.problems, self.settings.normalize, self.problems.model
        first = model.included if model.groups is None else ()
        repeats = Repeats(model.repeats, problems.given_eps, first)
        self.scaling = Scaling(normalize, repeats, self.algorithm.rescalable and not normalize)
        # Problems with their own rows scale their own columns.
        self._shared_scaling = self.scaling if problems.weighted_rows is None else Scaling(False)
        self._is_adjusted = problems.weighted_rows is not None or problems.ridge is not None
        self._key = "prepared", self._shared_scaling, self._is_adjusted
        self.policy = Policy.for_device(problems.y.device, problems.y.dtype, self.share.budget)
        self._layout = _Layout(Storage(False, False), 1)
        if problems.is_stored:
            self._layout = self._chosen_layout()
            size = self.policy.matrix_bytes(*problems.base.shape, self._layout.storage)
            self.policy = replace(self.policy, held=size * self._layout.group_size)
        self._group: dict[range, Matrices | MatrixFree] = {}

    def together(self, members: np.ndarray) -> list[np.ndarray]:
        """In order of k, and in bands of it, so that few are padded far beyond their own size."""
        (rows,) = super().together(members)
        k = self.problems.k[rows]
        if len(k) < 2 or (k == k[0]).all():
            return [rows]
        rows = rows[np.argsort(k, kind="stable")]
        # Fits are cut to size in sub-batches, so only a state that grows with k is padded.
        m = self.problems.operator.shape[0]
        if not self.algorithm.extra_numbers(m, self.problems.model, int(k.max())):
            return [rows]
        levels, counts = np.unique(k, return_counts=True)
        cuts, smallest, position = [0], int(levels[0]), 0
        for level, count in zip(levels.tolist(), counts.tolist(), strict=True):
            if not self.policy.joins_chunk(smallest, level, position + count - cuts[-1]):
                cuts.append(position)
                smallest = level
            position += count
        return np.split(rows, cuts[1:])

    def footprint(self, rows: np.ndarray | None = None) -> Footprint:
        group_size = self._layout.group_size
        if rows is None:  # the layout has heeded the budget, and a kept one cannot change
            return Footprint(most_matrices=group_size)
        enough = self.algorithm.efficient_batch if self.problems.is_stored else 1
        size, most = self.policy.chunk_limits(
            *self._numbers(int(self.problems.k[rows].max())), enough
        )
        return Footprint(_CHUNK_SHARE * size, self.policy.held // group_size, most, group_size)

    def solve(self, matrices: range, rows: np.ndarray) -> None:
        with full_precision(self.problems.y.device):
            if matrices not in self._group:
                self._group.clear()  # which frees them before the next are prepared
                stored = self.problems.is_stored
                self._group[matrices] = self._matrices(matrices) if stored else self._operator()
            shared: Any = self._group[matrices]
            if isinstance(shared, Matrices):
                owners = (
                    self.share.stack.owners[rows] - matrices.start if len(matrices) > 1 else rows
                )
                shared = BatchedMatrix.owned(shared, self.policy, owners)
            chunk = chunk_of(self.algorithm, self.problems, rows, shared, self.scaling, self.policy)
            self.run(*chunk, rows)

    def run(self, system: System, chunk: Chunk, start: Start, rows: np.ndarray) -> None:
        driver = Driver(self.algorithm, self.settings, self.answers, self.problems.signal_shape)
        driver.run(system, chunk, start, rows, self.problems.k[rows])

    def forget(self, rows: np.ndarray) -> None:
        self._group.clear()
        self.problems.operator._forget(self._key, self.problems.y)
        super().forget(rows)

    def _numbers(self, k: int) -> tuple[int, int, int, int]:
        """In one problem's y, its x, its support, and all else that it holds."""
        problems, model, algorithm = self.problems, self.problems.model, self.algorithm
        rows = max(problems.operator.shape[0], problems.base.shape[0])
        rows += model.n * (problems.ridge is not None)
        m, n = model.channels * rows, model.channels * model.n
        width = model.channels * model.width(max(algorithm.fit_width, 1) * k)
        is_stored, grows = problems.is_stored, algorithm.one_column_per_iteration
        state = max(m, n) * (algorithm.dense_vectors // 2)
        state += _VECTORS_PER_START * n * len(problems.starts)
        if self._is_adjusted:
            state += _ADJUSTING_VECTORS * (m + n)
        if problems.weighted_rows is not None and is_stored:
            state += algorithm.numbers_for_weights(*problems.operator.shape)
        if model.nonnegative:
            state += n + _ACTIVE_SET_VECTORS * width
        if model.groups is not None:  # each is padded to the largest
            state += model.unit_width * model.units
        if is_stored or not grows:  # an operator has no factor to grow
            state += algorithm.extra_numbers(rows, model, k)
        if not is_stored:
            state += _CG_VECTORS * n
        elif grows and not self._layout.storage.gram:
            state += rows * k * (1 + self._is_adjusted)
        return m, n, width, state

    def _chosen_layout(self) -> _Layout:
        """Prepared matrices are kept for later solves only if all of them fit the budget."""
        problems, policy, count = self.problems, self.policy, self.share.stack.count
        k, shape, room = self.share.among(problems.k), problems.base.shape, policy.budget // 2

        def layout(reuse: float) -> _Layout:
            share = math.inf if policy.preferred else reuse / count
            storage = storage_for(self.algorithm, problems, k, share, room, in_kernel=False)
            most = min(count, policy.most_matrices(*shape, storage))
            footprint = Footprint(matrix=policy.matrix_bytes(*shape, storage), most_matrices=most)
            return _Layout(
                storage, footprint.matrices_within(policy.budget), {} if reuse > 1 else None
            )

        wanted = layout(problems.reuse)
        if problems.reuse == 1:
            return wanted
        if wanted.group_size < count and count * policy.matrix_bytes(*shape, wanted.storage) > room:
            return layout(1)
        # The first call's layout stays. The budget follows free memory, so it is not in the key.
        return problems.operator._cached(self._key, problems.y, lambda: wanted)

    def _operator(self) -> MatrixFree:
        operator, y, scaling = self.problems.base, self.problems.y, self._shared_scaling
        weights = None
        if scaling.normalize:
            norms, repeats = operator._norms(y), scaling.repeats
            weights, finite = normalizing_weights(norms), norms.isfinite().all()
            found = operator._cached(repeats, y, lambda: repeated_in_operator(operator, y, repeats))
            weights = weights.masked_fill(found[0], 0)
        else:
            probe = probes(operator.shape[0], y.dtype, y.device)[:1]
            sizes = operator._adjoint(probe).detach().abs()
            finite = sizes.isfinite().all()
            if scaling.balances and (balancing := balancing_weights(sizes)) is not None:
                weights = balancing[0]
        return MatrixFree(operator, weights, finite, y.dtype)

    def _matrices(self, numbers: range) -> Matrices:
        def prepare() -> Matrices:
            raw = self.share.stack.matrices(numbers)
            return Matrices.prepare(raw, self._shared_scaling, self._layout.storage)

        kept = self._layout.kept
        if kept is None or any_needs_gradient(self.problems.operator._tensors()):
            return prepare()
        return kept.get(numbers) or kept.setdefault(numbers, outside_autograd(prepare))


def visit_chunks(
    visit: Callable[[System, Chunk, Start], None],
    algorithm: AnyAlgorithm,
    problems: Problems,
    settings: Settings,
    only: Tensor,
) -> None:
    """Call `visit` in place of the driver, on chunks of the problems in `only`.

    The chunks have the size that `algorithm` would get. If memory runs out, one is visited again.
    """

    class Visitor(TensorPath):
        def run(self, system: System, chunk: Chunk, start: Start, rows: np.ndarray) -> None:
            visit(system, chunk, start)

        def forget(self, rows: np.ndarray) -> None:
            super().forget(rows[:0])  # there are no answers to undo

    visitor = partial(Visitor, algorithm, problems, settings, Answers(problems.y[:0], 0))
    in_parts(visitor, problems, settings.budget_on(problems.y.device), only.cpu().numpy())
