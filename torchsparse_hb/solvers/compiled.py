"""Handing a call to the compiled kernel, where it serves."""

import ctypes
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg.matrices import probes
from ..linalg.policy import CPU_BUDGET, is_accelerator
from ..native import complement
from ..native.call import FAMILIES, GRAM, RAW, Call, execute
from ..native.loader import current
from ..native.storage import Prepared, Workload
from ..operators import Dense
from .algorithm import AnyAlgorithm
from .answers import Answers, PackedRows
from .arguments import Problems, Settings, default_tol
from .result import StopNear

SHORT_FLOPS = 1e9  # a call that cannot take more need not listen for Ctrl-C
_FLOPS_PER_THREAD = 5e6  # less than this is done before a thread could start
_GROUP_BYTES = 2**26


def library_for(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings
) -> ctypes.CDLL | None:
    y, model = problems.y, problems.model
    serves = (
        algorithm.kernel is not None
        and type(problems.operator) is Dense
        and not (is_accelerator(y.device) or y.is_complex() or problems.requires_grad)
        and model.entrywise
        and not model.nonnegative
        and (settings.callback is None or isinstance(settings.callback, StopNear))
        and all(values.shape[1] == 1 for values in problems.parameters)
    )
    if not serves or leaves_threads_idle(algorithm, *problems.operator.shape, problems.k):
        return None
    return current().library


def leaves_threads_idle(algorithm: AnyAlgorithm, m: int, n: int, k: Any) -> bool:
    """The kernel gives a problem one thread. Torch does a few large ones on all of its threads."""
    few = 0 < 4 * np.size(k) <= torch.get_num_threads()
    return (
        few and algorithm.fit_width > 0 and iteration_flops(algorithm, m, n, int(np.max(k))) > 4e9
    )


def iteration_flops(algorithm: AnyAlgorithm, m: int, n: int, k: int) -> int:
    """An upper bound."""
    width = min(max(algorithm.fit_width, 1) * k, n)
    return 4 * m * n + 3 * m * width * min(width, m)


