"""The tableau for fits on supports that hold most columns, and when it is worth making.

src/fits/basis.h describes the method and the tableau's layout. Costs are in single-precision flops,
so an operation in double precision counts twice. A width is the number of columns in a support.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from ..core.products import gram_of_rows
from ..linalg.subproblem import DATA_ROUNDING

_MAX_COLUMNS_PER_ROW = 3  # For a wider matrix, the tableau costs more than any fit saves.
_FLOPS_PER_ENTRY = 100  # Reading an entry of the tableau from memory takes as long as this.
_SET_UP_FLOPS = 1e8  # The calls to torch that make a tableau take as long as this.
_MAX_CONDITION = 1e9  # Past this, double precision leaves too few digits of (A_B^T A_B)^-1.
_CG_TOLERANCE = DATA_ROUNDING * torch.finfo(torch.float32).eps
_DOUBLE, _SINGLE = 8, 4  # bytes


def suits(m: int, n: int) -> bool:
    return m <= n <= _MAX_COLUMNS_PER_ROW * m


def _basis_flops(m: int, n: int, widths: np.ndarray) -> np.ndarray:
    """Estimate the cost of a fit with the tableau, on a support that is drawn at random."""
    dropped = m * (1 - widths / n)
    added = widths * (1 - m / n)
    rank = np.minimum(dropped, added)
    nullity = abs(widths - float(m))
    flops = 2 / 3 * rank**3 + 3 * rank**2 * nullity + 2 * rank * nullity**2 + nullity**3 / 3
    return 2 * flops + _FLOPS_PER_ENTRY * m * (dropped + added)


def _cg_flops(m: int, widths: np.ndarray) -> np.ndarray:
    """Estimate the cost of src/fits/conjugate_gradient.h, for y and its probe."""
    steps = 2 * np.log(_CG_TOLERANCE) / np.log(np.clip(widths, 0.5, m - 0.5) / m)
    return np.where(widths < m, 4 * steps * widths * widths, np.inf)


def flops_saved(m: int, n: int, widths: np.ndarray) -> np.ndarray:
    """Estimate what the tableau saves in one fit, against the quicker of Cholesky and CG."""
    widths = widths.astype(float)
    cholesky = np.where(widths <= m, widths**3, m * m * (m + 3 * widths)) / 3
    without_tableau = np.minimum(cholesky, _cg_flops(m, widths))
    return np.maximum(without_tableau - _basis_flops(m, n, widths), 0)


@functools.lru_cache(maxsize=8)
def widths_using_tableau(m: int, n: int) -> np.ndarray:
    """Return a byte for each width from 0 to n, which is 1 if its fits should use the tableau."""
    return (flops_saved(m, n, np.arange(n + 1)) > 0).astype(np.uint8)


def flops_to_make(m: int, n: int) -> float:
    return 2.0 * m * m * (3 * n + m) + _SET_UP_FLOPS


def bytes_of_tableaux(n: int, count: int) -> int:
    return _DOUBLE * count * n * (n + 1)


def bytes_to_make(m: int, n: int, count: int) -> int:
    """Return the peak memory while `count` tableaux are made, one after another."""
    band_of_product = _SINGLE * n * n
    copies_of_matrix = (_SINGLE + 3 * _DOUBLE) * m * n
    return bytes_of_tableaux(n, count) + band_of_product + copies_of_matrix


def tableau(A: Tensor) -> np.ndarray | None:
    """Return the flat (n, n) tableau of A, followed by the position in it of each column.

    The result is None if the rows of A are nearly dependent, since no m columns are then a
    well-conditioned basis.
    """
    m, n = A.shape
    # The pivots of A^T = P [L1; L2] U choose the basis B, and then T^T = L2 L1^-1.
    factors, swaps, _ = torch.linalg.lu_factor_ex(A.T.double())
    order = np.arange(n)
    for row, other in enumerate(swaps.numpy() - 1):
        order[[row, other]] = order[[other, row]]
    flat = np.empty(n * n + n)
    flat[n * n :] = order.argsort()
    table = torch.from_numpy(flat[: n * n]).view(n, n)
    table[m:, :m] = torch.linalg.solve_triangular(
        factors[:m], factors[m:], upper=False, left=False, unitriangular=True
    )
    del factors
    table[:m, m:] = table[m:, :m].T
    gram_of_rows(table[m:, :m], table[m:, m:]).diagonal().add_(1)  # I + T^T T

    gram = gram_of_rows(A.T[torch.from_numpy(order[:m])].double(), table[:m, :m])  # A_B^T A_B
    largest_squared_norm = float(gram.diagonal().max())
    lower, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        return None
    table[:m, :m] = torch.cholesky_inverse(lower)
    condition_estimate = largest_squared_norm * float(table[:m, :m].trace())
    return flat if condition_estimate < _MAX_CONDITION else None
