"""Handing a call to the compiled kernel, where it serves."""

import ctypes
import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.memory import completes
from ...core.tensors import BLOCK_ELEMENTS, LAST_PLACES
from ...core.tracing import has_tangent, inside_transform
from ...linalg import accuracy, nonnegative
from ...linalg.growing import least_growing_pivot
from ...linalg.policy import LEAST_BUDGET, is_accelerator
from ...linalg.repeats import ALIKE, probes
from ...native.call import FAMILIES, GRAM, Call, Groups, OwnRowsOfCall, Thresholds, Vectors, execute
from ...native.loader import current
from ...operators import Dense
from ...operators.own_rows import OwnRows
from ..algorithm import AnyAlgorithm, StepSizes, parameters_as
from ..arguments import Problems, Settings
from ..result import StopNear
from . import driver, repetition
from .answers import Answers, PackedRows
from .kernel_matrices import KernelMatrices
from .missing import is_missing
from .pairs import as_pairs, fit_as_pairs
from .stack import Stack

SHORT_FLOPS = 1e9  # a call that cannot take more need not listen for Ctrl-C
_MOST_CHANNELS = 64  # past them, products with all at once are quicker
_FLOPS_PER_THREAD = 1e6  # in an iteration: a run of less is done before a thread could start
# The kernel gives a problem one thread. Torch does a few large ones on all of its threads.
_LARGE_ITERATION, _THREADS_FOR_EACH = 4e9, 4


def kernel_for(
    algorithm: AnyAlgorithm, device: torch.device, m: int, n: int, k: Any
) -> ctypes.CDLL | None:
    """The kernel, if it should take problems of this size with these k."""
    if algorithm.kernel is None or is_accelerator(device):
        return None
    are_few = 0 < _THREADS_FOR_EACH * (1 if type(k) is int else len(k)) <= torch.get_num_threads()
    if (
        are_few
        and algorithm.fit_width
        and iteration_flops(algorithm, m, n, int(np.max(k))) > _LARGE_ITERATION
    ):
        return None
    return current().library


def library_for(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings
) -> ctypes.CDLL | None:
    """The kernel, if it should take this call."""
    if not _is_covered(problems, settings):
        return None
    return kernel_for(algorithm, problems.y.device, *problems.operator.shape, problems.k)