@dataclass
class KernelSolve:
    library: ctypes.CDLL
    algorithm: AnyAlgorithm
    problems: Problems
    settings: Settings
    _matrix_count: int = 1

    def run(self, answers: Answers, only: Tensor | None) -> None:
        """Solve the problems in `only`. Those that the kernel declines get the status DECLINED."""
        problems, operator = self.problems, self.problems.operator
        assert isinstance(operator, Dense)
        matrices, k = operator._distinct(problems.y), problems.k
        wanted = None if only is None else np.flatnonzero(only.numpy())
        k = k if wanted is None else k[wanted]
        if len(k) == 0:
            return
        held: list[Tensor] = []
        call = self._call(answers, held)
        count = self._matrix_count = math.prod(matrices.shape[:-2])
        m, n, most = call.m, call.n, int(k.max())
        flops = len(k) * iteration_flops(self.algorithm, m, n, most)
        iterations = min(call.iteration_limit, most) if self._grows else call.iteration_limit
        call.threads = max(1, min(torch.get_num_threads(), int(6 * flops / _FLOPS_PER_THREAD)))
        call.level = self._level(k, count)
        is_short = flops * iterations + (call.level == GRAM) * count * m * n * n < SHORT_FLOPS
        if count == 1:
            self._run_group(call, matrices, wanted, k, is_short)
            return

        numbers = np.arange(count).reshape(matrices.shape[:-2])
        owners = np.ascontiguousarray(np.broadcast_to(numbers, problems.batch_shape)).reshape(-1)
        wanted = np.arange(len(owners)) if wanted is None else wanted
        wanted = wanted[np.argsort(owners[wanted], kind="stable")]
        call.owners, size = owners.ctypes.data, self._group_size(call, matrices, count)
        ends = np.searchsorted(owners[wanted], np.arange(size, count + size, size))
        stack = matrices.reshape(count, m, n)
        for first, rows in zip(range(0, count, size), np.split(wanted, ends), strict=False):
            if len(rows):
                call.first_matrix = first
                self._run_group(call, stack[first : first + size], rows, problems.k[rows], is_short)

    @property
    def _grows(self) -> bool:
        return self.algorithm.one_column_per_iteration

    @property
    def _budget(self) -> int:
        return self.settings.memory_budget or CPU_BUDGET

    def _call(self, answers: Answers, held: list[Tensor]) -> Call:
        problems, settings, (m, n) = self.problems, self.settings, self.problems.operator.shape
        y, x = problems.y, answers.vectors[0]

        def address(tensor: Tensor) -> int:
            held.append(tensor.resolve_neg().contiguous())
            return held[-1].data_ptr()

        call = Call(
            y.dtype == torch.float64,
            FAMILIES.index(self.algorithm.kernel),
            m,
            n,
            y=address(y),
            k=address(torch.from_numpy(problems.k)),
            iteration_limit=min(
                settings.max_iter or (n + 1 if self._grows else self.algorithm.max_iter), 2**62
            ),
            keeps_last=settings.keep == "last",
            tol=default_tol(y.dtype) if settings.tol is None else settings.tol,
            atol=settings.atol,
            x=x.values.data_ptr(),
            columns=x.columns.data_ptr() if isinstance(x, PackedRows) else 0,
            width=x.values.shape[1],
            iterations=answers.iterations.data_ptr(),
            residual_norm=answers.residual_norm.data_ptr(),
            status=answers.status.data_ptr(),
        )
        if settings.normalize:
            call.probes = address(probes(m, y.dtype, y.device))
        if problems.parameters:
            call.alpha, call.beta = map(address, problems.parameters)
        if problems.starts:
            call.x0, call.x1 = address(problems.starts[0]), address(problems.starts[-1])
        if isinstance(settings.callback, StopNear):
            call.truth = address(settings.callback.truth.to(y.dtype).expand(len(y), n))
            call.truth_tol = settings.callback.tolerance
        return call

    def _level(self, k: np.ndarray, matrices: int) -> int:
        problems, algorithm = self.problems, self.algorithm
        share = min(problems.reuse, 1e15) / matrices
        if len(k) * share < 4:
            return RAW
        first, second = float(k.sum()) * share, float(np.square(k, dtype=float).sum()) * share
        if self._grows:
            work = Workload(len(k) * share, first, second / 2, second)
        else:
            steps = algorithm.typical_iterations
            blocks = steps * algorithm.fit_width**2 * second + (problems.reuse == math.inf) * second
            work = Workload(len(k) * share, steps * len(k) * share, steps * first, blocks)
        level = work.level(
            *problems.operator.shape, problems.y.element_size(), self._budget * 3 // 4
        )
        if problems.reuse == 1 or level == RAW:
            return level
        # The first call that prepares anything decides, as on the tensor path.
        key = ("kernel level", self.settings.normalize)
        return problems.operator._cached(key, problems.y, lambda: level)

    def _group_size(self, call: Call, matrices: Tensor, count: int) -> int:
        """Enough matrices to keep the threads busy, and few enough for the cache and the budget."""
        each = 0 if matrices.is_contiguous() else call.m * call.n * matrices.element_size()
        each += self.library.hb_storage_bytes(ctypes.byref(call)) if call.level != RAW else 0
        if each == 0 or self.problems.reuse == math.inf:
            return count
        return max(1, min(max(_GROUP_BYTES // each, call.threads), self._budget * 3 // 4 // each))

    def _run_group(
        self, call: Call, matrices: Tensor, rows: np.ndarray | None, k: np.ndarray, is_short: bool
    ) -> None:
        matrices = matrices.resolve_neg().contiguous()
        call.matrices, call.matrix_count = matrices.data_ptr(), math.prod(matrices.shape[:-2])
        call.problems, call.count, call.inverses = (
            0 if rows is None else rows.ctypes.data,
            len(k),
            0,
        )
        if call.level == RAW:
            execute(self.library, call, is_short)
            return
        prepared = self._prepared(call)
        call.storage, call.is_prepared = prepared.memory.ctypes.data, prepared.filled
        if self._inverse_pays(call, k):
            addresses = self._inverses(call, prepared, matrices.view(-1, call.m, call.n))
            call.inverses = addresses.ctypes.data
        execute(self.library, call, is_short)
        prepared.filled = True

    def _prepared(self, call: Call) -> Prepared:
        def make() -> Prepared:
            stride = self.library.hb_storage_bytes(ctypes.byref(call))
            return Prepared.empty(call.matrix_count, stride)

        problems = self.problems
        if problems.reuse == 1 or call.matrix_count < self._matrix_count:
            return make()
        return problems.operator._cached(("kernel", self.settings.normalize), problems.y, make)

    def _inverse_pays(self, call: Call, k: np.ndarray) -> bool:
        m, n, algorithm = call.m, call.n, self.algorithm
        if call.is_double or call.level != GRAM or self._grows or not m <= n <= 3 * m:
            return False
        saved = complement.flops_saved(m, n, np.minimum(algorithm.fit_width * k, n).astype(float))
        # Supports this wide are past the reach of any method, so their runs are long.
        saved *= min(call.iteration_limit, 25) * min(self.problems.reuse, 100) / call.matrix_count
        held = 1 if self.problems.reuse == math.inf else call.matrix_count
        fits = (8 * held + 4 + 28 * m / n) * n * n <= self._budget * (1 + (self.problems.reuse > 2))
        return fits and saved > complement.flops_to_invert(m, n) + 1e8

    def _inverses(self, call: Call, prepared: Prepared, matrices: Tensor) -> np.ndarray:
        if not prepared.filled:  # the inverse needs the weights
            count, call.count = call.count, 0
            execute(self.library, call, is_short=False)
            call.count, call.is_prepared, prepared.filled = count, True, True
        for number, matrix in enumerate(matrices):
            if number not in prepared.inverses:
                weights = prepared.weights(number, call.n)
                weighted = None if weights is None else matrix * torch.from_numpy(weights)
                prepared.inverses[number] = (
                    None if weighted is None else complement.ridge_inverse(weighted)
                )
        inverses = (prepared.inverses[number] for number in range(len(matrices)))
        return np.array([0 if each is None else each.ctypes.data for each in inverses], np.int64)
