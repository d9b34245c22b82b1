"""A matrix times its own adjoint, for which torch has no routine that skips half."""

from torch import Tensor

from .tensors import large_zeros
from .tracing import is_followed

_BAND, _LEAST_FOR_BANDS = 384, 1024  # rows: a band is large enough for the full rate


def times_adjoint(rows: Tensor, out: Tensor | None = None) -> Tensor:
    """rows @ rows^H on a CPU. A large one is made in bands, each of which serves both triangles."""
    size = rows.shape[-2]
    if out is None and (size < _LEAST_FOR_BANDS or is_followed(rows)):
        return rows @ rows.mH
    product = large_zeros(rows, *rows.shape[:-1], size) if out is None else out
    for first in range(0, size, _BAND):
        last = first + _BAND
        band = rows[..., first:last, :] @ rows[..., first:, :].mH
        product[..., first:last, first:] = band
        product[..., last:, first:last] = band[..., _BAND:].mH
    return product
