"""The tableau with which the kernel fits supports that hold most columns; see src/fits/basis.h."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..core.products import times_adjoint
from ..linalg.accuracy import DATA_ROUNDING

_WIDEST = 3  # columns for each row; past this, the tableau costs more than any fit saves
_FLOPS_PER_ENTRY = 100  # of the tableau, in the rows that a fit reads from memory
_SET_UP_FLOPS = 1e8  # the calls to torch that make a tableau take as long
_WORST_CONDITION = 1e9  # of the basis's Gram matrix: past it, double precision has too few digits
_ITERATED_TO = DATA_ROUNDING * torch.finfo(torch.float32).eps
_DOUBLE, _SINGLE = 8, 4  # bytes


def suits(m: int, n: int) -> bool:
    return m <= n <= _WIDEST * m


def flops_to_fit(m: int, n: int, widths: np.ndarray) -> np.ndarray:
    """On each of `widths`, if its columns are drawn at random."""
    dropped, added = m * (1 - widths / n), widths * (1 - m / n)  # columns of the basis
    side, spare = np.minimum(dropped, added), abs(widths - float(m))
    flops = 2 / 3 * side**3 + 3 * side**2 * spare + 2 * side * spare**2 + spare**3 / 3
    return 2 * flops + _FLOPS_PER_ENTRY * m * (dropped + added)


def flops_to_iterate(m: int, widths: np.ndarray) -> np.ndarray:
    """Of the rival in src/fits/conjugate_gradient.h, on incoherent columns. It has two vectors."""
    steps = 2 * np.log(_ITERATED_TO) / np.log(np.clip(widths, 0.5, m - 0.5) / m)
    return np.where(widths < m, 4 * steps * widths * widths, np.inf)


def flops_saved(m: int, n: int, widths: np.ndarray) -> np.ndarray:
    """By one fit on each of `widths`, against the quicker of Cholesky and conjugate gradients."""
    widths = widths.astype(float)
    direct = np.where(widths <= m, widths**3, m * m * (m + 3 * widths)) / 3
    rival = np.minimum(direct, flops_to_iterate(m, widths))
    return np.maximum(rival - flops_to_fit(m, n, widths), 0)


@functools.lru_cache(maxsize=8)
def paying_widths(m: int, n: int) -> np.ndarray:
    """(n + 1,) bytes: whether a fit on so many columns should come this way."""
    return (flops_saved(m, n, np.arange(n + 1)) > 0).astype(np.uint8)


def flops_to_make(m: int, n: int) -> float:
    return 2.0 * m * m * (3 * n + m) + _SET_UP_FLOPS  # double precision counts twice


def bytes_of_tableaux(n: int, count: int) -> int:
    return _DOUBLE * count * n * (n + 1)


def bytes_to_make(m: int, n: int, count: int) -> int:
    """At the peak: the tableaux, a band of the last, and four forms of its matrix."""
    return bytes_of_tableaux(n, count) + _SINGLE * n * n + (_SINGLE + 3 * _DOUBLE) * m * n


def tableau(A: Tensor) -> np.ndarray | None:
    """In double precision, flat, and then each column's place in it.

    None if the rows of A are close to dependent, since no m columns are then a sound basis.
    """
    m, n = A.shape
    packed, swaps, _ = torch.linalg.lu_factor_ex(A.T.double())  # its pivots choose the basis
    order = np.arange(n)
    for row, other in enumerate(swaps.numpy() - 1):
        order[[row, other]] = order[[other, row]]
    flat = np.empty(n * n + n)
    flat[n * n :] = order.argsort()
    table = torch.from_numpy(flat[: n * n]).view(n, n)
    table[m:, :m] = torch.linalg.solve_triangular(
        packed[:m], packed[m:], upper=False, left=False, unitriangular=True
    )
    del packed
    table[:m, m:] = table[m:, :m].T
    times_adjoint(table[m:, :m], table[m:, m:]).diagonal().add_(1)

    gram = times_adjoint(A.T[torch.from_numpy(order[:m])].double(), table[:m, :m])
    size = float(gram.diagonal().max())
    lower, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        return None
    table[:m, :m] = torch.cholesky_inverse(lower)
    return flat if size * float(table[:m, :m].trace()) < _WORST_CONDITION else None
