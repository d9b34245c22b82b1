"""Some rows of an operator, each with a scale, which may differ from problem to problem."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import (
    BLOCK_ELEMENTS,
    ROUNDING_ULPS,
    binary_scale,
    safe_sqrt,
    squared_magnitude,
    stored_as,
)
from .base import Operator
from .compose import ExactNorms
from .norms import EXACT_UP_TO, identity_rows, probe_column_norms, without_rounding
from .stored import LONGEST_SUM, Dense, SparseMatrix


class ScaledRows(Operator):
    """Row i is `scales[i]` times row `places[i]` of the base. Padding has the scale 0.

    With several `channels`, x holds a signal for each, and `places` counts on through their images.
    """

    def __init__(self, base: Operator, places: Tensor, scales: Tensor, channels: int = 1) -> None:
        shape = (places.shape[-1], channels * base.shape[1])
        super().__init__(shape, base.dtype, is_complex=base.is_complex, device=scales.device)
        self.base, self.places, self.scales, self.channels = base, places, scales, channels
        self._eps = torch.finfo(scales.dtype).eps  # of the caller's data

    def on(self, base: Operator, like: Tensor) -> "ScaledRows":
        """The same rows of another form of the base, stored as `like` is."""
        places, scales = self.places.to(like.device), stored_as(like.real, self.scales)
        twin = type(self)(base, places, scales, self.channels)
        twin._eps = self._eps
        return twin

    def _forward(self, x: Tensor) -> Tensor:
        return measured(_joined(self.base._forward(self._by_channel(x))), self.places, self.scales)

    def _adjoint(self, y: Tensor) -> Tensor:
        return _joined(self.base._adjoint(self._in_place(y, self.scales)))

    def _by_channel(self, vectors: Tensor) -> Tensor:
        return vectors.unflatten(-1, (self.channels, -1)).movedim(-2, 0)

    def _in_place(self, values: Tensor, scales: Tensor) -> Tensor:
        """(channels, ..., rows of the base)."""
        length = self.channels * self.base.shape[0]
        return self._by_channel(returned(values, self.places, scales, length))

    @property
    def _has_exact_norms(self) -> bool:
        is_stored = isinstance(self.base, Dense | SparseMatrix | ExactNorms)
        return is_stored or min(self.base.shape) <= EXACT_UP_TO

    def _column_norms(self, like: Tensor) -> Tensor:
        if not self._has_exact_norms:
            return self._probed_norms(like)
        # In double precision, a column keeps its norm however little of it was measured.
        precision = torch.float64 if like.is_cpu else like.real.dtype
        level = binary_scale(self.scales)
        roots = (self.scales / level).to(precision)
        weights = self._in_place(roots, roots)
        sizes = binary_scale(self.base._norms(like).detach()[..., None])[..., 0]
        squares = self._squares(weights, sizes.to(precision), like)
        norms = _joined(safe_sqrt(squares) * sizes * level).to(like.real.dtype)
        if not isinstance(self.base, Dense | SparseMatrix):
            return without_rounding(norms)
        whole = self.base._norms(like).tile(self.channels) * self.scales.amax(-1, keepdim=True)
        return norms.masked_fill(is_unseen(norms, whole, self._eps), 0)

    def _squares(self, weights: Tensor, sizes: Tensor, like: Tensor) -> Tensor:
        """The weighted sums of squares of the base's columns, each divided by its size."""
        base, (m, n) = self.base, self.base.shape
        if isinstance(base, SparseMatrix):
            return base._squared(sizes)._adjoint(weights)

        def summed(own: Tensor, block: Tensor, scale: Tensor) -> Tensor:
            squares = squared_magnitude(block / scale[..., None, :])
            return torch.einsum("...mn,...m->...n", squares, own)

        if not isinstance(base, Dense) and m > n:
            blocks = [base._forward(picks).T for picks in identity_rows(n, m, like)]
            scales = sizes.split(blocks[0].shape[1])
            return torch.cat(list(map(summed, [weights] * len(blocks), blocks, scales)), -1)
        total, first = weights.new_zeros(()), 0
        for block in _blocks_of_rows(base, like):
            total = total + summed(weights[..., first : first + block.shape[-2]], block, sizes)
            first += block.shape[-2]
        return total

    def _probed_norms(self, like: Tensor) -> Tensor:
        norms = []
        for places, scales in zip(
            *(t.reshape(-1, self.shape[0]) for t in (self.places, self.scales)), strict=True
        ):
            own = ScaledRows(self.base, places[scales > 0], scales[scales > 0], self.channels)
            norms.append(probe_column_norms(own._forward, own._adjoint, own.shape, like))
        return torch.stack(norms).view(*self.places.shape[:-1], -1)


class WeightedRows(ScaledRows):
    """`places` and `scales` have the shape of the batch, so each problem has its own operator."""


def scaled_copy(base: Dense, places: Tensor, scales: Tensor, like: Tensor) -> Dense:
    """`ScaledRows` of a matrix, written out."""
    kept = base._distinct(like)[..., places, :] * scales[:, None]
    norms, whole = Dense(kept.detach())._norms(like), base._norms(like) * scales.max()
    unseen = is_unseen(norms, whole, torch.finfo(like.dtype).eps)
    return Dense(kept.masked_fill(unseen[..., None, :], 0) if unseen.any() else kept)


def measured(images: Tensor, places: Tensor, scales: Tensor) -> Tensor:
    """The scaled entries of `images` at `places`. Leading dimensions broadcast."""
    batch = np.broadcast_shapes(images.shape[:-1], places.shape[:-1])
    return images.expand(*batch, -1).gather(-1, places.expand(*batch, -1)) * scales


def returned(values: Tensor, places: Tensor, scales: Tensor, length: int) -> Tensor:
    """The adjoint of `measured`, with zeros where nothing was."""
    values = values * scales
    zeros = values.new_zeros(*values.shape[:-1], length)
    return zeros.scatter_add(-1, places.expand_as(values), values)


def is_unseen(norms: Tensor, whole: Tensor, eps: float) -> Tensor:
    """Whether all that was measured of a column is rounding, as where a cosine crosses zero.

    It must be so beside the `whole` column and beside the others, or it may only have small units.
    """
    return norms <= ROUNDING_ULPS * eps * whole.minimum(norms.amax(-1, keepdim=True))


def _joined(channels_first: Tensor) -> Tensor:
    return channels_first.movedim(0, -2).flatten(-2)


def _blocks_of_rows(base: Operator, like: Tensor) -> Iterator[Tensor]:
    if isinstance(base, Dense):
        matrices = base._distinct(like)
        size = BLOCK_ELEMENTS * base.shape[0] // matrices.numel()
        return iter(matrices.split(min(max(size, 1), LONGEST_SUM), -2))
    return map(base._adjoint, identity_rows(*base.shape, like))
