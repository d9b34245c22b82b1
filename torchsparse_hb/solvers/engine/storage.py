"""Which forms of a matrix are worth preparing: a copy stored by columns, and the Gram matrix."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch

from ...core.context import user_stacklevel
from ...core.memory import amount, total_memory
from ...linalg.policy import Storage
from ...operators import Dense
from ..algorithm import AnyAlgorithm
from ..problems import Problems
from ..settings import Settings

KERNEL_SHARE = 3 / 4  # of the budget, which the kernel's forms of A may take
FEWEST_SOLVES = 4  # that make a copy of the matrix worth its time
_MOST_REUSE = 1e15  # stands for infinity, which would turn a k of 0 into NaN
# The costs of handling one number, in flops at the speed of a large matrix product.
_READING_A_GRAM_ROW = 12  # this is bound by memory
_WRITING_THE_GRAM_MATRIX = 60  # its pages are touched for the first time
_GATHERING_COLUMNS = 8  # the tensor path does this again at each step of OMP
# For a few problems the kernel keeps the last Gram block, and only this share of the next is new.
_NEW_IN_A_PURSUIT, _NEW_IN_A_MERGE = 0.35, 0.65
_LARGE_GAIN, _LEAST_COLUMNS = 3, 512  # a smaller gain or matrix is not worth a warning


class _Work(NamedTuple):
    """The expected work on one matrix, over all the problems that it will serve."""

    solves: float
    iterations: float
    nonzeros: float  # summed over the iterations; each is a row of the Gram matrix to read
    block_entries: float  # the inner products of chosen columns that the fits need


def storage_for(
    algorithm: AnyAlgorithm,
    problems: Problems,
    k: np.ndarray,
    reuse: float,
    room: int,
    in_kernel: bool,
) -> Storage:
    """What to prepare in `room` bytes, of a matrix that serves problems with these k `reuse` times.

    The Gram matrix is made if it fits and saves more arithmetic than it costs.
    """
    (m, n), y, channels = problems.base.shape, problems.y, problems.model.channels
    has_weights = problems.weighted_rows is not None
    if has_weights and in_kernel:
        return Storage(atoms=False, gram=False)
    work = _expected_work(algorithm, problems, k, reuse, in_kernel)
    copies = numbers_in_copies(problems, in_kernel)
    # The rows of a ridge can make the copies of a wide matrix many times its size.
    fewest_solves = FEWEST_SOLVES * max(1, copies // (2 * m * n))
    if in_kernel and problems.ridge is not None:
        m += n

    flops_saved = 2 * m * work.block_entries
    is_plain_on_cpu = y.dtype == torch.float32 and channels == 1 and not problems.on_accelerator
    if in_kernel or is_plain_on_cpu:
        # A gradient is then a sum of rows of the Gram matrix, in place of a product with A.
        by_products = 2 * m * n * work.iterations
        by_rows = _READING_A_GRAM_ROW * n * work.nonzeros
        flops_saved += channels * max(by_products - by_rows, 0)

    numbers = room // y.itemsize
    gram = (
        not has_weights
        and (in_kernel or problems.ridge is None)  # the other fits gather their columns
        and copies + n * n <= numbers
        and flops_saved > n * n * (m + _WRITING_THE_GRAM_MATRIX)
    )
    atoms = gram or (copies <= numbers and channels * work.solves >= fewest_solves)
    return Storage(atoms, gram)


def _expected_work(
    algorithm: AnyAlgorithm, problems: Problems, k: np.ndarray, reuse: float, in_kernel: bool
) -> _Work:
    model, times = problems.model, min(reuse, _MOST_REUSE)
    columns_per_unit = model.n / model.units
    solves = times * len(k)
    sum_of_k = times * columns_per_unit * float(k.sum())
    # A dot product would wake NumPy's BLAS threads, which would then spin beside the solve.
    sum_of_squares = times * columns_per_unit**2 * float(np.square(k, dtype=float).sum())

    if algorithm.one_column_per_iteration:
        block_entries = sum_of_squares if in_kernel else _GATHERING_COLUMNS * sum_of_squares
        return _Work(solves, sum_of_k, sum_of_squares / 2, block_entries)

    steps = algorithm.typical_iterations
    blocks = steps * algorithm.fit_width**2
    if reuse == math.inf:
        blocks += 1  # a matrix that is kept may serve a pursuit next
    block_entries = blocks * sum_of_squares
    if in_kernel and solves < FEWEST_SOLVES:
        block_entries *= _NEW_IN_A_MERGE if algorithm.fit_width > 1 else _NEW_IN_A_PURSUIT
    return _Work(solves, steps * solves, steps * sum_of_k, block_entries)


def numbers_in_copies(problems: Problems, in_kernel: bool) -> int:
    """The size of a matrix's prepared forms without the Gram matrix. The kernel packs it twice."""
    m, n = problems.base.shape
    if not in_kernel:
        return m * n
    ridge_rows = 0 if problems.ridge is None else n  # only its copy by columns holds these
    return (2 * m + ridge_rows) * n


def warn_if_budget_is_slow(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> None:
    """Warn once if the Gram matrix of a kept A would save much time, but exceeds the budget."""
    A, y, (m, n) = problems.operator, problems.y, problems.operator.shape
    if not (problems.reuses_operator and n >= _LEAST_COLUMNS and type(A) is Dense and y.is_cpu):
        return
    if A._history is None or A._history.has_warned or A.matrix.ndim > 2 or not algorithm.kernel:
        return
    if problems.scales is not None or problems.ridge is not None or y.is_complex() or not len(y):
        return
    rows_read = problems.width / 2 if algorithm.one_column_per_iteration else problems.width
    is_much_faster = rows_read > 0 and 2 * m >= _LARGE_GAIN * _READING_A_GRAM_ROW * rows_read
    needed = y.itemsize * (numbers_in_copies(problems, in_kernel=True) + n * n) / KERNEL_SHARE
    if is_much_faster and settings.host_budget < needed <= total_memory() / 2:
        A._history.has_warned = True
        round_budget = int(float(f"{1.25 * needed:.2g}"))
        warnings.warn(
            f"the Gram matrix of this {m} x {n} matrix would make each call several times faster, "
            f"but does not fit the budget of {amount(settings.host_budget)}; to keep it, pass "
            f"memory_budget={round_budget:_}",
            RuntimeWarning,
            stacklevel=user_stacklevel(),
        )
