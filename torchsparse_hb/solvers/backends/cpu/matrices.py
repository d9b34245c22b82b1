"""A call's matrices as the kernel takes them: prepared if that pays, and kept if that fits."""

import ctypes

import numpy as np
import torch
from torch import Tensor

from ....native import basis
from ....native.call import GRAM, RAW, Call, Prepared, execute
from ....native.loader import current
from ...algorithm import AnyAlgorithm
from ...engine.splitter import Footprint
from ...engine.storage import KERNEL_SHARE, storage_for
from ...problems import Stack

_GROUP_BYTES = 2**26  # so that a group is still in the cache when its problems are solved
# With more than m / 2 nonzeros SP and CoSaMP fail, and the others are near their limit.
_ITERATIONS_PAST_HALF = 25
_MOST_CALLS_FORESEEN = 100  # on a matrix that its caller keeps


class KernelMatrices:
    """Fills in the fields of `call` that concern matrices and memory."""

    def __init__(
        self, call: Call, algorithm: AnyAlgorithm, stack: Stack, k: np.ndarray, budget: int
    ) -> None:
        """Prepared matrices are kept for later solves only if all of them fit the budget."""
        library, problems = current().library, stack.problems
        assert library is not None
        self._library, self._call, self._algorithm, self._stack = library, call, algorithm, stack
        self._problems, self._budget, self._reuse = problems, budget, 1.0
        room = int(KERNEL_SHARE * budget)

        def level(reuse: float) -> int:
            storage = storage_for(algorithm, problems, k, reuse / stack.count, room, in_kernel=True)
            return RAW + storage.atoms + storage.gram

        if (reuse := problems.reuse) > 1:
            call.level = level(reuse)
            if call.level != RAW and stack.count * self._stride() <= room:
                # The first call that prepares anything decides, as on the tensor path.
                key = ("kernel level", self._weighing())
                call.level = problems.operator._cached(key, problems.y, lambda: call.level)
                if stack.count * self._stride() <= room:
                    self._reuse = reuse
                    return
        call.level = level(1)

    def footprint(self) -> Footprint:
        """Enough matrices to keep the threads busy, and few enough for the cache."""
        if self._reuse > 1:  # they are all held already
            return Footprint()
        stack, call = self._stack, self._call
        copies = stack.needs_conversion + (not stack.is_contiguous)
        entries = self._problems.base.shape[0] * call.n
        each = self._stride() + copies * entries * self._problems.y.itemsize
        return Footprint(matrix=each, most_matrices=max(_GROUP_BYTES // (each or 1), call.threads))

    def hand_over(self, numbers: range, k: np.ndarray, is_short: bool) -> ctypes.CDLL:
        """Those of the stack, for problems with these k. Returns the kernel that can read them."""
        call, taken = self._call, 0
        matrices = self._stack.matrices(numbers)
        if self._reuse == 1:
            call.point(matrices=matrices)
        call.matrix_count, call.scratch_bytes = len(numbers), self._budget
        if call.level != RAW:
            taken = len(numbers) * self._stride()
            call.scratch_bytes = max(self._budget - taken, self._budget // 2)
            has_tableau = self._tableau_pays(k, taken)
            prepared = self._prepared(matrices, has_tableau, is_short)
            call.point(storage=prepared.memory)
            if has_tableau:
                call.held["prepared"] = prepared  # which owns the tableaux
                tableaux = _tableaux(prepared, matrices)
                call.point(tableaux=tableaux, tableau_pays=basis.paying_widths(call.m, call.n))
                taken += basis.bytes_of_tableaux(call.n, len(numbers))
                call.scratch_bytes = max(self._budget - taken, self._budget // 2)
        return self._library

    def release(self) -> None:
        """So that a group is freed before the next is prepared."""
        self._call.tableaux = 0
        for name in ("matrices", "storage", "prepared"):
            self._call.held.pop(name, None)

    def _weighing(self) -> str:
        """What the weights of a prepared matrix depend on."""
        return self._problems.model.repeats if self._call.probes else "as given"

    def _stride(self) -> int:
        """The bytes of one prepared matrix."""
        call = self._call
        return 0 if call.level == RAW else self._library.hb_storage_bytes(ctypes.byref(call))

    def _prepared(self, matrices: Tensor, at_once: bool, is_short: bool) -> Prepared:
        """Unless it is shared or needed `at_once`, the solve itself fills it in."""
        call, problems = self._call, self._problems
        call.is_prepared = at_once or self._reuse > 1

        def make() -> Prepared:
            prepared = Prepared.empty(call.matrix_count, self._stride())
            if call.is_prepared:
                # Only now, since a view such as W.T is copied, and a kept one is not read again.
                call.point(storage=prepared.memory, matrices=call.held.get("matrices", matrices))
                filling = Call.from_buffer_copy(call)
                filling.is_prepared = filling.count = 0
                execute(self._library, filling, is_short)
            return prepared

        if self._reuse > 1 and call.matrix_count == self._stack.count:
            key = ("kernel", self._weighing(), call.level)
            return problems.operator._cached(key, problems.y, make)
        return make()

    def _tableau_pays(self, k: np.ndarray, taken: int) -> bool:
        call, m, n = self._call, self._call.m, self._call.n
        refits = not self._algorithm.one_column_per_iteration
        if call.is_double or call.level != GRAM or call.channels > 1:
            return False
        if not refits or not basis.suits(m, n):
            return False
        columns = k * (n / self._problems.model.units)
        fits = np.where(2 * columns > m, _ITERATIONS_PAST_HALF, self._algorithm.typical_iterations)
        widths = np.minimum(self._algorithm.fit_width * columns, n)
        saved = (np.minimum(fits, call.iteration_limit) * basis.flops_saved(m, n, widths)).sum()
        saved *= min(self._reuse, _MOST_CALLS_FORESEEN) / call.matrix_count
        has_room = taken + basis.bytes_to_make(m, n, call.matrix_count) <= self._budget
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
