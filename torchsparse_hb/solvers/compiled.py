"""Handing a call to the compiled kernel, where it serves."""

import ctypes
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.memory import completes
from ..core.tracing import has_tangent
from ..linalg.policy import CPU_BUDGET, LEAST_BUDGET, is_accelerator
from ..linalg.repeats import probes
from ..native import complement
from ..native.call import FAMILIES, GRAM, RAW, Call, Vectors, execute
from ..native.loader import current
from ..native.storage import Prepared, Workload
from ..operators import Dense
from .algorithm import AnyAlgorithm
from .answers import Answers, PackedRows
from .arguments import Problems, Settings, default_tol
from .result import StopNear
from .stack import Stack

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
        and not any(map(has_tangent, problems.tensors))
        and _can_be_laid_out(problems, settings)
    )
    if not serves or leaves_threads_idle(algorithm, *problems.operator.shape, problems.k):
        return None
    return current().library


def _can_be_laid_out(problems: Problems, settings: Settings) -> bool:
    """The kernel needs a row-major copy of any other matrix, where the tensor path does not."""
    size = math.prod(problems.operator.shape) * problems.y.element_size()
    return size <= (settings.memory_budget or CPU_BUDGET) or Stack(problems).is_contiguous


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


def solve_in_kernel(
    library: ctypes.CDLL,
    algorithm: AnyAlgorithm,
    problems: Problems,
    settings: Settings,
    answers: Answers,
    only: Tensor | None,
) -> None:
    """Solve the problems in `only`. Those that the kernel declines get the status DECLINED."""
    budget = settings.memory_budget or CPU_BUDGET
    solve = _KernelSolve(library, algorithm, problems, settings, budget)
    while not completes(partial(solve.run, answers, only), solve.budget > LEAST_BUDGET):
        answers.forget(torch.arange(len(problems.y), device=problems.y.device))
        solve = _KernelSolve(library, algorithm, problems, settings, solve.budget // 2)


@dataclass
class _KernelSolve:
    library: ctypes.CDLL
    algorithm: AnyAlgorithm
    problems: Problems
    settings: Settings
    budget: int
    _reuse: float = 1  # how many solves the prepared matrices will serve
    _is_short: bool = False

    def run(self, answers: Answers, only: Tensor | None) -> None:
        stack, k = Stack(self.problems), self.problems.k
        wanted = None if only is None else only.numpy()
        k = k if wanted is None else k[wanted]
        if len(k) == 0:
            return
        held: list[Tensor] = []
        call = self._call(answers, held)
        m, n, most, count = call.m, call.n, int(k.max()), len(stack)
        flops = len(k) * iteration_flops(self.algorithm, m, n, most)
        iterations = min(call.iteration_limit, most) if self._grows else call.iteration_limit
        call.threads = max(1, min(torch.get_num_threads(), int(6 * flops / _FLOPS_PER_THREAD)))
        self._choose_level(call, k, count)
        self._is_short = flops * iterations + (call.level == GRAM) * count * m * n * n < SHORT_FLOPS
        if count == 1:
            rows = None if wanted is None else np.flatnonzero(wanted)
            self._run_group(call, stack.matrices(range(1)), rows, k)
            return
        call.owners = stack.owners.ctypes.data
        for numbers, members in stack.groups(self._group_size(call, stack)):
            rows = members.ravel() if wanted is None else members[wanted[members]]
            if len(rows):
                call.first_matrix = numbers.start
                self._run_group(call, stack.matrices(numbers), rows, self.problems.k[rows])

    @property
    def _grows(self) -> bool:
        return self.algorithm.one_column_per_iteration

    @property
    def _room_for_matrices(self) -> int:
        return self.budget * 3 // 4

    def _call(self, answers: Answers, held: list[Tensor]) -> Call:
        problems, settings, (m, n) = self.problems, self.settings, self.problems.operator.shape
        y, x = problems.y, answers.vectors[0]

        def address(tensor: Tensor) -> int:
            held.append(tensor.resolve_neg().contiguous())
            return held[-1].data_ptr()

        def vectors(tensor: Tensor) -> Vectors:
            held.append(tensor.resolve_neg())
            return Vectors(held[-1].data_ptr(), *held[-1].stride())

        call = Call(
            y.dtype == torch.float64,
            FAMILIES.index(self.algorithm.kernel),
            m,
            n,
            y=vectors(y),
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
            call.x0, call.x1 = vectors(problems.starts[0]), vectors(problems.starts[-1])
            call.start_size = max(map(_most_nonzeros, problems.starts))
        if isinstance(settings.callback, StopNear):
            call.truth = address(settings.callback.truth.to(y.dtype).expand(len(y), n))
            call.truth_tol = settings.callback.tolerance
        return call

    def _choose_level(self, call: Call, k: np.ndarray, matrices: int) -> None:
        """Prepared matrices are kept for later solves only if all of them fit the budget."""
        problems = self.problems
        if problems.reuse > 1:
            call.level = self._level(k, min(problems.reuse, 1e15) / matrices)
            if call.level != RAW and matrices * self._stride(call) <= self._room_for_matrices:
                # The first call that prepares anything decides, as on the tensor path.
                key = ("kernel level", self.settings.normalize)
                call.level = problems.operator._cached(key, problems.y, lambda: call.level)
                if matrices * self._stride(call) <= self._room_for_matrices:
                    self._reuse = problems.reuse
                    return
        call.level = self._level(k, 1 / matrices)

    def _level(self, k: np.ndarray, share: float) -> int:
        """For a matrix that serves `share` times the problems with these k."""
        problems, algorithm = self.problems, self.algorithm
        if len(k) * share < 4:
            return RAW
        first, second = float(k.sum()) * share, float(np.square(k, dtype=float).sum()) * share
        if self._grows:
            work = Workload(len(k) * share, first, second / 2, second)
        else:
            steps = algorithm.typical_iterations
            blocks = steps * algorithm.fit_width**2 * second + (problems.reuse == math.inf) * second
            work = Workload(len(k) * share, steps * len(k) * share, steps * first, blocks)
        itemsize = problems.y.element_size()
        return work.level(*problems.operator.shape, itemsize, self._room_for_matrices)

    def _stride(self, call: Call) -> int:
        """The bytes of one prepared matrix."""
        return 0 if call.level == RAW else self.library.hb_storage_bytes(ctypes.byref(call))

    def _group_size(self, call: Call, stack: Stack) -> int:
        """Enough matrices to keep the threads busy, and few enough for the cache and the budget."""
        copies = stack.needs_conversion + (not stack.is_contiguous)
        each = self._stride(call) + copies * call.m * call.n * self.problems.y.element_size()
        if each == 0 or self._reuse > 1:
            return len(stack)
        return max(1, min(max(_GROUP_BYTES // each, call.threads), self._room_for_matrices // each))

    def _run_group(
        self, call: Call, matrices: Tensor, rows: np.ndarray | None, k: np.ndarray
    ) -> None:
        """The kernel reads by address, so each array stays in a local name until it returns."""
        matrices = matrices.resolve_neg().contiguous()
        call.matrices, call.matrix_count = matrices.data_ptr(), len(matrices)
        call.problems, call.count = 0 if rows is None else rows.ctypes.data, len(k)
        call.inverses, taken = 0, len(matrices) * self._stride(call)
        call.scratch_bytes = self._room_for_scratch(taken)
        if call.level != RAW:
            inverts = self._inverse_pays(call, k, taken)
            prepared = self._prepared(call, at_once=inverts)
            if inverts:
                addresses = self._inverses(prepared, matrices)
                call.inverses = addresses.ctypes.data
                call.scratch_bytes = self._room_for_scratch(taken + 8 * len(matrices) * call.n**2)
        execute(self.library, call, self._is_short)

    def _room_for_scratch(self, taken: int) -> int:
        return min(max(self.budget - taken, self.budget // 2), 2**62)

    def _prepared(self, call: Call, at_once: bool) -> Prepared:
        """Unless it is shared or needed `at_once`, the solve itself fills it in."""
        call.is_prepared = at_once or self._reuse > 1

        def make() -> Prepared:
            prepared = Prepared.empty(call.matrix_count, self._stride(call))
            if call.is_prepared:
                filling = Call.from_buffer_copy(call)
                filling.storage, filling.is_prepared, filling.count = (
                    prepared.memory.ctypes.data,
                    0,
                    0,
                )
                execute(self.library, filling, self._is_short)
            return prepared

        operator, key = self.problems.operator, ("kernel", self.settings.normalize, call.level)
        prepared = operator._cached(key, self.problems.y, make) if self._reuse > 1 else make()
        call.storage = prepared.memory.ctypes.data
        return prepared

    def _inverse_pays(self, call: Call, k: np.ndarray, taken: int) -> bool:
        m, n, algorithm = call.m, call.n, self.algorithm
        if call.is_double or call.level != GRAM or self._grows or not m <= n <= 3 * m:
            return False
        saved = complement.flops_saved(m, n, np.minimum(algorithm.fit_width * k, n).astype(float))
        # Supports this wide are past the reach of any method, so their runs are long.
        saved *= min(call.iteration_limit, 25) * min(self._reuse, 100) / call.matrix_count
        fits = taken + complement.bytes_to_invert(m, n, call.matrix_count) <= self.budget
        return fits and saved > complement.flops_to_invert(m, n) + 1e8

    def _inverses(self, prepared: Prepared, matrices: Tensor) -> np.ndarray:
        for number, matrix in enumerate(matrices):
            if number not in prepared.inverses:
                inverse = None
                if (weights := prepared.weights(number, matrix.shape[1])) is not None:
                    inverse = complement.ridge_inverse(matrix * torch.from_numpy(weights))
                prepared.inverses.setdefault(number, inverse)
        inverses = (prepared.inverses[number] for number in range(len(matrices)))
        return np.array([0 if each is None else each.ctypes.data for each in inverses], np.int64)


def _most_nonzeros(vectors: Tensor) -> int:
    blocks = vectors.detach().split(max(1, 2**16 // vectors.shape[1]))  # counting makes a copy
    return max(int(block.count_nonzero(1).max()) for block in blocks)
