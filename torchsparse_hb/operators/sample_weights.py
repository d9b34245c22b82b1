"""Operators that select and scale the rows of another, to apply sample weights."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import (
    BLOCK_ELEMENTS,
    ROUNDING_ULPS,
    cast_like,
    power_of_two_scale,
    safe_sqrt,
    squared_magnitude,
)
from .base import Operator
from .compose import ExactNorms
from .norms import MAX_EXACT_NORM_PRODUCTS, identity_rows, probe_column_norms, zero_negligible_norms
from .stored import LONGEST_SUM, Dense, SparseMatrix


class ScaledRows(Operator):
    """The operator whose row i is `scales[i]` times row `places[i]` of `base`.

    A row with the scale 0 is padding. With several `channels`, x holds one signal after another.
    The base is applied to each, and `places` indexes the concatenation of the outputs.
    """

    def __init__(self, base: Operator, places: Tensor, scales: Tensor, channels: int = 1) -> None:
        shape = (places.shape[-1], channels * base.shape[1])
        super().__init__(shape, base.dtype, is_complex=base.is_complex, device=scales.device)
        self.base = base
        self.places = places
        self.scales = scales
        self.channels = channels
        self._eps = torch.finfo(scales.dtype).eps  # the precision of the caller's data

    def on(self, base: Operator, like: Tensor) -> "ScaledRows":
        """Return the same rows of another `base`, in the precision and on the device of `like`."""
        places = self.places.to(like.device)
        result = type(self)(base, places, cast_like(like.real, self.scales), self.channels)
        result._eps = self._eps
        return result

    def _forward(self, x: Tensor) -> Tensor:
        all_rows = _join_channels(self.base._forward(self._split_channels(x)))
        return gather_scaled(all_rows, self.places, self.scales)

    def _adjoint(self, y: Tensor) -> Tensor:
        return _join_channels(self.base._adjoint(self._scatter_to_base_rows(y, self.scales)))

    def _split_channels(self, vectors: Tensor) -> Tensor:
        """Turn (..., channels * d) into (channels, ..., d)."""
        return vectors.unflatten(-1, (self.channels, -1)).movedim(-2, 0)

    def _scatter_to_base_rows(self, values: Tensor, scales: Tensor) -> Tensor:
        """Put `values * scales` at `places`, in zeros of shape (channels, ..., base rows)."""
        length = self.channels * self.base.shape[0]
        return self._split_channels(scatter_scaled(values, self.places, scales, length))

    @property
    def _has_exact_norms(self) -> bool:
        is_exact_at_any_size = isinstance(self.base, Dense | SparseMatrix | ExactNorms)
        return is_exact_at_any_size or min(self.base.shape) <= MAX_EXACT_NORM_PRODUCTS

    def _column_norms(self, like: Tensor) -> Tensor:
        """Return sqrt(sum_i scales[i]^2 |base[places[i], j]|^2) for each column j."""
        if not self._has_exact_norms:
            return self._probed_norms(like)
        # In double precision, a column keeps its norm however little of it was measured.
        dtype = torch.float64 if like.is_cpu else like.real.dtype
        # Rows and columns are divided by powers of two, so that the squares stay in range.
        row_scale = power_of_two_scale(self.scales)
        relative_scales = (self.scales / row_scale).to(dtype)
        weights = self._scatter_to_base_rows(relative_scales, relative_scales)
        column_scales = power_of_two_scale(self.base._norms(like).detach()[..., None])[..., 0]
        squares = _weighted_squared_norms(self.base, weights, column_scales.to(dtype), like)
        norms = _join_channels(safe_sqrt(squares) * column_scales * row_scale).to(like.real.dtype)
        if not isinstance(self.base, Dense | SparseMatrix):
            return zero_negligible_norms(norms)
        full_norms = self.base._norms(like).tile(self.channels) * self.scales.amax(-1, keepdim=True)
        return norms.masked_fill(is_negligible_column(norms, full_norms, self._eps), 0)

    def _probed_norms(self, like: Tensor) -> Tensor:
        """Find the column norms by products, for one problem's rows at a time."""
        all_places = self.places.reshape(-1, self.shape[0])
        all_scales = self.scales.reshape(-1, self.shape[0])
        norms = []
        for places, scales in zip(all_places, all_scales, strict=True):
            rows = ScaledRows(self.base, places[scales > 0], scales[scales > 0], self.channels)
            norms.append(probe_column_norms(rows._forward, rows._adjoint, rows.shape, like))
        return torch.stack(norms).view(*self.places.shape[:-1], -1)


