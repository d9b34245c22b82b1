"""Restricted isometry constants: exact for small matrices, bounded for large ones."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.devices import with_double_precision
from ..core.products import matmul
from ..core.tensors import as_tensor, whole_number
from ..core.transfers import as_index

_BLOCK_ELEMENTS = 2**21
_MOST_MATRICES = 2**14  # CUDA's batched eigvalsh fails on about 32,000


@dataclass(frozen=True)
class LowerBound:
    """The constant is at least `value`, as `support` shows. It can rule out, never certify.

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
    """The constant is at most `value`, so `guarantee` may use it.

    Attributes:
        value: the bound.

    Examples:
        >>> import torchsparse_hb as hb
        >>> hb.theory.guarantee("htp", 1.0, 0.0, delta_3k=hb.theory.UpperBound(0.1)).holds
        True
    """

    value: float


def ric(A: Any, order: int, *, max_supports: int = 2_000_000) -> float:
    """The exact restricted isometry constant of A, by trying every support.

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
    matrix = _checked(A, order)
    n = matrix.shape[1]
    log_count = math.lgamma(n + 1) - math.lgamma(order + 1) - math.lgamma(n - order + 1)
    digits = log_count / math.log(10)
    if digits > 18 or math.comb(n, order) > max_supports:
        count = f"about 10^{digits:.0f}" if digits > 18 else f"{math.comb(n, order):,}"
        raise ValueError(
            f"order {order} on {n} columns has {count} supports, over the limit of "
            f"{max_supports:,}; use ric_lower_bound and ric_upper_bound, or raise max_supports"
        )
    if order == 1:
        return ric_upper_bound(matrix, 1).value
    deviation = matrix.mH @ matrix
    deviation.diagonal().sub_(1)
    supports, worst = itertools.combinations(range(n), order), 0.0
    size = min(max(1, _BLOCK_ELEMENTS // order**2), _MOST_MATRICES)
    while block := list(itertools.islice(supports, size)):
        chosen = as_index(np.array(block), matrix.device)
        eigenvalues = torch.linalg.eigvalsh(deviation[chosen[:, :, None], chosen[:, None, :]])
        worst = max(worst, float(eigenvalues.abs().max()))
    return worst


def ric_lower_bound(
    A: Any, order: int, *, starts: int = 128, steps: int = 30, seed: int = 0
) -> LowerBound:
    """The worst support that a truncated power iteration finds from `starts` random columns.

    Args:
        A: one matrix, as given: its columns are not normalised.
        order: the number of columns in a support.
        starts: how many searches run side by side.
        steps: the iterations of each.
        seed: for the random columns.

    Returns:
        A `LowerBound` on the restricted isometry constant.

    Examples:
        >>> import torchsparse_hb as hb
        >>> A = [[1, 0.6], [0, 0.8]]  # two unit columns whose product is 0.6
        >>> round(hb.theory.ric_lower_bound(A, 2).value, 6)
        0.6
    """
    matrix = _checked(A, order)
    m, n = matrix.shape
    count = min(whole_number(starts, "starts", 1), n)
    first = as_index(np.random.default_rng(seed).permutation(n)[:count], matrix.device)
    best = LowerBound(-1.0, ())
    blocks = first.split(min(max(1, 4 * _BLOCK_ELEMENTS // max(n, m * order)), _MOST_MATRICES))
    for columns, sign in itertools.product(blocks, (1, -1)):  # the top and bottom of the spectrum
        v = matrix.new_zeros(len(columns), n).scatter_(1, columns[:, None], 1)
        for _ in range(whole_number(steps, "steps", 1)):
            image = sign * (v @ matrix.T @ matrix.conj() - v)
            # The shift makes the wanted end of the spectrum the dominant one.
            image += v * image.norm(dim=1, keepdim=True).clamp_min(1e-12)
            support = image.abs().topk(order).indices
            v = torch.zeros_like(v).scatter_(1, support, image.gather(1, support))
            v /= v.norm(dim=1, keepdim=True).clamp_min(1e-300)
        atoms = matrix.T[support]
        value, row = (torch.linalg.eigvalsh(matmul(atoms, atoms.mH)) - 1).abs().amax(1).max(0)
        if value > best.value:
            best = LowerBound(float(value), tuple(sorted(support[row].tolist())))
    return best


def ric_upper_bound(A: Any, order: int) -> UpperBound:
    """Gershgorin's bound from the cumulative coherence; at most (order - 1) mu on unit columns.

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
    matrix = _checked(A, order)
    bound = (matrix.abs().square().sum(0) - 1).abs()
    if order > 1:
        n = matrix.shape[1]
        size = max(1, _BLOCK_ELEMENTS // n)
        for first in range(0, n, size):
            products = (matrix[:, first : first + size].mH @ matrix).abs()
            products.diagonal(first).zero_()
            bound[first : first + size] += products.topk(order - 1).values.sum(1)
    return UpperBound(float(bound.max()))


def _checked(A: Any, order: int) -> Tensor:
    matrix = as_tensor(A, "A").detach().to_dense()
    if matrix.ndim != 2 or not matrix.isfinite().all():
        raise ValueError(f"A must be one finite m x n matrix, got shape {tuple(matrix.shape)}")
    if whole_number(order, "order", 1) > matrix.shape[1]:
        raise ValueError(f"order must be at most n = {matrix.shape[1]}, got {order}")
    matrix = matrix.to(with_double_precision(matrix.device))
    return matrix.to(torch.complex128 if matrix.is_complex() else torch.float64)
