"""A call's matrices as the kernel takes them: in groups, prepared, and kept where that fits."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...native import basis
from ...native.call import GRAM, RAW, Call, execute
from ...native.storage import Prepared
from ..algorithm import AnyAlgorithm
from ..arguments import Problems
from .stack import Stack
from .storage import storage_for

_SHARE_OF_BUDGET = 3 / 4  # scratch memory gets the rest, and never less than half
_GROUP_BYTES = 2**26  # so that a group is still in the cache when its problems are solved
# With more than m / 2 nonzeros SP and CoSaMP fail, and the others are near their limit.
_ITERATIONS_PAST_HALF = 25
_MOST_CALLS_FORESEEN = 100  # on a matrix that its caller keeps


@dataclass
class KernelMatrices:
    """Fills in the fields of `call` that concern matrices and memory."""

    library: ctypes.CDLL
    call: Call
    algorithm: AnyAlgorithm
    problems: Problems
    budget: int
    _reuse: float = 1  # how many solves the prepared matrices will serve

    def choose_level(self, k: np.ndarray, count: int) -> None:
        """Prepared matrices are kept for later solves only if all `count` fit the budget."""
        problems, call = self.problems, self.call
        if problems.reuse > 1:
            call.level = self._level(k, problems.reuse / count)
            if call.level != RAW and count * self._stride <= self._room:
                # The first call that prepares anything decides, as on the tensor path.
                key = ("kernel level", self._weighing)
                call.level = problems.operator._cached(key, problems.y, lambda: call.level)
                if count * self._stride <= self._room:
                    self._reuse = problems.reuse
                    return
        call.level = self._level(k, 1 / count)

    def group_size(self, stack: Stack) -> int:
        """Enough matrices to keep the threads busy, and few enough for the cache and the budget."""
        call, copies = self.call, stack.needs_conversion + (not stack.is_contiguous)
        each = (
            self._stride
            + copies * self.problems.base.shape[0] * call.n * self.problems.y.element_size()
        )
        if each == 0 or self._reuse > 1:
            return len(stack)
        return max(1, min(max(_GROUP_BYTES // each, call.threads), self._room // each))

    @contextmanager
    def holding(self, matrices: Tensor, k: np.ndarray, is_short: bool) -> Iterator[None]:
        """The kernel reads by address, so each array stays in a local name until it is done."""
        call, matrices = self.call, matrices.resolve_neg().contiguous()
        call.matrices, call.matrix_count, call.tableaux = matrices.data_ptr(), len(matrices), 0
        taken = len(matrices) * self._stride
        self._leave_for_scratch(taken)
        if call.level != RAW:
            has_tableau = self._tableau_pays(k, taken)
            prepared = self._prepared(has_tableau, is_short)
            if has_tableau:
                addresses = _tableaux(prepared, matrices)
                pays = basis.paying_widths(call.m, call.n)
                call.tableaux = addresses.ctypes.data
                call.tableau_pays = pays.ctypes.data
                self._leave_for_scratch(taken + basis.bytes_of_tableaux(call.n, len(matrices)))
        yield

    @property
    def _weighing(self) -> str:
        """What the weights of a prepared matrix depend on."""
        return self.problems.model.repeats if self.call.probes else "as given"

    @property
    def _room(self) -> int:
        return int(_SHARE_OF_BUDGET * self.budget)

    @property
    def _stride(self) -> int:
        """The bytes of one prepared matrix."""
        call = self.call
        return 0 if call.level == RAW else self.library.hb_storage_bytes(ctypes.byref(call))

    def _level(self, k: np.ndarray, share: float) -> int:
        storage = storage_for(self.algorithm, self.problems, k, share, self._room, in_kernel=True)
        return RAW + storage.atoms + storage.gram

    def _leave_for_scratch(self, taken: int) -> None:
        self.call.scratch_bytes = max(self.budget - taken, self.budget // 2)

    def _prepared(self, at_once: bool, is_short: bool) -> Prepared:
        """Unless it is shared or needed `at_once`, the solve itself fills it in."""
        call = self.call
        call.is_prepared = at_once or self._reuse > 1

        def make() -> Prepared:
            prepared = Prepared.empty(call.matrix_count, self._stride)
            if call.is_prepared:
                filling = Call.from_buffer_copy(call)
                filling.storage = prepared.memory.ctypes.data
                filling.is_prepared = filling.count = 0
                execute(self.library, filling, is_short)
            return prepared

        operator, key = self.problems.operator, ("kernel", self._weighing, call.level)
        prepared = operator._cached(key, self.problems.y, make) if self._reuse > 1 else make()
        call.storage = prepared.memory.ctypes.data
        return prepared

    def _tableau_pays(self, k: np.ndarray, taken: int) -> bool:
        call, m, n = self.call, self.call.m, self.call.n
        refits = not self.algorithm.one_column_per_iteration
        if call.is_double or call.level != GRAM or call.channels > 1:
            return False
        if not refits or not basis.suits(m, n):
            return False
        columns = k * (n / self.problems.model.units)
        fits = np.where(2 * columns > m, _ITERATIONS_PAST_HALF, self.algorithm.typical_iterations)
        widths = np.minimum(self.algorithm.fit_width * columns, n)
        saved = (np.minimum(fits, call.iteration_limit) * basis.flops_saved(m, n, widths)).sum()
        saved *= min(self._reuse, _MOST_CALLS_FORESEEN) / call.matrix_count
        has_room = taken + basis.bytes_to_make(m, n, call.matrix_count) <= self.budget
        return has_room and float(saved) > basis.flops_to_make(m, n)


def _tableaux(prepared: Prepared, matrices: Tensor) -> np.ndarray:
    for number, matrix in enumerate(matrices):
        if number not in prepared.tableaux:
            tableau = None
            if (weights := prepared.weights(number, matrix.shape[1])) is not None:
                tableau = basis.tableau(matrix * torch.from_numpy(weights))
            prepared.tableaux.setdefault(number, tableau)
    tableaux = (prepared.tableaux[number] for number in range(len(matrices)))
    return np.array([0 if each is None else each.ctypes.data for each in tableaux], np.int64)
