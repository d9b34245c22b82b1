"""Filling gaps from the samples around them, where the measurements are themselves samples."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import norm, seeded_probes
from ...linalg.system import System
from ...operators.imaging import MOST_CHANNELS
from ..problems import Problems
from .prior import EachFrame, Prior
from .shrinkage import Shrinker

_SWEEPS = 8  # on each grid
_TRUSTED = 2  # samples past the data; a prior's share then halves with every so many
_ROUNDING = 1e-5


class Grid(NamedTuple):
    sides: tuple[int, ...]
    axes: list[int]  # along which neighbours are alike: not those of colours or frames

    @classmethod
    def of(cls, problems: Problems, prior: Prior) -> "Grid | None":
        """None unless each measurement is a multiple of one sample."""
        A, (m, n) = problems.operator, problems.operator.shape
        v, w = (seeded_probes((1, side), problems.y, seed) for seed, side in enumerate((n, m)))
        expected = v * A._adjoint(w * A._forward(torch.ones_like(v)))
        error = norm(A._adjoint(w * A._forward(v)) - expected)
        if not (error < _ROUNDING * norm(expected)).all():
            return None
        sides = getattr(A, "_sides", prior.sides) if len(prior.sides) == 1 else prior.sides
        first = len(sides) - len(prior.inner.sides) if isinstance(prior, EachFrame) else 0
        return cls(sides, [a for a in range(first, len(sides)) if sides[a] > MOST_CHANNELS])

    @property
    def wavelets(self) -> Prior:
        return Shrinker.for_shape(self.sides).with_edges()

    def roughness(self, x: Tensor) -> Tensor:
        """(B, 1): the squared steps between neighbours, for each sample."""
        steps = (x.unflatten(1, self.sides).diff(dim=axis + 1).flatten(1) for axis in self.axes)
        return sum((norm(each, True).square() for each in steps), 0 * x.real[:, :1]) / x.shape[1]

    def level_past_data(self, system: System, x: Tensor, rows: Tensor) -> Tensor:
        """Far beyond the last measured row or column, a prior knows no more than that one does."""
        known = (_gains(system, rows) != 0).unflatten(1, self.sides)
        x = x.unflatten(1, self.sides)
        for axis in (axis + 1 for axis in self.axes):
            is_seen = known.movedim(axis, 1).reshape(len(x), x.shape[axis], -1).any(2).int()
            places = torch.arange(side := x.shape[axis], device=x.device)
            first, last = is_seen.argmax(1, True), side - 1 - is_seen.flip(1).argmax(1, True)
            nearest = places.clamp(first, last)
            shape = [len(x), *(side if own == axis else 1 for own in range(1, x.ndim))]
            share = 1 - 0.5 ** (((places - nearest).abs() - _TRUSTED).clamp_min(0) / _TRUSTED)
            edge = x.gather(axis, nearest.view(shape).expand_as(x))
            x = torch.lerp(x, edge, share.view(shape).to(x.dtype))
        return x.flatten(1)

    def filled(self, system: System, rows: Tensor) -> Tensor:
        """(B, n): smooth between the samples that `rows` measure, and level past them."""
        gains = _gains(system, rows)
        values = torch.where(gains != 0, system.correlate(system.y * rows) / gains, 0)
        weights = (gains != 0).to(gains.real.dtype)
        mean = values.sum(1, keepdim=True) / weights.sum(1, keepdim=True).clamp_min(1)
        values, weights = (t.unflatten(1, self.sides) for t in (values - mean, weights))
        axes = [axis + 1 for axis in self.axes]
        # Far-apart samples would stand out as spikes, so what a blur takes off them is spread too.
        x = _on_grid(values * weights, weights, axes)
        for axis in axes * _SWEEPS:
            x = _blurred(x, axis)
        return (x + _on_grid((values - x) * weights, weights, axes)).flatten(1) + mean


def _gains(system: System, rows: Tensor) -> Tensor:
    return system.correlate(system.apply(torch.ones_like(system.correlation)) * rows)


def _on_grid(sums: Tensor, weights: Tensor, axes: list[int]) -> Tensor:
    """From the same on a grid of half the sides."""
    means = sums / weights.clamp_min(1)
    if not (axes := [axis for axis in axes if sums.shape[axis] > 1]):
        return means
    coarse = sums, weights
    for axis in axes:
        coarse = _halved(coarse[0], axis), _halved(coarse[1], axis)
    x = _on_grid(*coarse, axes)
    for axis in axes:
        x = x.repeat_interleave(2, axis).narrow(axis, 0, sums.shape[axis])
    for _ in range(_SWEEPS):
        for axis in axes:
            x = _blurred(x, axis)
        x = torch.where(weights > 0, means, x)
    return x


def _halved(table: Tensor, axis: int) -> Tensor:
    padding = [0, 0] * (table.ndim - 1 - axis) + [0, table.shape[axis] % 2]
    return F.pad(table, padding).unflatten(axis, (-1, 2)).sum(axis + 1)


def _blurred(x: Tensor, axis: int) -> Tensor:
    side = x.shape[axis]
    padded = torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, side - 1, 1)], axis)
    return (padded.narrow(axis, 0, side) + padded.narrow(axis, 2, side)).add_(x, alpha=2).div_(4)
