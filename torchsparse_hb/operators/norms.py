"""Column norms, which let a solver work as if every column had length one."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from ..core.tensors import (
    BLOCK_ELEMENTS,
    ROUNDING_ULPS,
    binary_scale,
    safe_sqrt,
    seeded_normal,
    squared_magnitude,
)

Map = Callable[[Tensor], Tensor]

EXACT_UP_TO = 2048  # products, which cost about as much as a solve
_PROBES = 64  # they give each norm to about a tenth


def matrix_column_norms(matrices: Tensor) -> Tensor:
    """Column norms of (T, m, n) matrices, also where squares overflow or underflow."""
    count, _, n = matrices.shape
    blocks = matrices.split(max(1, BLOCK_ELEMENTS // (count * n)), dim=1)
    squares = sum(map(_squares, blocks[1:]), _squares(blocks[0]))
    limits = torch.finfo(squares.dtype)
    if ((squares > limits.tiny**0.5) & (squares < limits.max)).all():
        return squares.sqrt()
    scale = torch.stack([block.detach().abs().amax(1) for block in blocks], 1)
    scale = binary_scale(scale, dim=1)
    squares = torch.stack([_squares(block / scale) for block in blocks]).sum(0)
    return safe_sqrt(squares) * scale[:, 0]


def _squares(block: Tensor) -> Tensor:
    return squared_magnitude(block).sum(1)


def identity_rows(length: int, image_length: int, like: Tensor) -> Iterator[Tensor]:
    """The rows of the identity, in blocks whose images under an operator stay small."""
    rows = max(1, BLOCK_ELEMENTS // max(length, image_length))
    for places in torch.arange(length, device=like.device)[:, None].split(min(rows, _PROBES)):
        yield like.new_zeros(len(places), length).scatter_(1, places, 1)


def exact_column_norms(forward: Map, adjoint: Map, shape: tuple[int, int], like: Tensor) -> Tensor:
    """From min(m, n) products."""
    m, n = shape
    if m <= n:
        return _norms_of_rows(map(adjoint, identity_rows(m, n, like)), like.real.new_zeros(n))
    columns = map(forward, identity_rows(n, m, like))
    return without_rounding(torch.cat([matrix_column_norms(block.T[None])[0] for block in columns]))


def probe_column_norms(forward: Map, adjoint: Map, shape: tuple[int, int], like: Tensor) -> Tensor:
    """Column norms from products alone: exact for a small operator, else estimated."""
    m, n = shape
    if min(m, n) <= EXACT_UP_TO:
        return exact_column_norms(forward, adjoint, shape, like)
    half = _PROBES // 2
    rows = max(1, min(half, BLOCK_ELEMENTS // max(m, n)))

    # E |a_j . z|^2 = |a_j|^2 for random signs z. Two independent halves show the sampling error.
    def estimate(start: int) -> Tensor:
        seeds = range(start, start + half, rows)
        signs = (_signs((min(rows, seeds.stop - seed), m), like, seed) for seed in seeds)
        return _norms_of_rows(map(adjoint, signs), like.real.new_zeros(n)) / half**0.5

    return _shrink_to_common_value(estimate(0), estimate(half))


def _norms_of_rows(blocks: Iterable[Tensor], total: Tensor) -> Tensor:
    """The column norms of the matrix that has these blocks of rows."""
    for block in blocks:
        total = _hypot(total, matrix_column_norms(block[None])[0])
    return without_rounding(total)


def without_rounding(norms: Tensor) -> Tensor:
    """A frequency that is never sampled comes out of a transform as rounding, not as zero."""
    largest = norms.amax(-1, keepdim=True)
    return norms.masked_fill(norms < ROUNDING_ULPS * torch.finfo(norms.dtype).eps * largest, 0)


def _hypot(first: Tensor, second: Tensor) -> Tensor:
    """Unlike torch's, it has a finite gradient at zero."""
    return matrix_column_norms(torch.stack([first, second])[None])[0]


def _signs(shape: tuple[int, int], like: Tensor, seed: int) -> Tensor:
    return seeded_normal(shape, like.real, seed).sign().to(like.dtype)


def _shrink_to_common_value(first: Tensor, second: Tensor) -> Tensor:
    """Pool two estimates, keeping only as much of their spread as sampling does not explain."""
    pooled = _hypot(first, second) / 2**0.5
    seen = (first > 0) & (second > 0)
    logs = pooled[seen].log()
    if len(logs) < 2:
        return pooled
    sampling = ((first[seen] / second[seen]).log() / 2).square().mean()
    trust = (1 - sampling / logs.var()).nan_to_num(0).clamp(0, 1)
    shrunk = (trust * (logs - logs.mean())).exp()
    # The mean square is unbiased, so shrinking must leave it alone.
    level = (logs - logs.mean()).exp().square().mean() / shrunk.square().mean()
    return pooled.masked_scatter(seen, shrunk * level.sqrt() * logs.mean().exp())
