"""Moving a signal toward its measurements, as far as that goes easily."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm, seeded_probes
from ...linalg.system import System

_NEARLY_ORTHOGONAL = 0.01  # how far A A^H may turn a probe, for one step to serve
_FAINTEST = 0.05  # of the highest gain: a fainter sample is not sped up any further


class Effort(NamedTuple):
    """When conjugate gradients stop. Noise is slow to fit, so it ends them early."""

    most_steps: int
    least_gain: float  # a step's, as a share of the squared residual
    enough: float  # what is left of the squared residual


class Geometry(NamedTuple):
    exact_step: Tensor  # (B, 1): the one that suffices if A A^H is a multiple of the identity, or 0
    is_orthogonal: bool  # for every problem
    balance: Tensor | None  # (B, n): speeds up the samples that A sees only faintly

    @classmethod
    def of(cls, system: System, gains: Tensor | None) -> "Geometry":
        probe = seeded_probes((1, system.y.shape[1]), system.y).expand(system.y.shape)
        image = system.apply(system.correlate(probe))
        step = along(image, probe)
        is_exact = norm(probe - step * image, True) < _NEARLY_ORTHOGONAL * norm(probe, True)
        balance = None if gains is None else (gains / gains.max()).clamp_min(_FAINTEST) ** -2
        balance = None if balance is None else balance.expand(len(step), -1)
        return cls(torch.where(is_exact, step, 0), bool(is_exact.all()), balance)


def along(direction: Tensor, target: Tensor) -> Tensor:
    """(B, 1): the multiple of `direction` that is nearest to `target`."""
    length = norm(direction, True)
    return torch.where(
        length > 0, torch.linalg.vecdot(direction, target)[:, None] / length / length, 0
    )


def agree(
    system: System, x: Tensor, residual: Tensor, rows: Tensor, geometry: Geometry, effort: Effort
) -> Tensor:
    """On the measurements in `rows`. Each step is judged by A alone, so A^H may be inexact."""
    residual, is_exact = residual * rows, geometry.exact_step != 0
    direction = system.correlate(residual)
    x = x.addcmul(geometry.exact_step, direction)
    if geometry.is_orthogonal:
        return x
    first = left = norm(residual, True).square()
    goes_on, earlier = ~is_exact, None
    for count in range(effort.most_steps):
        direction = system.correlate(residual) if count else direction
        direction = direction if geometry.balance is None else direction * geometry.balance
        image = system.apply(direction) * rows
        if earlier is not None:
            overlap = along(earlier[1], image)
            direction, image = direction - overlap * earlier[0], image - overlap * earlier[1]
        step = along(image, residual) * goes_on
        x, residual = x.addcmul(step, direction), residual.addcmul(step, image, value=-1)
        before, left, earlier = left, norm(residual, True).square(), (direction, image)
        goes_on = (
            goes_on & (before - left > effort.least_gain * before) & (left > effort.enough * first)
        )
        if not goes_on.any():
            break
    return x