def would_serve(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> bool:
    """Whether a kernel is missing that would take this call."""
    is_known = algorithm.kernel is not None and not is_accelerator(problems.y.device)
    return is_known and is_missing() and _is_covered(problems, settings)


def _is_covered(problems: Problems, settings: Settings) -> bool:
    operator, model = problems.operator, problems.model
    if type(problems.base) is not Dense or model.channels > _MOST_CHANNELS:
        return False
    if problems.ridge is not None or model.included:
        return False
    if isinstance(operator, OwnRows) and (operator.channels > 1 or problems.y.is_complex()):
        return False
    if problems.y.is_complex() and not fit_as_pairs(problems, settings):
        return False
    # A pursuit's gradient is attached afterwards, so autograd is off here, but torch.func is not.
    is_wrapped = inside_transform() and any(tensor.requires_grad for tensor in problems.tensors)
    is_differentiated = (
        problems.requires_grad or is_wrapped or any(map(has_tangent, problems.tensors))
    )
    calls_back = settings.callback is not None and not isinstance(settings.callback, StopNear)
    has_schedule = any(values.shape[1] > 1 for values in problems.parameters)
    # The kernel needs a row-major copy of any other matrix, where the tensor path does not.
    size = math.prod(problems.base.shape) * problems.y.element_size()
    lacks_room = size > settings.host_budget and not Stack(problems).is_contiguous
    return not (is_differentiated or calls_back or has_schedule or lacks_room)


def iteration_flops(algorithm: AnyAlgorithm, m: int, n: int, k: int) -> int:
    """An upper bound: two products with A, and a fit with its refinement."""
    width = min(max(algorithm.fit_width, 1) * k, n)
    return 2 * (2 * m * n) + 3 * m * width * min(width, m)


def most_iterations(algorithm: AnyAlgorithm, limit: int, k: int) -> int:
    return min(limit, k) if algorithm.one_column_per_iteration else limit


@functools.cache
def thresholds(dtype: torch.dtype) -> Thresholds:
    """Those of the tensor path, so that the two decide alike."""
    eps = torch.finfo(dtype).eps
    return Thresholds(
        sound_pivot=accuracy.SOUND_PIVOT,
        least_pivot=accuracy.least_pivot(eps),
        least_double_pivot=accuracy.least_pivot(torch.finfo(torch.float64).eps),
        least_growing_pivot=least_growing_pivot(eps),
        data_rounding=accuracy.DATA_ROUNDING * eps,
        exact_fit=accuracy.EXACT_FIT * eps,
        alike=ALIKE * eps,
        at_rest=repetition.AT_REST * eps,
        least_slope=LAST_PLACES * eps,
        least_swing=repetition.LEAST_SWING,
        divergence=driver.DIVERGENCE,
        longest_cycle=driver.LONGEST_CYCLE,
        bold_passes=nonnegative.BOLD_PASSES,
        steps_per_column=nonnegative.STEPS_PER_COLUMN,
        spare_steps=nonnegative.SPARE_STEPS,
    )


def solve_in_kernel(
    library: ctypes.CDLL,
    algorithm: AnyAlgorithm,
    problems: Problems,
    settings: Settings,
    answers: Answers,
    only: Tensor | None,
) -> None:
    """Solve the problems in `only`. Those that the kernel declines get the status DECLINED."""
    wanted = None if only is None else only.numpy()
    if (len(problems.k) if wanted is None else wanted.sum()) == 0:
        return
    if is_complex := problems.y.is_complex():
        problems, settings = as_pairs(problems, settings)
    held: list[Tensor] = []
    call, budget = _call(algorithm, problems, settings, answers, held), settings.host_budget
    x, pair_columns = answers.vectors[0], None
    if is_complex:  # the same memory holds twice as many real numbers
        call.width *= 2
        if isinstance(x, PackedRows):
            pair_columns = x.columns.repeat(1, 2)
            call.columns = pair_columns.data_ptr()
    while not completes(
        functools.partial(_run, KernelMatrices(library, call, algorithm, problems, budget), wanted),
        can_shrink=budget > LEAST_BUDGET,
    ):
        answers.forget(torch.arange(len(problems.y), device=problems.y.device))
        budget //= 2
    if isinstance(x, PackedRows) and pair_columns is not None:
        x.columns = pair_columns[:, ::2] // 2


def _run(matrices: KernelMatrices, wanted: np.ndarray | None) -> None:
    call, algorithm, problems = matrices.call, matrices.algorithm, matrices.problems
    stack, k = Stack(problems), problems.k if wanted is None else problems.k[wanted]
    m, n, most, count = call.m, call.n, int(k.max()), len(stack)
    flops = len(k) * call.channels * iteration_flops(algorithm, m, n, problems.model.width(most))
    call.threads = max(1, min(torch.get_num_threads(), int(flops / _FLOPS_PER_THREAD)))
    matrices.choose_level(k, count)
    flops *= most_iterations(algorithm, call.iteration_limit, most)
    is_short = flops + (call.level == GRAM) * count * m * n * n < SHORT_FLOPS

    def solve(numbers: range, rows: np.ndarray | None) -> None:
        own = k if rows is None else problems.k[rows]
        call.first_matrix, call.count = numbers.start, len(own)
        call.problems = 0 if rows is None else rows.ctypes.data
        with matrices.holding(stack.matrices(numbers), own, is_short):
            execute(matrices.library, call, is_short)

    if count == 1:
        return solve(range(1), None if wanted is None else np.flatnonzero(wanted))
    call.owners = stack.owners.ctypes.data
    for numbers, members in stack.groups(matrices.group_size(stack)):
        if len(rows := members.ravel() if wanted is None else members[wanted[members]]):
            solve(numbers, rows)


def _call(
    algorithm: AnyAlgorithm,
    problems: Problems,
    settings: Settings,
    answers: Answers,
    held: list[Tensor],
) -> Call:
    """All but its matrices. It points into the tensors that it adds to `held`."""
    m, n = problems.operator.shape
    y, x = problems.y, answers.vectors[0]

    def address(tensor: Tensor) -> int:
        held.append(tensor.resolve_neg().contiguous())
        return held[-1].data_ptr()

    def vectors(tensor: Tensor) -> Vectors:
        held.append(tensor.resolve_neg())
        return Vectors(held[-1].data_ptr(), *held[-1].stride())

    call = Call(
        y.dtype == torch.float64,
        FAMILIES.index(algorithm.kernel),
        m,
        n,
        problems.model.channels,
        y=vectors(y),
        k=address(torch.from_numpy(problems.k)),
        iteration_limit=algorithm.iteration_limit(settings.max_iter),
        thresholds=thresholds(y.dtype),
        keeps_last=settings.keep == "last",
        tol=settings.tol_for(y.dtype),
        atol=settings.atol,
        x=x.values.data_ptr(),
        columns=x.columns.data_ptr() if isinstance(x, PackedRows) else 0,
        width=x.values.shape[1],
        iterations=answers.iterations.data_ptr(),
        residual_norm=answers.residual_norm.data_ptr(),
        status=answers.status.data_ptr(),
    )
    call.nonnegative = problems.model.nonnegative
    if isinstance(own := problems.operator, OwnRows):
        call.rows = OwnRowsOfCall(own.base.shape[0], address(own.places), address(own.scales))
    if (groups := problems.model.groups) is not None:
        numbers = groups.numbers.numpy()
        starts = np.r_[0, np.bincount(numbers).cumsum()]
        lists = (numbers, numbers.argsort(kind="stable"), starts, groups.widths)
        are_pairs = n % 2 == 0 and np.array_equal(numbers, np.arange(n) // 2)
        call.groups = Groups(
            len(starts) - 1, are_pairs, *(address(torch.from_numpy(a).long()) for a in lists)
        )
    if len(answers.vectors) > 1:
        call.fit = answers.vectors[1].values.data_ptr()
    if settings.normalize:
        call.probes = address(probes(m, y.dtype, y.device))
    if problems.parameters:
        call.alpha, call.beta = map(address, parameters_as(StepSizes, problems.parameters))
    if problems.starts:
        call.x0, call.x1 = vectors(problems.starts[0]), vectors(problems.starts[-1])
        call.start_size = max(map(_most_nonzeros, problems.starts))
    if isinstance(settings.callback, StopNear):
        call.truth = address(settings.callback.truth.to(y.dtype).expand(len(y), call.channels * n))
        call.truth_tol = settings.callback.tolerance
    return call


def _most_nonzeros(vectors: Tensor) -> int:
    blocks = vectors.detach().split(
        max(1, BLOCK_ELEMENTS // vectors.shape[1])
    )  # counting makes a copy
    return max(int(block.count_nonzero(1).max()) for block in blocks)
