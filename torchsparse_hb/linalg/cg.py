"""Batched conjugate gradients. Each problem freezes when it is done, so none affects another."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.tensors import norm

Map = Callable[[Tensor], Tensor]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real part of <a, b> along the last dimension, which is kept."""
    return (a.conj() * b).sum(-1, keepdim=True).real if a.is_complex() else (a * b).sum(-1, True)


def most_steps(unknowns: int) -> int:
    """Rounding can make CG need several times the steps that exact arithmetic would."""
    return min(10 * unknowns + 20, 2000)


def conjugate_gradient(apply: Map, b: Tensor, tol: float, max_steps: int) -> Tensor:
    """Solve apply(x) = b for a positive definite map, to a relative residual of `tol`."""
    x, residual, direction = torch.zeros_like(b), b.clone(), b
    size = dot(b, b)
    goal = size * tol**2
    for _ in range(max_steps):
        done = ~(size > goal)
        if done.all():
            break
        image = apply(direction)
        step = (size / dot(direction, image)).masked_fill_(done, 0)
        x.addcmul_(step, direction)
        residual.addcmul_(step, image, value=-1)
        previous, size = size, dot(residual, residual)
        direction = torch.addcmul(residual, (size / previous).masked_fill_(done, 0), direction)
    return x


def least_squares_cg(
    forward: Map, adjoint: Map, x: Tensor, residual: Tensor, goal: Tensor, check_every: int
) -> Tensor:
    """Improve x until ||A^H r|| <= goal (CGLS). From x = 0 this finds the minimum-norm solution."""
    direction = gradient = adjoint(residual)
    size = norm(direction, keepdim=True)
    for count in range(most_steps(x.shape[1])):
        running = size > goal
        if count % check_every == 0 and not running.any():
            break
        image = forward(direction)
        # The usual size^2 for this product lets the error grow once only rounding is left.
        length = norm(image, keepdim=True)
        step = torch.where(running & (length > 0), dot(direction, gradient) / length / length, 0)
        x, residual = x + step * direction, residual - step * image
        gradient = adjoint(residual)
        previous, size = size, norm(gradient, keepdim=True)
        direction = gradient + torch.where(running, (size / previous).square(), 0) * direction
    return x
