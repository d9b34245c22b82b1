"""Moving a signal toward its measurements, however ill-conditioned the sampling is."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm, seeded_probes
from ...linalg.system import System

_NEARLY_ORTHOGONAL = 0.01  # how far A A^H may turn a probe, for one step to serve
_FAINTEST = 0.05  # of the highest gain: a fainter sample is not sped up any further
_POWER_STEPS = 12  # they find the norm to about a tenth, and the heavy ball forgives a quarter
_HIGHEST_DEGREE = 12
_MOST_STEPS, _LEAST_GAIN = 10, 0.1  # of conjugate gradients; the gain is in the squared residual
_ENOUGH = 0.02


class Geometry(NamedTuple):
    """What the steps need to know of A. It is measured, so A^H may be off by any factor."""

    step: Tensor  # (B, 1): one over the largest eigenvalue of A A^H
    spread: Tensor  # (B, 1): that eigenvalue over a typical one
    is_orthogonal: Tensor  # (B, 1)
    balance: Tensor | None  # (B, n): speeds up the samples that A sees only faintly

    @classmethod
    def of(cls, system: System, rows: Tensor, gains: Tensor | None) -> "Geometry":
        # The same for a frame on its full grid as for that frame alone.
        probe = seeded_probes((rows.shape[1],), system.y.real)[rows.cumsum(1) - 1]
        probe = (probe * rows).to(system.y.dtype)
        balance = None
        if gains is not None:
            balance = ((gains / gains.max()).clamp_min(_FAINTEST) ** -2).expand(len(probe), -1)
        image = system.apply(_descent(system, probe, balance)) * rows
        step = first = along(image, probe)
        is_orthogonal = norm(probe - step * image, True) < _NEARLY_ORTHOGONAL * norm(probe, True)
        for _ in range(0 if is_orthogonal.all() else _POWER_STEPS):
            probe = image / norm(image, True).clamp_min(torch.finfo(image.dtype).tiny)
            image = system.apply(_descent(system, probe, balance)) * rows
            step = torch.where(is_orthogonal, first, along(image, probe))
        return cls(step, (first / step).abs().nan_to_num(1), is_orthogonal, balance)


def _descent(system: System, residual: Tensor, balance: Tensor | None) -> Tensor:
    direction = system.correlate(residual)
    return direction if balance is None else direction * balance


def along(direction: Tensor, target: Tensor) -> Tensor:
    """(B, 1): the multiple of `direction` that is nearest to `target`."""
    length = norm(direction, True)
    overlap = torch.linalg.vecdot(direction, target)[:, None]
    return torch.where(length > 0, overlap / length / length, 0)


def pull(
    system: System, residual: Tensor, rows: Tensor, geometry: Geometry, effort: Tensor
) -> Tensor:
    """About A^+ residual, on the measurements in `rows`, by Chebyshev's iteration (fourth kind).

    Unlike conjugate gradients it is linear, so that momentum cannot make it unstable, and it
    leaves alone the faint directions, where noise would grow.
    """
    step, spread, is_orthogonal, balance = geometry
    degree = (
        (effort * spread.sqrt()).round().clamp(1, _HIGHEST_DEGREE).masked_fill(is_orthogonal, 1)
    )
    residual = residual * rows
    total = move = _descent(system, residual, balance) * torch.where(
        is_orthogonal, step, step / 0.75
    )
    for order in range(1, int(degree.nan_to_num(1).max())):
        residual = residual - system.apply(move) * rows
        descent = _descent(system, residual, balance) * step
        move = ((2 * order - 1) * move + (8 * order + 4) * descent) / (2 * order + 3)
        total = total + move * (order < degree)
    return total


def agree(system: System, x: Tensor, residual: Tensor, rows: Tensor, geometry: Geometry) -> Tensor:
    """By conjugate gradients, while they gain much. Noise is slow to fit, so it ends them early."""
    residual, earlier = residual * rows, None
    first = left = norm(residual, True).square()
    goes_on = left > 0
    for _ in range(_MOST_STEPS):
        direction = _descent(system, residual, geometry.balance)
        image = system.apply(direction) * rows
        if earlier is not None:
            overlap = along(earlier[1], image)
            direction, image = direction - overlap * earlier[0], image - overlap * earlier[1]
        step = along(image, residual) * goes_on
        x, residual = x.addcmul(step, direction), residual.addcmul(step, image, value=-1)
        before, left, earlier = left, norm(residual, True).square(), (direction, image)
        goes_on = goes_on & (before - left > _LEAST_GAIN * before) & (left > _ENOUGH * first)
        if not goes_on.any():
            break
    return x
