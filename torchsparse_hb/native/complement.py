"""The inverse with which the kernel fits supports that hold most columns; see src/complement.h."""

import numpy as np
import torch
from torch import Tensor

_BAND = 384  # rows to a product: large enough for its full rate
_WIDEST = 3  # columns for each row; past this, the inverse costs more than any fit saves
_FLOPS_PER_ENTRY = 100  # of the inverse, which each fit reads from memory
_SET_UP_FLOPS = 1e8  # the calls to torch that make an inverse take as long
_RIDGE = 1e-9  # far below single precision's rounding, and far above double's
_LEAST_PIVOT = 1e5  # times the ridge, or its bias would be too much for most fits
_DOUBLE, _SINGLE = 8, 4  # bytes


def suits(m: int, n: int) -> bool:
    return m <= n <= _WIDEST * m


def flops_saved(m: int, n: int, widths: np.ndarray) -> np.ndarray:
    """By one fit on each of `widths`."""
    widths = widths.astype(float)
    direct = np.where(widths <= m, widths**3, m * m * (m + 3 * widths))
    return np.maximum(direct - 2 * (n - widths) ** 3 - _FLOPS_PER_ENTRY * n * n, 0) / 3


def least_width(m: int, n: int) -> int:
    """From which on a fit should come this way; n + 1 if none should."""
    return n + 1 - int(np.count_nonzero(flops_saved(m, n, np.arange(1, n + 1))))


def flops_to_invert(m: int, n: int) -> float:
    return 2.0 * m * n * (2 * m + n) + _SET_UP_FLOPS  # double precision counts twice


def bytes_of_inverses(n: int, count: int) -> int:
    return _DOUBLE * count * n * n


def bytes_to_invert(m: int, n: int, count: int) -> int:
    """At the peak: the inverses, a band of the last, and four forms of its matrix."""
    return bytes_of_inverses(n, count) + _SINGLE * n * n + (_SINGLE + 3 * _DOUBLE) * m * n


def ridge_inverse(A: Tensor) -> np.ndarray | None:
    """(A^T A + ridge I)^-1 in double precision, flat, and then the ridge.

    None if the rows of A are close to dependent, since the ridge would then bias most fits.
    """
    A, n = A.double(), A.shape[1]
    # The m x m form of the same inverse costs less, and keeps the null space exact.
    rows = _times_transpose(A, A.new_empty(len(A), len(A)))
    ridge = _RIDGE * float(rows.trace()) / n
    rows.diagonal().add_(ridge)
    lower, failed = torch.linalg.cholesky_ex(rows)
    if failed or not float(lower.diagonal().min()) ** 2 > _LEAST_PIVOT * ridge:
        return None
    whitened = torch.linalg.solve_triangular(lower, A, upper=False)
    del rows, lower, A
    flat = np.full(n * n + 1, ridge)
    inverse = _times_transpose(whitened.T, torch.from_numpy(flat[:-1]).view(n, n))
    inverse.div_(-ridge).diagonal().add_(1 / ridge)
    return flat


def _times_transpose(rows: Tensor, product: Tensor) -> Tensor:
    """In bands, each of which serves both triangles."""
    for first in range(0, len(rows), _BAND):
        last = first + _BAND
        band = rows[first:last] @ rows[first:].T
        product[first:last, first:] = band
        product[last:, first:last] = band[:, _BAND:].T
    return product
