"""Matrix products for which torch's own routines fall short."""

import torch
from torch import Tensor

from .tensors import large_zeros
from .tracing import is_tracked

_BAND_ROWS = 384  # enough for a matrix product to run at full speed
_MIN_ROWS_FOR_BANDS = 1024


def matmul(first: Tensor, second: Tensor, out: Tensor | None = None) -> Tensor:
    """Return first @ second, for batches of matrices. Use it wherever a dimension can be 1.

    From torch 2.13, a `bmm` of inner size 1 on CUDA compiles a Triton kernel, and so fails on a
    machine with no C compiler. The gradient of a product with a single vector is such a `bmm` too.
    """
    if first.shape[-1] == 1:
        return torch.mul(first, second, out=out)
    if torch.is_grad_enabled():
        if first.shape[-2] == 1 and second.requires_grad:
            return (first.mT * second).sum(-2, keepdim=True)
        if second.shape[-1] == 1 and first.requires_grad:
            return (first * second.mT).sum(-1, keepdim=True)
    if first.ndim == second.ndim == 3 and first.shape[0] == second.shape[0]:
        return torch.bmm(first, second, out=out)
    return torch.matmul(first, second, out=out)


def gram_of_rows(rows: Tensor, out: Tensor | None = None) -> Tensor:
    """Return rows @ rows^H on a CPU.

    The result is Hermitian. So for a large one, only the upper triangle is computed, in bands of
    rows, and each band is mirrored into the lower triangle.
    """
    size = rows.shape[-2]
    if out is None and (size < _MIN_ROWS_FOR_BANDS or is_tracked(rows)):
        return matmul(rows, rows.mH)
    product = large_zeros(rows, *rows.shape[:-1], size) if out is None else out
    for start in range(0, size, _BAND_ROWS):
        stop = start + _BAND_ROWS
        band = rows[..., start:stop, :] @ rows[..., start:, :].mH
        product[..., start:stop, start:] = band
        product[..., stop:, start:stop] = band[..., _BAND_ROWS:].mH
    return product
