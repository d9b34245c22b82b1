"""Cholesky factors of a batch of Hermitian blocks, in one piece or in panels."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import with_cholesky

_ALL = slice(None)
_LEAST_IN_PLACE = 128  # the width of a panel: on less, a CPU takes one small product at a time


class Block(NamedTuple):
    """One for each problem, of which only the parts that are asked for are made."""

    entries: Callable[[slice, slice], Tensor]  # by rows and columns
    diagonal: Callable[[], Tensor]  # real
    valid: Tensor | None = None  # its rows and columns that count


class Factor(NamedTuple):
    solve: Callable[[Tensor], Tensor]  # b -> b block^-1, for (B, L, side)
    pivot: Tensor  # the least, relative to its diagonal entry; at most rounding if there is none


def factor(block: Tensor) -> Factor:
    """Rows of zeros, such as unused slots, get the value 0. It writes to `block`."""
    device, place = block.device, with_cholesky(block.device, block.dtype)
    block = block if place == device else block.to(place)
    diagonal = block.diagonal(dim1=1, dim2=2)
    diagonal.masked_fill_(diagonal.logical_not(), 1)
    # Lower, since one of CUDA's two batched routines has no other, and copies twice for it.
    lower, failed = torch.linalg.cholesky_ex(block.mT)
    pivot = _least_pivot(lower, diagonal, failed)
    if place == device:
        return Factor(lambda b: _solved(lower, b), pivot)
    return Factor(lambda b: _solved(lower, b.to(place)).to(device), pivot.to(device))


def inverse_factor(matrix: Tensor) -> Tensor:
    """L^-1 for one matrix L L^H, which it overwrites."""
    place = with_cholesky(matrix.device, matrix.dtype)
    lower = torch.linalg.cholesky_ex(matrix.to(place)).L
    matrix.zero_().diagonal().fill_(1)
    return torch.linalg.solve_triangular(lower, matrix.to(place), upper=False).to(matrix.device)


def factor_of(block: Block, panel: int | None, shift: Tensor | None = None) -> Factor:
    """With `shift` (B, 1) added to the diagonal."""
    if panel is None:
        return factor(masked(block.entries(_ALL, _ALL), block.valid, shift))
    return _in_panels(block, panel, shift)


def _in_panels(block: Block, width: int, shift: Tensor | None) -> Factor:
    """Block = U^H U, a panel of rows at a time, so that nearly all of the work is products.

    Only half of the block is ever made, and none of it is masked. An unused slot gets a vast
    diagonal entry instead, which leaves it no part in the others that rounding could show.
    """
    diagonal = block.diagonal()
    used = diagonal > 0 if block.valid is None else (diagonal > 0) & block.valid
    vast = diagonal.amax(1, keepdim=True).add_(1) / torch.finfo(diagonal.dtype).eps ** 2
    added = vast * ~used if shift is None else torch.where(used, shift, vast)
    (count, side), upper = diagonal.shape, None
    failures = used.new_empty(-(-side // width), count, dtype=torch.int32)
    for first, failed in zip(range(0, side, width), failures, strict=True):
        own = slice(first, first + width)
        panel = block.entries(own, slice(first, None))
        if upper is None:
            upper = panel.new_empty(count, side, side)  # what lies below its diagonal is never read
            identity = torch.eye(width, dtype=panel.dtype, device=panel.device)
        else:
            panel.baddbmm_(upper[:, :first, own].mH, upper[:, :first, first:], alpha=-1)
        corner, lower = panel[:, :, :width], upper[:, own, own].mT
        corner.diagonal(dim1=1, dim2=2).add_(added[:, own])
        torch.linalg.cholesky_ex(corner.mT, out=(lower, failed))
        if own.stop < side:
            inverse = torch.linalg.solve_triangular(lower, identity, upper=False).conj()
            if width >= _LEAST_IN_PLACE:
                upper[:, own, own.stop :].baddbmm_(inverse, panel[:, :, width:], beta=0)
            else:
                upper[:, own, own.stop :] = inverse.bmm(panel[:, :, width:])
    assert upper is not None
    whole, pivot = upper.mT, _least_pivot(upper, diagonal + added, failures.sum(0))
    return Factor(lambda b: _solved(whole, b).mul_(used[:, None]), pivot)


def _solved(lower: Tensor, b: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, b.mT, upper=False)
    return torch.linalg.solve_triangular(lower.mH, half, upper=True).mT


def _least_pivot(triangle: Tensor, diagonal: Tensor, failed: Tensor) -> Tensor:
    """A failed factor holds junk, but its first pivot is 1, and `failed` is then at least that."""
    roots = triangle.diagonal(dim1=1, dim2=2)
    if roots.is_complex():
        roots, diagonal = roots.real, diagonal.real
    return (roots * roots / diagonal).amin(1).sub(failed)


def masked(block: Tensor, valid: Tensor | None, shift: Tensor | None = None) -> Tensor:
    if shift is not None:
        block.diagonal(dim1=1, dim2=2).add_(shift)
    # Problems with a non-finite matrix never get here, so a product is a safe mask.
    return block if valid is None else block.mul_(valid[:, :, None]).mul_(valid[:, None, :])
