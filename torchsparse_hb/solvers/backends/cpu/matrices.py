"""Preparing a call's matrices for the kernel, and keeping them for later calls if they fit.

A matrix is given at one of three levels: as it is, packed by rows and by columns, or with its Gram
matrix too. For wide supports it may also get a tableau, which `native/basis.py` describes.
"""

import ctypes

import numpy as np
import torch
from torch import Tensor

from ....core.budget import Budget
from ....native import basis
from ....native.call import GRAM, PACKED, RAW, Call, Prepared, execute
from ....native.loader import current
from ...algorithm import AnyAlgorithm
from ...engine.storage import KERNEL_SHARE, storage_for
from ...problems import Stack

_GROUP_BYTES = 2**26  # so that a group is still in the cache when its problems are solved
# With more than m / 2 nonzeros SP and CoSaMP fail, and the others are near their limit.
_ITERATIONS_PAST_HALF = 25
_MOST_CALLS_EXPECTED = 100  # on a matrix that its caller keeps


class KernelMatrices:
    """Fills in the fields of `call` that concern matrices and scratch memory."""

    def __init__(
        self, call: Call, algorithm: AnyAlgorithm, stack: Stack, k: np.ndarray, budget: Budget
    ) -> None:
        library, problems = current().library, stack.problems
        assert library is not None
        self.library = library
        self._call = call
        self._algorithm = algorithm
        self._stack = stack
        self._problems = problems
        self._budget = budget
        room = int(KERNEL_SHARE * budget.size)

        def level_for(reuse: float) -> int:
            storage = storage_for(algorithm, problems, k, reuse / stack.count, room, in_kernel=True)
            if storage.gram:
                return GRAM
            return PACKED if storage.atoms else RAW

        # Prepared matrices are kept for later solves only if all of them fit.
        self._is_kept = False
        if problems.reuse > 1 and self._may_keep_ridge():
            call.level = level_for(problems.reuse)
            if call.level != RAW and stack.count * self._prepared_bytes() <= room:
                # The first call that prepares anything decides the level, as on the tensor path.
                key = ("kernel level", self._scaling_key())
                call.level = problems.operator._cached(key, problems.y, lambda: call.level)
                self._is_kept = stack.count * self._prepared_bytes() <= room
        if not self._is_kept:
            call.level = level_for(1)

    def group_size(self) -> int:
        """Enough matrices to keep the threads busy, and few enough for the cache."""
        stack, call = self._stack, self._call
        if self._is_kept or stack.count == 1:
            return stack.count
        copy_bytes = self._problems.base.shape[0] * call.n * self._problems.y.itemsize
        size = self._prepared_bytes()
        if stack.needs_conversion:
            size += copy_bytes
        if not stack.is_contiguous:
            size += copy_bytes
        most = max(_GROUP_BYTES // max(size, 1), call.threads)
        return self._budget.matrices_per_group(size, most)

    def hand_over(self, group: range, k: np.ndarray, is_short: bool) -> None:
        """Point the call at a group of the stack's matrices, for problems with these k."""
        call, matrices = self._call, self._stack.matrices(group)
        if not self._is_kept:
            call.point(matrices=matrices)
        call.matrix_count = len(group)
        held = len(group) * self._prepared_bytes()
        call.scratch_bytes = self._budget.room_beside(held)
        if call.level == RAW:
            return
        has_tableaux = self._tableaux_pay(k, held)
        prepared = self._prepare(matrices, has_tableaux, is_short)
        call.point(storage=prepared.memory)
        if has_tableaux:
            call.held["prepared"] = prepared  # which owns the tableaux
            addresses = _tableau_addresses(prepared, matrices)
            call.point(tableaux=addresses, uses_tableau=basis.widths_using_tableau(call.m, call.n))
            held += basis.bytes_of_tableaux(call.n, len(group))
            call.scratch_bytes = self._budget.room_beside(held)

    def release(self) -> None:
        """Free a group before the next is prepared."""
        self._call.tableaux = 0
        for name in ("matrices", "storage", "prepared"):
            self._call.held.pop(name, None)

    def _may_keep_ridge(self) -> bool:
        """Matrices are kept for only one ridge, since a sweep over many would fill the memory."""
        ridge, problems = self._call.ridge, self._problems
        return not ridge or ridge == problems.operator._cached("ridge", problems.y, lambda: ridge)

    def _scaling_key(self) -> tuple[str, float]:
        """What the column weights of a prepared matrix depend on."""
        normalizes = bool(self._call.probes)
        return self._problems.model.repeats if normalizes else "as given", self._call.ridge

    def _prepared_bytes(self) -> int:
        """The size of one prepared matrix at the call's level."""
        call = self._call
        return 0 if call.level == RAW else self.library.hb_storage_bytes(ctypes.byref(call))

    def _prepare(self, matrices: Tensor, is_needed_now: bool, is_short: bool) -> Prepared:
        """Allocate the prepared matrices. The solve fills them, unless they are needed before."""
        call, problems = self._call, self._problems
        call.is_prepared = is_needed_now or self._is_kept  # a kept one may be shared by threads

        def make() -> Prepared:
            prepared = Prepared.empty(call.matrix_count, self._prepared_bytes())
            if call.is_prepared:
                # Pointing at a view such as W.T copies it, which a kept matrix needs only once.
                call.point(storage=prepared.memory, matrices=call.held.get("matrices", matrices))
                # A call with no problems only prepares its matrices.
                preparing = Call.from_buffer_copy(call)
                preparing.is_prepared = preparing.count = 0
                execute(self.library, preparing, is_short)
            return prepared

        if not self._is_kept:
            return make()
        key = ("kernel", self._scaling_key(), call.level)
        return problems.operator._cached(key, problems.y, make)

    def _tableaux_pay(self, k: np.ndarray, held: int) -> bool:
        """Whether tableaux fit beside `held` bytes, and save more arithmetic than they cost."""
        call, algorithm, m, n = self._call, self._algorithm, self._call.m, self._call.n
        if call.is_double or call.level != GRAM or call.channels > 1:
            return False
        if algorithm.one_column_per_iteration or not basis.suits(m, n):
            return False
        if held + basis.bytes_to_make(m, n, call.matrix_count) > self._budget.size:
            return False
        columns = k * (n / self._problems.model.units)
        fits = np.where(2 * columns > m, _ITERATIONS_PAST_HALF, algorithm.typical_iterations)
        widths = np.minimum(algorithm.fit_width * columns, n)
        saved = (np.minimum(fits, call.iteration_limit) * basis.flops_saved(m, n, widths)).sum()
        calls = min(self._problems.reuse, _MOST_CALLS_EXPECTED) if self._is_kept else 1
        return float(saved) * calls / call.matrix_count > basis.flops_to_make(m, n)


def _tableau_addresses(prepared: Prepared, matrices: Tensor) -> np.ndarray:
    """Make the tableaux that are still missing. The address is 0 for a matrix that has none."""
    addresses = np.zeros(len(matrices), np.int64)
    for number, matrix in enumerate(matrices):
        if number not in prepared.tableaux:
            weights = prepared.weights(number, matrix.shape[1])
            made = None if weights is None else basis.tableau(matrix * torch.from_numpy(weights))
            prepared.tableaux.setdefault(number, made)  # another thread may have been quicker
        if (tableau := prepared.tableaux[number]) is not None:
            addresses[number] = tableau.ctypes.data
    return addresses
