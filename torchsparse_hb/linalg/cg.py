"""Batched conjugate gradients. Each problem freezes when it is done, so none affects another."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.tensors import norm

Map = Callable[[Tensor], Tensor]

# Rounding can make CG need several times the steps that exact arithmetic would.
_STEPS_PER_UNKNOWN, _SPARE_STEPS, _MOST_STEPS = 10, 20, 2000


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real part of <a, b> along the last dimension, which is kept."""
    return (a.conj() * b).sum(-1, keepdim=True).real if a.is_complex() else (a * b).sum(-1, True)


def most_steps(unknowns: int) -> int:
    return min(_STEPS_PER_UNKNOWN * unknowns + _SPARE_STEPS, _MOST_STEPS)


def conjugate_gradient(
    forward: Map,
    adjoint: Map,
    b: Tensor,
    goal: Tensor | float,
    max_steps: int,
    *,
    residual: Tensor | None = None,
    ridge: Tensor | None = None,
    check_every: int | None = 1,
) -> Tensor:
    """The x of least norm that solves (A^H A + ridge) x = b, to within `goal`.

    Where b is A^H `residual`, give that too: the error then goes with the condition number of A,
    and not with its square. Every `check_every` steps it asks the device whether all are done.
    """
    x, gradient, direction = torch.zeros_like(b), b, b
    size = norm(gradient, keepdim=True)
    for count in range(max_steps):
        running = size > goal
        if check_every and count % check_every == 0 and not running.any():
            break
        image = forward(direction)
        length = norm(image, keepdim=True)
        if ridge is not None:
            length = torch.hypot(length, ridge.sqrt() * norm(direction, keepdim=True))
        # The usual size^2 for this product lets the error grow once only rounding is left.
        step = torch.where(running & (length > 0), dot(direction, gradient) / length / length, 0)
        x = x + step * direction
        if count + 1 == max_steps:
            break
        if residual is None:
            bend = adjoint(image) if ridge is None else adjoint(image) + ridge * direction
            gradient = gradient - step * bend
        else:
            residual = residual - step * image
            gradient = adjoint(residual) if ridge is None else adjoint(residual) - ridge * x
        previous, size = size, norm(gradient, keepdim=True)
        direction = gradient + torch.where(running, (size / previous).square(), 0) * direction
    return x
