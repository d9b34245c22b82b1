"""Fills gaps by interpolation, for samplings whose measurements are themselves samples."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import norm, seeded_probes
from ...linalg.system import System
from ...operators.imaging import MAX_CHANNELS
from ..problems import Problems
from .prior import PerFrame, Prior
from .shrinkage import BasisPrior

_SMOOTHING_SWEEPS = 8  # Each level of the pyramid gets this many.
# A prior is kept for this many samples past the data. Its weight then halves with every so many.
_FADE_LENGTH = 2
_DIAGONAL_TOLERANCE = 1e-5


class SampleGrid(NamedTuple):
    """The grid of a signal's samples. `rows` is a (B, m) mask of the measurements to use."""

    sides: tuple[int, ...]
    dims: list[int]  # of a (B, *sides) tensor, without those of colours or frames

    @classmethod
    def detect(cls, problems: Problems, prior: Prior) -> "SampleGrid | None":
        """Return None unless each measurement is a multiple of one sample."""
        A = problems.operator
        m, n = A.shape
        # That is so exactly if A^H diag(w) A is diagonal for any w.
        v = seeded_probes((1, n), problems.y, seed=0)
        w = seeded_probes((1, m), problems.y, seed=1)
        if_diagonal = v * A._adjoint(w * A._forward(torch.ones_like(v)))
        error = norm(A._adjoint(w * A._forward(v)) - if_diagonal)
        if not (error < _DIAGONAL_TOLERANCE * norm(if_diagonal)).all():
            return None
        sides = getattr(A, "_sides", prior.sides) if len(prior.sides) == 1 else prior.sides
        frame_axes = len(sides) - len(prior.inner.sides) if isinstance(prior, PerFrame) else 0
        axes = range(frame_axes, len(sides))
        return cls(sides, [axis + 1 for axis in axes if sides[axis] > MAX_CHANNELS])

    @property
    def wavelets(self) -> Prior:
        return BasisPrior.wavelets(self.sides).non_periodic()

    def roughness(self, x: Tensor) -> Tensor:
        """Return the (B, 1) sum of squared differences between neighbours, per sample."""
        total = 0 * x.real[:, :1]
        for dim in self.dims:
            differences = x.unflatten(1, self.sides).diff(dim=dim).flatten(1)
            total = total + norm(differences, keepdim=True).square()
        return total / x.shape[1]

    def extend_edges(self, system: System, x: Tensor, rows: Tensor) -> Tensor:
        """Fade `x` into a copy of the last measured row or column, since a prior knows no more."""
        known = (_sample_gains(system, rows) != 0).unflatten(1, self.sides)
        x = x.unflatten(1, self.sides)
        for dim in self.dims:
            side = x.shape[dim]
            has_data = known.movedim(dim, 1).reshape(len(x), side, -1).any(2).int()
            first = has_data.argmax(1, keepdim=True)
            last = side - 1 - has_data.flip(1).argmax(1, keepdim=True)
            positions = torch.arange(side, device=x.device)
            nearest = positions.clamp(first, last)
            excess = ((positions - nearest).abs() - _FADE_LENGTH).clamp_min(0)
            edge_weight = 1 - 0.5 ** (excess / _FADE_LENGTH)
            shape = [len(x), *(side if other == dim else 1 for other in range(1, x.ndim))]
            edge = x.gather(dim, nearest.view(shape).expand_as(x))
            x = torch.lerp(x, edge, edge_weight.view(shape).to(x.dtype))
        return x.flatten(1)

    def holes(self, system: System, rows: Tensor) -> Tensor | None:
        """Return a (B, n) mask of the gaps at least 5 samples wide and their rims, or None."""

        def dilate(mask: Tensor) -> Tensor:
            return _blur(_blur(mask.float(), self.dims), self.dims) > 0

        known = (_sample_gains(system, rows) != 0).unflatten(1, self.sides)
        holes = dilate(dilate(~dilate(known))).flatten(1)
        return holes if holes.any() else None

    def fill(self, system: System, rows: Tensor) -> Tensor:
        """Return (B, n) signals that are smooth between the measured samples and flat past them."""
        gains = _sample_gains(system, rows)
        values = torch.where(gains != 0, system.correlate(system.y * rows) / gains, 0)
        known = (gains != 0).to(gains.real.dtype)
        mean = values.sum(1, keepdim=True) / known.sum(1, keepdim=True).clamp_min(1)
        values = (values - mean).unflatten(1, self.sides)
        known = known.unflatten(1, self.sides)
        # Only the samples beside a gap fill it, so that an edge behind them cannot leak in.
        rim = known * (_blur(1 - known, self.dims) > 0)
        x = _interpolate(values * rim, rim, self.dims)
        # Isolated samples would stand out as spikes. So blur them, and interpolate what that lost.
        for _ in range(_SMOOTHING_SWEEPS):
            x = _blur(x, self.dims)
        x = x + _interpolate((values - x) * rim, rim, self.dims)
        return torch.where(known > 0, values, x).flatten(1) + mean


def _sample_gains(system: System, rows: Tensor) -> Tensor:
    """Return the diagonal of A^H A, which is 0 for a sample that `rows` do not measure."""
    return system.correlate(system.apply(torch.ones_like(system.correlation)) * rows)


def _interpolate(sums: Tensor, counts: Tensor, dims: list[int]) -> Tensor:
    """Fill the empty cells of a grid, given the sum and the count of the samples in each cell.

    It fills a grid of half the sides first, and smooths that answer while the known cells are held.
    """
    means = sums / counts.clamp_min(1)
    dims = [dim for dim in dims if sums.shape[dim] > 1]
    if not dims:
        return means
    x = _interpolate(_sum_pairs(sums, dims), _sum_pairs(counts, dims), dims)
    for dim in dims:
        x = x.repeat_interleave(2, dim).narrow(dim, 0, sums.shape[dim])
    for _ in range(_SMOOTHING_SWEEPS):
        x = torch.where(counts > 0, means, _blur(x, dims))
    return x


def _sum_pairs(x: Tensor, dims: list[int]) -> Tensor:
    for dim in dims:
        padding = [0, 0] * (x.ndim - 1 - dim) + [0, x.shape[dim] % 2]
        x = F.pad(x, padding).unflatten(dim, (-1, 2)).sum(dim + 1)
    return x


def _blur(x: Tensor, dims: list[int]) -> Tensor:
    """Convolve with [1, 2, 1] / 4 along each of `dims`, repeating the edges."""
    for dim in dims:
        side = x.shape[dim]
        padded = torch.cat([x.narrow(dim, 0, 1), x, x.narrow(dim, side - 1, 1)], dim)
        x = (padded.narrow(dim, 0, side) + padded.narrow(dim, 2, side)).add_(x, alpha=2).div_(4)
    return x
