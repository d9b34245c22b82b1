"""Moving a signal toward its measurements."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm, seeded_probes
from ...linalg.cg import conjugate_gradient
from ...linalg.system import System

_CG_STEPS = 3  # more would fit the noise along the directions that A barely sees
_NEARLY_ORTHOGONAL = 0.01  # how far A A^H may turn a probe, for one step to serve


class Steps(NamedTuple):
    """One step agrees with the data where A A^H is a multiple of the identity."""

    takes_one: Tensor  # (B, 1)
    most: int

    @classmethod
    def of(cls, system: System) -> "Steps":
        probe = seeded_probes((1, system.y.shape[1]), system.y).expand(system.y.shape)
        image = system.apply(system.correlate(probe))
        takes_one = (
            norm(image / norm(image, True) - probe / norm(probe, True), True) < _NEARLY_ORTHOGONAL
        )
        return cls(takes_one, 1 if takes_one.all() else _CG_STEPS)


def agree(system: System, x: Tensor, residual: Tensor, rows: Tensor | None, steps: Steps) -> Tensor:
    """Move x toward the data by conjugate gradients. Few steps leave weak directions alone."""
    residual = residual if rows is None else residual * rows
    gradient = system.correlate(residual)
    at_once = gradient * (norm(residual, True) / norm(gradient, True)).square().nan_to_num(0, 0)
    if steps.most == 1:
        return x + at_once
    forward = system.apply if rows is None else lambda v: system.apply(v) * rows
    change = conjugate_gradient(
        forward, system.correlate, gradient, 0, steps.most, residual=residual, check_every=None
    )
    return x + torch.where(steps.takes_one, at_once, change)
