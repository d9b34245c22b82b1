"""Cholesky factors of a batch of Hermitian blocks, in one piece or in panels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.devices import with_cholesky

Entries = Callable[[slice, slice], Tensor]  # of each problem's block, by rows and columns
_ALL = slice(None)
_LEAST_IN_PLACE = 128  # the width of a panel


class Factor(NamedTuple):
    solve: Callable[[Tensor], Tensor]  # b -> b block^-1, for (B, L, side)
    pivot: Tensor  # the least, relative to its diagonal entry; 0 if there is no factor


def factor(block: Tensor) -> Factor:
    """Rows of zeros, such as unused slots, get the value 0. It writes to `block`."""
    device = block.device
    block = block.to(with_cholesky(device, block.dtype))
    diagonal = block.diagonal(dim1=1, dim2=2)
    diagonal.masked_fill_(diagonal == 0, 1)
    lower, pivot = _cholesky(block.mT, diagonal)

    def solve(b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, b.mT.to(block.device), upper=False)
        return torch.linalg.solve_triangular(lower.mH, half, upper=True).mT.to(device)

    return Factor(solve, pivot.to(device))


def inverse_factor(matrix: Tensor) -> Tensor:
    """L^-1 for one matrix L L^H, which it overwrites."""
    place = with_cholesky(matrix.device, matrix.dtype)
    lower = torch.linalg.cholesky_ex(matrix.to(place)).L
    matrix.zero_().diagonal().fill_(1)
    return torch.linalg.solve_triangular(lower, matrix.to(place), upper=False).to(matrix.device)


def factor_of(
    entries: Entries,
    side: int,
    valid: Tensor | None,
    panel: int | None,
    shift: Tensor | None = None,
) -> Factor:
    """Of a block's `valid` rows and columns, with `shift` (B, 1) added to its diagonal."""
    if panel is None:
        return factor(masked(entries(_ALL, _ALL), valid, shift))
    return _in_panels(entries, side, valid, panel, shift)


def _in_panels(
    entries: Entries, side: int, valid: Tensor | None, width: int, shift: Tensor | None
) -> Factor:
    """Block = U^H U, a panel of rows at a time, so that nearly all of the work is products.

    Only half of the block is ever made. Corners on the diagonal are kept as inverses, whose zeros
    keep unused slots apart from the rest.
    """
    spans = [slice(first, first + width) for first in range(0, side, width)]
    upper, inverses, pivots = None, [], []
    write: Any = Tensor.baddbmm_ if width >= _LEAST_IN_PLACE else _through_a_copy
    for own in spans:
        panel = entries(own, slice(own.start, None))
        height, diagonal = panel.shape[1], panel.diagonal(dim1=1, dim2=2).clone()
        used = diagonal != 0 if valid is None else (diagonal != 0) & valid[:, own]
        if upper is None:
            upper = panel.new_empty(len(panel), spans[-1].start, side)
        else:
            above = upper[:, : own.start]
            panel.baddbmm_(above[:, :, own].mH, above[:, :, own.start :], alpha=-1)
        corner = masked(panel[:, :, :height], used, shift)
        corner.diagonal(dim1=1, dim2=2).masked_fill_(~used, 1)
        lower, pivot = _cholesky(corner, torch.where(used, diagonal, 1))
        kept = torch.diag_embed(used.to(corner.dtype))
        inverse = torch.linalg.solve_triangular(lower, kept, upper=False)
        if own is not spans[-1]:
            write(upper[:, own, own.stop :], inverse, panel[:, :, height:], beta=0)
        inverses.append(inverse)
        pivots.append(pivot)
    assert upper is not None
    beside = [upper[:, own, own.stop :] for own in spans[:-1]]

    def solve(b: Tensor) -> Tensor:
        x, halves = b.clone(), []
        for number, own in enumerate(spans):
            halves.append(x[:, :, own].bmm(inverses[number].mH))
            if number < len(beside):
                write(x[:, :, own.stop :], halves[number], beside[number], alpha=-1)
        for number, own in reversed(list(enumerate(spans))):
            if number < len(beside):
                halves[number].baddbmm_(x[:, :, own.stop :], beside[number].mH, alpha=-1)
            write(x[:, :, own], halves[number], inverses[number], beta=0)
        return x

    return Factor(solve, torch.stack(pivots).amin(0))


def _through_a_copy(part: Tensor, a: Tensor, b: Tensor, beta: int = 1, alpha: int = 1) -> Tensor:
    """As `baddbmm_`, which on part of a tensor makes a CPU take one small product at a time."""
    return part.add_(a.bmm(b), alpha=alpha) if beta else part.copy_(a.bmm(b))


def _cholesky(block: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    # Lower, since one of CUDA's two batched routines has no other, and copies twice for it.
    lower, failed = torch.linalg.cholesky_ex(block)
    pivot = (lower.diagonal(dim1=1, dim2=2).real.square() / diagonal.real).amin(1)
    return lower, pivot.masked_fill_(failed != 0, 0)


def masked(block: Tensor, valid: Tensor | None, shift: Tensor | None = None) -> Tensor:
    if shift is not None:
        block.diagonal(dim1=1, dim2=2).add_(shift)
    # Problems with a non-finite matrix never get here, so a product is a safe mask.
    return block if valid is None else block.mul_(valid[:, :, None]).mul_(valid[:, None, :])