class WeightedRows(ScaledRows):
    """`ScaledRows` whose `places` and `scales` have batch dimensions, and so differ by problem."""


def dense_scaled_rows(base: Dense, places: Tensor, scales: Tensor, like: Tensor) -> Dense:
    """Return `ScaledRows(base, places, scales)` as a stored matrix."""
    rows = base._distinct(like)[..., places, :] * scales[:, None]
    norms = Dense(rows.detach())._norms(like)
    full_norms = base._norms(like) * scales.max()
    unseen = is_negligible_column(norms, full_norms, torch.finfo(like.dtype).eps)
    if unseen.any():
        rows = rows.masked_fill(unseen[..., None, :], 0)
    return Dense(rows)


def gather_scaled(vectors: Tensor, places: Tensor, scales: Tensor) -> Tensor:
    """Gather the entries of `vectors` at `places`, and scale them. Batch dimensions broadcast."""
    batch = np.broadcast_shapes(vectors.shape[:-1], places.shape[:-1])
    return vectors.expand(*batch, -1).gather(-1, places.expand(*batch, -1)) * scales


def scatter_scaled(values: Tensor, places: Tensor, scales: Tensor, length: int) -> Tensor:
    """Scale `values`, and scatter them to `places` in zeros. This is the adjoint of `measured`."""
    values = values * scales
    zeros = values.new_zeros(*values.shape[:-1], length)
    return zeros.scatter_add(-1, places.expand_as(values), values)


def is_negligible_column(norms: Tensor, full_norms: Tensor, eps: float) -> Tensor:
    """Mark the columns whose selected rows hold only rounding error, as at the zeros of a cosine.

    Such a norm is negligible beside the largest of `norms`. It must also be negligible beside the
    column's norm over all rows, in `full_norms`, or the column may just be in small units.
    """
    return norms <= ROUNDING_ULPS * eps * full_norms.minimum(norms.amax(-1, keepdim=True))


def _join_channels(vectors: Tensor) -> Tensor:
    """Turn (channels, ..., d) into (..., channels * d)."""
    return vectors.movedim(0, -2).flatten(-2)


def _weighted_squared_norms(A: Operator, weights: Tensor, scales: Tensor, like: Tensor) -> Tensor:
    """Return sum_i weights[i] |A[i, j] / scales[j]|^2 for each column j, a block of A at a time."""
    if isinstance(A, SparseMatrix):
        return A._squared(scales)._adjoint(weights)

    def sum_block(block: Tensor, block_weights: Tensor, block_scales: Tensor) -> Tensor:
        squares = squared_magnitude(block / block_scales[..., None, :])
        return torch.einsum("...mn,...m->...n", squares, block_weights)

    m, n = A.shape
    if not isinstance(A, Dense) and m > n:  # its columns take fewer products than its rows
        column_blocks = [A._forward(unit_vectors).T for unit_vectors in identity_rows(n, m, like)]
        pairs = zip(column_blocks, scales.split(column_blocks[0].shape[1]), strict=True)
        return torch.cat([sum_block(block, weights, scale) for block, scale in pairs], -1)
    total = weights.new_zeros(())
    start = 0
    for block in _row_blocks(A, like):
        stop = start + block.shape[-2]
        total = total + sum_block(block, weights[..., start:stop], scales)
        start = stop
    return total


def _row_blocks(A: Operator, like: Tensor) -> Iterable[Tensor]:
    """Return the rows of A in blocks. Those of a matrix-free operator come conjugated."""
    if isinstance(A, Dense):
        matrices = A._distinct(like)
        block_rows = BLOCK_ELEMENTS * A.shape[0] // matrices.numel()
        return matrices.split(min(max(block_rows, 1), LONGEST_SUM), -2)
    return map(A._adjoint, identity_rows(*A.shape, like))
