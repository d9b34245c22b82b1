"""Column norms, which let a solver work as if every column had length one."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.tensors import binary_scale, seeded_normal, squared_magnitude

EXACT_UP_TO = 2048
_PROBES = 64
_BLOCK_ELEMENTS = 2**19


def matrix_column_norms(matrices: Tensor) -> Tensor:
    """Column norms of (T, m, n) matrices, also where squares overflow or underflow."""
    count, _, n = matrices.shape
    blocks = matrices.split(max(1, _BLOCK_ELEMENTS // (count * n)), dim=1)
    squares = sum(map(_squares, blocks[1:]), _squares(blocks[0]))
    limits = torch.finfo(squares.dtype)
    if ((squares > limits.tiny**0.5) & (squares < limits.max)).all():
        return squares.sqrt()
    scale = torch.stack([block.detach().abs().amax(1) for block in blocks], 1)
    scale = binary_scale(scale, dim=1)
    squares = torch.stack([_squares(block / scale) for block in blocks]).sum(0)
    # The inner `where` keeps the gradient of a zero column finite.
    return torch.where(squares == 0, 0, torch.where(squares == 0, 1, squares).sqrt()) * scale[:, 0]


def _squares(block: Tensor) -> Tensor:
    return squared_magnitude(block).sum(1)


def probe_column_norms(
    forward: Callable[[Tensor], Tensor],
    adjoint: Callable[[Tensor], Tensor],
    shape: tuple[int, int],
    like: Tensor,
) -> Tensor:
    """Column norms from products alone: exact for a small operator, else estimated."""
    m, n = shape
    rows = max(1, min(_PROBES // 2, _BLOCK_ELEMENTS // max(m, n)))

    def norms(blocks: range, probe: Callable[[int, int], Tensor]) -> Tensor:
        total = like.real.new_zeros(n)
        for first in blocks:
            block = adjoint(probe(first, min(rows, blocks.stop - first)))
            total = torch.hypot(total, matrix_column_norms(block[None])[0])
        return total

    def units(first: int, count: int, length: int = m) -> Tensor:
        places = torch.arange(first, first + count, device=like.device)[:, None]
        return like.new_zeros(count, length).scatter_(1, places, 1)

    if m <= EXACT_UP_TO:
        return norms(range(0, m, rows), units)
    if n <= EXACT_UP_TO:
        columns = (forward(units(j, min(rows, n - j), n)) for j in range(0, n, rows))
        return torch.cat([matrix_column_norms(block.T[None])[0] for block in columns])

    # E |a_j . z|^2 = |a_j|^2 for random signs z. Two independent halves show the sampling error.
    half = _PROBES // 2
    first, second = (
        norms(range(start, start + half, rows), lambda s, c: _signs((c, m), like, s)) / half**0.5
        for start in (0, half)
    )
    return _shrink_to_common_value(first, second)


def _signs(shape: tuple[int, int], like: Tensor, seed: int) -> Tensor:
    return seeded_normal(shape, like.real, seed).sign().to(like.dtype)


def _shrink_to_common_value(first: Tensor, second: Tensor) -> Tensor:
    """Pool two estimates, keeping only as much of their spread as sampling does not explain."""
    pooled = torch.hypot(first, second) / 2**0.5
    seen = (first > 0) & (second > 0)
    logs = pooled[seen].log()
    if len(logs) < 2:
        return pooled
    sampling = (first[seen] / second[seen]).log().square().mean() / 4
    trust = (1 - sampling / logs.var()).nan_to_num(0).clamp(0, 1)
    shrunk = (trust * (logs - logs.mean())).exp()
    # The mean square is unbiased, so shrinking must leave it alone.
    level = (logs - logs.mean()).exp().square().mean() / shrunk.square().mean()
    return pooled.masked_scatter(seen, shrunk * level.sqrt() * logs.mean().exp())
