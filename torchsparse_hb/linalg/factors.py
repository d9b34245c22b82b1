"""Cholesky factors of a batch of Hermitian matrices, made in one piece or by blocks."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import with_cholesky
from ..core.products import matmul
from .policy import Policy, is_accelerator

# A GPU solves a triangular system one column after another, so no larger one is sent to it.
GPU_BLOCK = 256
# A CPU factors the diagonal blocks of a batch one at a time, so it does best with small ones.
CPU_BLOCK = 16
_MANY_ON_A_CPU = 16  # for fewer matrices, starting the operations of each block counts too
_BLOCK_ROWS_HELD = 4  # beside the factor, while it is made
_ALL = slice(None)


class Submatrices(NamedTuple):
    """A square matrix for each problem, of which only the entries that are asked for are made."""

    entries: Callable[[slice, slice], Tensor]  # by rows and columns
    diagonal: Callable[[], Tensor]  # real
    valid: Tensor | None = None  # the rows and columns that are not padding


class Factor(NamedTuple):
    solve: Callable[[Tensor], Tensor]  # b -> b matrix^-1, for b of shape (B, L, side)
    pivot: Tensor  # the least, relative to its diagonal entry; at most rounding if it failed


def block_size(policy: Policy, like: Tensor, side: int) -> int | None:
    """The blocks in which to factor a matrix for each row of `like`, or None for one piece."""
    if "panels" in policy.avoided or with_cholesky(like.device, like.dtype) != like.device:
        return None
    if policy.accelerator:
        return GPU_BLOCK if side > GPU_BLOCK else None
    if side <= 2 * CPU_BLOCK or not policy.asks_to_save(len(like) * side**3 / 3):
        return None
    return CPU_BLOCK if len(like) >= _MANY_ON_A_CPU else 2 * CPU_BLOCK


def factor_numbers(side: int, block: int | None) -> int:
    """How many numbers one factorisation holds at its peak."""
    in_one_piece = 3 * side * side
    if block is None:
        return in_one_piece
    return side * side + _BLOCK_ROWS_HELD * block * side


def factor_of(matrices: Submatrices, block: int | None, shift: Tensor | None = None) -> Factor:
    """The factors of `matrices`, with `shift` (B, 1) added to their diagonals."""
    if block is None:
        return factor(masked(matrices.entries(_ALL, _ALL), matrices.valid, shift))
    return _factor_by_blocks(matrices, block, shift)


def factor(matrices: Tensor) -> Factor:
    """Rows of zeros, such as unused slots, get the value 0. It writes to `matrices`."""
    device, place = matrices.device, with_cholesky(matrices.device, matrices.dtype)
    matrices = matrices if place == device else matrices.to(place)
    diagonal = matrices.diagonal(dim1=1, dim2=2)
    diagonal.masked_fill_(diagonal.logical_not(), 1)
    # Lower, since one of CUDA's two batched routines has no other, and copies twice for it.
    lower, failed = torch.linalg.cholesky_ex(matrices.mT)
    pivot = _least_pivot(lower.diagonal(dim1=1, dim2=2), diagonal, failed)
    if place == device:
        return Factor(partial(_solve_triangles, lower), pivot)
    return Factor(lambda b: _solve_triangles(lower, b.to(place)).to(device), pivot.to(device))


def _solve_triangles(lower: Tensor, b: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, b.mT, upper=False)
    return torch.linalg.solve_triangular(lower.mH, half, upper=True).mT


def _factor_by_blocks(matrices: Submatrices, size: int, shift: Tensor | None) -> Factor:
    """U^H U, a block row of U at a time, so that nearly all of the work is matrix products.

    Only the upper half of each matrix is ever made, and none of it is masked. An unused slot gets
    a huge diagonal entry instead, which puts its effect on the others below rounding.
    """
    diagonal = matrices.diagonal()
    (count, side), on_gpu = diagonal.shape, is_accelerator(diagonal.device)
    used = diagonal > 0 if matrices.valid is None else (diagonal > 0) & matrices.valid
    huge = diagonal.amax(1, keepdim=True).add_(1) / torch.finfo(diagonal.dtype).eps ** 2
    added = huge * ~used if shift is None else torch.where(used, shift, huge)

    blocks = [slice(start, min(start + size, side)) for start in range(0, side, size)]
    inverses = []  # of the diagonal blocks of U
    failures = used.new_empty(len(blocks), count, dtype=torch.int32)
    for block, failed in zip(blocks, failures, strict=True):
        start, stop, width = block.start, block.stop, block.stop - block.start
        row = matrices.entries(block, slice(start, None))
        if start == 0:
            upper = row.new_empty(count, side, side)  # what lies below its diagonal is never read
            identity = torch.eye(size, dtype=row.dtype, device=row.device)
        else:
            row.baddbmm_(upper[:, :start, block].mH, upper[:, :start, start:], alpha=-1)
        corner, lower = row[:, :, :width], upper[:, block, block].mT
        corner.diagonal(dim1=1, dim2=2).add_(added[:, block])
        torch.linalg.cholesky_ex(corner.mT, out=(lower, failed))
        if stop == side and not on_gpu:
            break
        inverse = torch.linalg.solve_triangular(lower, identity[:width, :width], upper=False).mT
        if on_gpu:
            inverses.append(inverse)
        if stop < side:
            rest = row[:, :, width:]
            if on_gpu:
                upper[:, block, stop:].baddbmm_(inverse.mH, rest, beta=0)
            else:  # where a product into a slice would take one small matrix at a time
                upper[:, block, stop:] = matmul(inverse.mH, rest)

    def solve(b: Tensor) -> Tensor:
        if on_gpu:
            return _substitute_by_blocks(upper, blocks, inverses, b).mul_(used[:, None])
        return _solve_triangles(upper.mT, b).mul_(used[:, None])

    roots = upper.diagonal(dim1=1, dim2=2)
    return Factor(solve, _least_pivot(roots, diagonal + added, failures.sum(0)))


def _substitute_by_blocks(
    upper: Tensor, blocks: list[slice], inverses: list[Tensor], b: Tensor
) -> Tensor:
    """Solve z U = b and then x U^H = z, by products with the inverses of U's diagonal blocks."""
    x = b.clone(memory_format=torch.contiguous_format)
    z = torch.empty_like(x)
    for block, inverse in zip(blocks, inverses, strict=True):
        if block != blocks[0]:
            before = slice(block.start)
            x[:, :, block].baddbmm_(z[:, :, before], upper[:, before, block], alpha=-1)
        z[:, :, block].baddbmm_(x[:, :, block], inverse, beta=0)
    for block, inverse in zip(reversed(blocks), reversed(inverses), strict=True):
        if block != blocks[-1]:
            after = slice(block.stop, None)
            z[:, :, block].baddbmm_(x[:, :, after], upper[:, block, after].mH, alpha=-1)
        x[:, :, block].baddbmm_(z[:, :, block], inverse.mH, beta=0)
    return x


def _least_pivot(roots: Tensor, diagonal: Tensor, failed: Tensor) -> Tensor:
    """A failed factor holds junk, but its first pivot is 1, and `failed` is then at least that."""
    if roots.is_complex():
        roots, diagonal = roots.real, diagonal.real
    return (roots * roots / diagonal).amin(1).sub(failed)


def masked(matrices: Tensor, valid: Tensor | None, shift: Tensor | None = None) -> Tensor:
    if shift is not None:
        matrices.diagonal(dim1=1, dim2=2).add_(shift)
    if valid is None:
        return matrices
    # Problems with a non-finite matrix never get here, so a product is a safe mask.
    return matrices.mul_(valid[:, :, None]).mul_(valid[:, None, :])
