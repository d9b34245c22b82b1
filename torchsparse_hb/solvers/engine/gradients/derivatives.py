"""What both ways to a gradient share."""

from typing import Any

import torch
from torch import Tensor

from ....core.tensors import ROUNDING_ULPS, binary_scale, norm
from ....linalg.cg import Map, conjugate_gradient, most_steps

NO_SECOND_DERIVATIVE = (
    "no second derivative: the pursuits have none, and the thresholding methods only by autograd's "
    "create_graph=True"
)


def refuse_wide_fit(rows: int) -> None:
    raise ValueError(
        f"no gradient: the final least-squares fit has more than m = {rows} columns, so it is "
        "not unique; use a smaller k, or torch.no_grad()"
    )


def solved_to_rounding(
    forward: Map, adjoint: Map, b: Tensor, unknowns: int, ridge: Tensor | None
) -> Tensor:
    """(A^H A + ridge)^-1 b, by conjugate gradients, for a b of any scale."""
    scale = binary_scale(b)
    b = b / scale
    goal = ROUNDING_ULPS * torch.finfo(b.dtype).eps * norm(b, keepdim=True)
    return conjugate_gradient(forward, adjoint, b, goal, most_steps(unknowns), ridge=ridge) * scale


class Hermitian(torch.autograd.Function):
    """A linear map that is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, apply: Map) -> Tensor:
        ctx.map = apply
        return apply(vectors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return Hermitian.apply(gradient, ctx.map), None


def first_order(gradient: Tensor, *sources: Tensor | None) -> Tensor:
    """It refuses a derivative by the `sources`, since the graph lacks how it depends on them."""
    if not torch.is_grad_enabled():
        return gradient
    return gradient + _Undifferentiable.apply(gradient.detach(), *sources)


class _Undifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, like: Tensor, *sources: Tensor | None) -> Tensor:
        return like.new_zeros(())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise RuntimeError(NO_SECOND_DERIVATIVE)
