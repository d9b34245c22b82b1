"""The inverse with which the kernel fits supports that hold most columns; see src/complement.h."""

import numpy as np
import torch
from torch import Tensor

_BAND = 384


def flops_saved(m: int, n: int, widths: np.ndarray) -> float:
    """By one fit on each of `widths`."""
    direct = np.where(widths <= m, widths**3, m * m * (m + 3.0 * widths))
    return float(np.maximum(direct - 2 * (n - widths) ** 3 - 100 * n * n, 0).sum() / 3)


def flops_to_invert(m: int, n: int) -> float:
    return 2.0 * m * n * (2 * m + n)  # double precision counts twice


def bytes_to_invert(m: int, n: int, count: int) -> int:
    """At the peak: `count` inverses, and what the last is made from."""
    return (8 * count + 4) * n * n + 28 * m * n


def ridge_inverse(A: Tensor) -> np.ndarray | None:
    """(A^T A + ridge I)^-1 in double precision, flat, and then the ridge.

    None if the rows of A are close to dependent, since the ridge would then bias most fits.
    """
    A, n = A.double(), A.shape[1]
    # The m x m form of the same inverse costs less, and keeps the null space exact.
    rows = _times_transpose(A, A.new_empty(len(A), len(A)))
    ridge = 1e-9 * float(rows.trace()) / n
    rows.diagonal().add_(ridge)
    lower, failed = torch.linalg.cholesky_ex(rows)
    if failed or not float(lower.diagonal().min()) ** 2 > 1e5 * ridge:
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
