"""The linear solve and the checks that the gradients for matrices and for operators share."""

from typing import Any

import torch
from torch import Tensor

from ....core.tensors import ROUNDING_ULPS, norm, power_of_two_scale
from ....linalg.cg import Map, cg_step_limit, conjugate_gradient

NO_SECOND_DERIVATIVE = (
    "no second derivative: the pursuits have none, and the thresholding methods only by autograd's "
    "create_graph=True"
)


def underdetermined_fit_error(rows: int) -> ValueError:
    return ValueError(
        f"no gradient: the final least-squares fit has more than m = {rows} columns, so it is "
        "not unique; use a smaller k, or torch.no_grad()"
    )


def solve_by_cg(
    forward: Map, adjoint: Map, b: Tensor, unknowns: int, ridge: Tensor | None
) -> Tensor:
    """Return (A^H A + ridge)^-1 b to working precision, for a b of any magnitude."""
    scale = power_of_two_scale(b)
    b = b / scale
    goal = ROUNDING_ULPS * torch.finfo(b.dtype).eps * norm(b, keepdim=True)
    return (
        conjugate_gradient(forward, adjoint, b, goal, cg_step_limit(unknowns), ridge=ridge) * scale
    )


class SelfAdjointMap(torch.autograd.Function):
    """Applies a Hermitian linear map, whose backward pass is the same map.

    This makes a backward pass differentiable in its incoming gradient, as forward mode needs.
    """

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, linear_map: Map) -> Tensor:
        ctx.linear_map = linear_map
        return linear_map(vectors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return SelfAdjointMap.apply(gradient, ctx.linear_map), None


def forbid_second_derivative(gradient: Tensor, *inputs: Tensor | None) -> Tensor:
    """Return `gradient`, such that differentiating it with respect to `inputs` raises an error.

    The graph does not record how it depends on them, so autograd's answer would be wrong.
    """
    if not torch.is_grad_enabled():
        return gradient
    return gradient + _UndifferentiableZero.apply(gradient.detach(), *inputs)


class _UndifferentiableZero(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, like: Tensor, *inputs: Tensor | None) -> Tensor:
        return like.new_zeros(())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise RuntimeError(NO_SECOND_DERIVATIVE)
