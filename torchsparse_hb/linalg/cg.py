"""Batched conjugate gradients. Each problem freezes when it is done, so none affects another."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.tensors import norm

Map = Callable[[Tensor], Tensor]

# Rounding can make CG need several times the steps that exact arithmetic would.
_STEPS_PER_UNKNOWN, _EXTRA_STEPS, _MAX_STEPS = 10, 20, 2000


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the real part of <a, b> along the last dimension, which is kept."""
    if a.is_complex():
        return (a.conj() * b).sum(-1, keepdim=True).real
    return (a * b).sum(-1, keepdim=True)


def cg_step_limit(unknowns: int) -> int:
    return min(_STEPS_PER_UNKNOWN * unknowns + _EXTRA_STEPS, _MAX_STEPS)


def conjugate_gradient(
    forward: Map,
    adjoint: Map,
    b: Tensor,
    goal: Tensor | float,
    max_steps: int,
    *,
    residual: Tensor | None = None,
    ridge: Tensor | None = None,
    check_every: int = 1,
) -> Tensor:
    """Return the x of minimum norm with ||b - (A^H A + ridge I) x|| <= `goal`.

    If b is A^H `residual`, pass that too. The method is then CGLS, whose error grows with the
    condition number of A and not with its square. Every `check_every` steps, it reads from the
    device whether all problems are done.
    """
    x = torch.zeros_like(b)
    gradient = direction = b
    gradient_norm = norm(gradient, keepdim=True)
    for iteration in range(max_steps):
        running = gradient_norm > goal
        if iteration % check_every == 0 and not running.any():
            break

        # The step along the direction d is <d, gradient> / (d^H (A^H A + ridge I) d). The usual
        # numerator, ||gradient||^2, lets the error grow once only rounding is left.
        image = forward(direction)
        energy_norm = norm(image, keepdim=True)
        if ridge is not None:
            energy_norm = torch.hypot(energy_norm, ridge.sqrt() * norm(direction, keepdim=True))
        can_step = running & (energy_norm > 0)
        step = torch.where(can_step, dot(direction, gradient) / energy_norm / energy_norm, 0)
        x = x + step * direction
        if iteration + 1 == max_steps:
            break

        if residual is None:
            product = adjoint(image) if ridge is None else adjoint(image) + ridge * direction
            gradient = gradient - step * product
        else:
            residual = residual - step * image
            gradient = adjoint(residual) if ridge is None else adjoint(residual) - ridge * x
        previous_norm = gradient_norm
        gradient_norm = norm(gradient, keepdim=True)
        beta = torch.where(running, (gradient_norm / previous_norm).square(), 0)
        direction = gradient + beta * direction
    return x
