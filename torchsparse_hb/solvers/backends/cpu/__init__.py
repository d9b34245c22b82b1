"""The compiled kernel as a back end: which calls it takes, and handing it their parts."""

import math
from typing import Any

import numpy as np
import torch

from ....core.tracing import any_needs_gradient
from ....linalg.policy import is_accelerator
from ....native.call import FAMILIES, GRAM, execute
from ....native.loader import current
from ....operators import Dense
from ...algorithm import AnyAlgorithm
from ...engine.answers import PackedRows
from ...engine.splitter import Footprint
from ...engine.storage import FEWEST_SOLVES, KERNEL_SHARE
from ...problems import Problems, Stack
from ...result import StopNear
from ...settings import Settings
from .. import Backend
from .call import arguments
from .matrices import KernelMatrices
from .pairs import as_pairs, fit_as_pairs
from .replay import record

SEARCH = "search"  # the `kernel` of a stepwise search, whose moves it makes within a chunk
_SHORT_FLOPS = 1e10  # under a second: such a call is spared the thread that hears Ctrl-C
_OVERHEAD_FLOPS = 5000  # what an iteration costs on the tiniest problem
_MOST_CHANNELS = 64  # past them, products with all at once are quicker
_FLOPS_PER_THREAD = 1e6  # in an iteration: a run of less is done before a thread could start
# The kernel gives a problem one thread. Torch does a few large ones on all of its threads.
_LARGE_ITERATION, _THREADS_FOR_EACH = 4e9, 4
_LARGE_MATRIX = 2**23  # bytes


def suits_kernel(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> bool:
    """Whether the kernel should take this call, if there is one. Nothing else decides that."""
    model, y, weighted_rows = problems.model, problems.y, problems.weighted_rows
    if algorithm.kernel is None or is_accelerator(y.device) or type(problems.base) is not Dense:
        return False
    if weighted_rows is not None and weighted_rows.channels > 1:
        return False
    if algorithm.kernel == SEARCH:
        return settings.callback is None
    if problems.ridge is not None or model.included or model.channels > _MOST_CHANNELS:
        return False
    if settings.callback is not None and not isinstance(settings.callback, StopNear):
        return False
    if y.is_complex() and (weighted_rows is not None or not fit_as_pairs(problems, settings)):
        return False
    for values in problems.parameters:
        if values.shape[1] > 1:  # a schedule
            return False
    if 0 < _THREADS_FOR_EACH * len(problems.k) <= torch.get_num_threads() and algorithm.fit_width:
        widest = int(problems.k.max())
        if _iteration_flops(algorithm, *problems.operator.shape, widest) > _LARGE_ITERATION:
            return False
    # The kernel needs a row-major copy of any other matrix, where the tensor path does not.
    size = math.prod(problems.base.shape) * y.itemsize
    if size > settings.budget_on(y.device) and not Stack(problems).is_contiguous:
        return False
    # With no room for its two packed copies, it would read all of A for each problem in turn.
    is_cramped = size > _LARGE_MATRIX and 2 * size > KERNEL_SHARE * settings.budget_on(y.device)
    if (
        is_cramped
        and weighted_rows is None
        and len(problems.k) >= FEWEST_SOLVES * Stack(problems).count
    ):
        return False
    # A pursuit's gradient is attached afterwards, so autograd is then off here.
    return not any_needs_gradient(problems.tensors)


class Kernel(Backend):
    name = "kernel"

    @staticmethod
    def accepts(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> bool:
        is_whole = algorithm.kernel in FAMILIES and suits_kernel(algorithm, problems, settings)
        return is_whole and current().library is not None

    def __init__(self, *call: Any) -> None:
        super().__init__(*call)
        problems, settings, (stack, _, budget) = self.problems, self.settings, self.share
        if problems.y.is_complex():
            problems, settings, budget = as_pairs(problems, settings, budget)
            stack = Stack(problems)
        self._call = arguments(self.algorithm, problems, settings, self.answers)
        k = self.share.among(problems.k)
        most = int(k[0] if len(k) == 1 else k.max())
        width = most if problems.model.groups is None else problems.model.width(most)
        m, n = problems.operator.shape
        flops = len(k) * problems.model.channels * _iteration_flops(self.algorithm, m, n, width)
        self._call.threads = max(1, min(torch.get_num_threads(), int(flops / _FLOPS_PER_THREAD)))
        self._matrices = KernelMatrices(self._call, self.algorithm, stack, k, budget)
        limit = self._call.iteration_limit
        flops += len(k) * problems.model.channels * _OVERHEAD_FLOPS
        flops *= min(limit, most) if self.algorithm.one_column_per_iteration else limit
        self._is_short = flops + (self._call.level == GRAM) * stack.count * m * n * n < _SHORT_FLOPS
        if stack.count > 1:
            self._call.point(owners=stack.owners)

    def footprint(self, rows: np.ndarray | None = None) -> Footprint:
        """A problem takes none of its own: each thread has scratch memory for a few."""
        return self._matrices.footprint()

    def solve(self, matrices: range, rows: np.ndarray) -> None:
        call, k, x = self._call, self.problems.k, self.answers.vectors[0]
        call.first_matrix, call.count = matrices.start, len(rows)
        if len(rows) < len(k) or len(matrices) > 1:
            call.point(problems=rows)
            k = k[rows]
        library = self._matrices.hand_over(matrices, k, self._is_short)
        execute(library, call, self._is_short)
        record(library, call, self._is_short, self.problems)
        self._matrices.release()
        if isinstance(x, PackedRows) and self.problems.y.is_complex():
            x.columns[rows] = call.held["columns"][rows, ::2] // 2


def _iteration_flops(algorithm: AnyAlgorithm, m: int, n: int, k: int) -> int:
    """An upper bound: two products with A, and a fit with its refinement."""
    width = min(max(algorithm.fit_width, 1) * k, n)
    return 2 * (2 * m * n) + 3 * m * width * min(width, m)
