"""Restricted isometry constants: exact for small matrices, bounded for large ones."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.devices import as_index, with_double_precision
from ..core.products import matmul
from ..core.tensors import as_tensor, checked_int

_BLOCK_ELEMENTS = 2**21
_MAX_EIGVALSH_BATCH = 2**14  # CUDA's batched eigvalsh fails on about 32,000


@dataclass(frozen=True)
class LowerBound:
    """A lower bound on an isometry constant. It can show that a condition fails, but no more.

    Attributes:
        value: the bound.
        support: the columns that attain it.

    Examples:
        >>> import torchsparse_hb as hb
        >>> A = [[1, 0.6], [0, 0.8]]  # two unit columns whose product is 0.6
        >>> sorted(hb.theory.ric_lower_bound(A, 2).support)
        [0, 1]
    """

    value: float
    support: tuple[int, ...]


@dataclass(frozen=True)
class UpperBound:
    """An upper bound on an isometry constant, which `guarantee` accepts in place of the constant.

    Attributes:
        value: the bound.

    Examples:
        >>> import torchsparse_hb as hb
        >>> hb.theory.guarantee("htp", 1.0, 0.0, delta_3k=hb.theory.UpperBound(0.1)).holds
        True
    """

    value: float


def ric(A: Any, order: int, *, max_supports: int = 2_000_000) -> float:
    """Compute the exact restricted isometry constant of A, by trying every support.

    It is the least delta for which ||A x||^2 / ||x||^2 lies within delta of 1, for every x with
    at most `order` nonzeros.

    Args:
        A: one matrix, as given: its columns are not normalised.
        order: the number of columns in a support.
        max_supports: the most supports to try.

    Returns:
        The constant.

    Raises:
        ValueError: at once, if there are more than `max_supports`.

    Examples:
        >>> import torchsparse_hb as hb
        >>> A = [[1, 0.6], [0, 0.8]]  # two unit columns whose product is 0.6
        >>> round(hb.theory.ric(A, 2), 6)
        0.6
    """
    matrix = _as_double_matrix(A, order)
    n = matrix.shape[1]
    _check_support_count(n, order, max_supports)
    if order == 1:
        return ric_upper_bound(matrix, 1).value
    # The constant is the largest magnitude of an eigenvalue of A_S^H A_S - I, over all supports S.
    deviation = matrix.mH @ matrix
    deviation.diagonal().sub_(1)
    all_supports = itertools.combinations(range(n), order)
    batch_size = min(max(1, _BLOCK_ELEMENTS // order**2), _MAX_EIGVALSH_BATCH)
    worst = 0.0
    while batch := list(itertools.islice(all_supports, batch_size)):
        supports = as_index(np.array(batch), matrix.device)
        eigenvalues = torch.linalg.eigvalsh(deviation[supports[:, :, None], supports[:, None, :]])
        worst = max(worst, float(eigenvalues.abs().max()))
    return worst


def _check_support_count(n: int, order: int, max_supports: int) -> None:
    # The logarithm comes first, since an enormous exact count is slow to compute and to print.
    log_count = math.lgamma(n + 1) - math.lgamma(order + 1) - math.lgamma(n - order + 1)
    digits = log_count / math.log(10)
    if digits > 18:
        count = f"about 10^{digits:.0f}"
    elif math.comb(n, order) > max_supports:
        count = f"{math.comb(n, order):,}"
    else:
        return
    raise ValueError(
        f"order {order} on {n} columns has {count} supports, over the limit of "
        f"{max_supports:,}; use ric_lower_bound and ric_upper_bound, or raise max_supports"
    )


def ric_lower_bound(
    A: Any, order: int, *, starts: int = 128, steps: int = 30, seed: int = 0
) -> LowerBound:
    """Search for the worst support by truncated power iterations from `starts` random columns.

    Args:
        A: one matrix, as given: its columns are not normalised.
        order: the number of columns in a support.
        starts: how many searches run side by side.
        steps: the number of iterations in each search.
        seed: the seed that chooses the starting columns.

    Returns:
        A `LowerBound` on the restricted isometry constant.

    Examples:
        >>> import torchsparse_hb as hb
        >>> A = [[1, 0.6], [0, 0.8]]  # two unit columns whose product is 0.6
        >>> round(hb.theory.ric_lower_bound(A, 2).value, 6)
        0.6
    """
    matrix = _as_double_matrix(A, order)
    m, n = matrix.shape
    starts = min(checked_int(starts, "starts", 1), n)
    steps = checked_int(steps, "steps", 1)
    start_columns = as_index(np.random.default_rng(seed).permutation(n)[:starts], matrix.device)
    batch_size = min(max(1, 4 * _BLOCK_ELEMENTS // max(n, m * order)), _MAX_EIGVALSH_BATCH)
    best = LowerBound(-1.0, ())
    for columns, sign in itertools.product(start_columns.split(batch_size), (1, -1)):
        supports = _truncated_power_iteration(matrix, columns, sign, order, steps)
        atoms = matrix.T[supports]
        eigenvalues = torch.linalg.eigvalsh(matmul(atoms, atoms.mH))
        value, row = (eigenvalues - 1).abs().amax(1).max(0)
        if value > best.value:
            best = LowerBound(float(value), tuple(sorted(supports[row].tolist())))
    return best


def _truncated_power_iteration(
    A: Tensor, columns: Tensor, sign: int, order: int, steps: int
) -> Tensor:
    """Seek supports on which sign (A^H A - I) has a large eigenvalue, from each of `columns`.

    Each step multiplies by that matrix, and keeps the `order` largest entries. The result has shape
    (len(columns), order).
    """
    v = A.new_zeros(len(columns), A.shape[1]).scatter_(1, columns[:, None], 1)
    for _ in range(steps):
        product = sign * (v @ A.T @ A.conj() - v)
        # This shift makes the top of the spectrum dominate the bottom.
        product += v * product.norm(dim=1, keepdim=True).clamp_min(1e-12)
        supports = product.abs().topk(order).indices
        v = torch.zeros_like(v).scatter_(1, supports, product.gather(1, supports))
        v /= v.norm(dim=1, keepdim=True).clamp_min(1e-300)
    return supports


def ric_upper_bound(A: Any, order: int) -> UpperBound:
    """Bound the restricted isometry constant by Gershgorin's theorem.

    For unit columns this is the cumulative coherence, which is at most (order - 1) times the
    mutual coherence.

    Args:
        A: one matrix, as given: its columns are not normalised.
        order: the number of columns in a support.

    Returns:
        An `UpperBound` on the restricted isometry constant.

    Examples:
        >>> import torchsparse_hb as hb
        >>> A = [[1, 0.6], [0, 0.8]]  # two unit columns whose product is 0.6
        >>> round(hb.theory.ric_upper_bound(A, 2).value, 6)
        0.6
    """
    matrix = _as_double_matrix(A, order)
    # Each column's bound is its diagonal entry of |A^H A - I|, plus its order - 1 largest others.
    bounds = (matrix.abs().square().sum(0) - 1).abs()
    if order > 1:
        n = matrix.shape[1]
        block_size = max(1, _BLOCK_ELEMENTS // n)
        for start in range(0, n, block_size):
            block = slice(start, start + block_size)
            correlations = (matrix[:, block].mH @ matrix).abs()
            correlations.diagonal(start).zero_()
            bounds[block] += correlations.topk(order - 1).values.sum(1)
    return UpperBound(float(bounds.max()))


def _as_double_matrix(A: Any, order: int) -> Tensor:
    matrix = as_tensor(A, "A").detach().to_dense()
    if matrix.ndim != 2 or not matrix.isfinite().all():
        raise ValueError(f"A must be one finite m x n matrix, got shape {tuple(matrix.shape)}")
    if checked_int(order, "order", 1) > matrix.shape[1]:
        raise ValueError(f"order must be at most n = {matrix.shape[1]}, got {order}")
    matrix = matrix.to(with_double_precision(matrix.device))
    return matrix.to(torch.complex128 if matrix.is_complex() else torch.float64)
