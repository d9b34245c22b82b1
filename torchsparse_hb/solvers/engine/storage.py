"""Which forms of a matrix are worth preparing: a copy by columns, and the Gram matrix."""

import math
import warnings

import numpy as np
import torch

from ...core.callers import depth_in_package
from ...core.memory import amount, total_memory
from ...linalg.policy import Storage, is_accelerator
from ...operators import Dense
from ..algorithm import AnyAlgorithm
from ..problems import Problems
from ..settings import Settings

KERNEL_SHARE = 3 / 4  # of the budget, for its forms of A; scratch memory never gets under half
FEWEST_SOLVES = 4  # that repay a copy of the matrix
_FOREVER = 1e15  # solves, for a matrix that its caller keeps
# Costs for each number, in flops at the rate of a large product.
_READING_A_GRAM_ROW = 12  # which is bound by memory
_WRITING_THE_GRAM_MATRIX = 60  # into pages that are touched for the first time
_GATHERING_COLUMNS = 8  # anew at each step of OMP, as tensor operations must
# For a few problems the kernel keeps the last block, and only this share of the cost is left.
_NEW_IN_A_PURSUIT, _NEW_IN_A_MERGE = 0.35, 0.65
_LARGE_GAIN, _LEAST_COLUMNS = 3, 512


def say_if_the_budget_costs_time(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings
) -> None:
    """Once for a kept matrix, whose Gram matrix would pay well and fits only the machine."""
    A, y, (m, n) = problems.operator, problems.y, problems.operator.shape
    if not (problems.reuses_operator and n >= _LEAST_COLUMNS and type(A) is Dense and y.is_cpu):
        return
    if A._history is None or A._history.has_advised or A.matrix.ndim > 2 or not algorithm.kernel:
        return
    if problems.scales is not None or problems.ridge is not None or y.is_complex() or not len(y):
        return
    rows = problems.width / (2 if algorithm.one_column_per_iteration else 1)
    least = y.itemsize * (_copies(m, n, in_kernel=True) + n * n) / KERNEL_SHARE
    gains = 2 * m >= _LARGE_GAIN * _READING_A_GRAM_ROW * rows > 0
    if gains and settings.host_budget < least <= total_memory() / 2:
        A._history.has_advised = True
        warnings.warn(
            f"the Gram matrix of this {m} x {n} matrix would make each call several times faster, "
            f"but does not fit the budget of {amount(settings.host_budget)}; to keep it, pass "
            f"memory_budget={int(float(f'{1.25 * least:.2g}')):_}",
            RuntimeWarning,
            stacklevel=depth_in_package(),
        )


def _copies(m: int, n: int, in_kernel: bool) -> int:
    """The numbers in a matrix's prepared forms, without the Gram matrix."""
    return (1 + in_kernel) * m * n


def storage_for(
    algorithm: AnyAlgorithm,
    problems: Problems,
    k: np.ndarray,
    share: float,
    room: int,
    in_kernel: bool,
) -> Storage:
    """For a matrix that serves `share` times the problems with these k, in `room` bytes."""
    (m, n), model = problems.base.shape, problems.model
    has_weights = problems.weighted_rows is not None
    if has_weights and in_kernel:
        return Storage(False, False)
    each, count = 1 if model.groups is None else model.n / model.units, min(share, _FOREVER)
    # Not a product: that would wake NumPy's BLAS threads, which then spin beside the solve.
    total = float(k[0] if len(k) == 1 else k.sum())
    squared = total * total if len(k) == 1 else float(np.square(k, dtype=float).sum())
    solves, nonzeros, squares = count * len(k), count * each * total, count * each * each * squared
    if algorithm.one_column_per_iteration:
        iterations, rows = nonzeros, squares / 2
        block_entries = squares * (1 if in_kernel else _GATHERING_COLUMNS)
    else:
        steps = algorithm.typical_iterations
        iterations, rows = steps * solves, steps * nonzeros
        # A matrix that is kept may serve a pursuit next.
        block_entries = (steps * algorithm.fit_width**2 + (share == math.inf)) * squares
        if in_kernel and solves < FEWEST_SOLVES:
            block_entries *= _NEW_IN_A_MERGE if algorithm.fit_width > 1 else _NEW_IN_A_PURSUIT

    saved = 2 * m * block_entries
    y = problems.y
    is_plain = y.dtype == torch.float32 and model.channels == 1
    if in_kernel or (is_plain and not is_accelerator(y.device)):  # gradients sum its rows
        saved += model.channels * max(2 * m * n * iterations - _READING_A_GRAM_ROW * n * rows, 0)
    numbers, copies = room // y.itemsize, _copies(m, n, in_kernel)
    gram = copies + n * n <= numbers and saved > n * n * (m + _WRITING_THE_GRAM_MATRIX)
    gram &= not has_weights and problems.ridge is None  # such fits gather their columns
    return Storage(gram or (copies <= numbers and model.channels * solves >= FEWEST_SOLVES), gram)
