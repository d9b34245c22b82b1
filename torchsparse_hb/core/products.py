"""Matrix products for which torch's own routines fall short."""

import torch
from torch import Tensor

from .tensors import large_zeros
from .tracing import is_tracked

_BAND, _LEAST_FOR_BANDS = 384, 1024  # rows: a band is large enough for the full rate


def matmul(first: Tensor, second: Tensor, out: Tensor | None = None) -> Tensor:
    """first @ second, for batches of matrices. Use it wherever a side can be 1.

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
    is_plain_batch = first.ndim == second.ndim == 3 and first.shape[0] == second.shape[0]
    return (torch.bmm if is_plain_batch else torch.matmul)(first, second, out=out)


def times_adjoint(rows: Tensor, out: Tensor | None = None) -> Tensor:
    """rows @ rows^H on a CPU. A large one is made in bands, each of which serves both triangles."""
    size = rows.shape[-2]
    if out is None and (size < _LEAST_FOR_BANDS or is_tracked(rows)):
        return matmul(rows, rows.mH)
    product = large_zeros(rows, *rows.shape[:-1], size) if out is None else out
    for first in range(0, size, _BAND):
        last = first + _BAND
        band = rows[..., first:last, :] @ rows[..., first:, :].mH
        product[..., first:last, first:] = band
        product[..., last:, first:last] = band[..., _BAND:].mH
    return product
