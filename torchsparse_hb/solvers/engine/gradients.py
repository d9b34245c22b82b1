"""The gradient of a pursuit's answer, through the least-squares fit on its final support.

The fit x solves g(x) = A_S^H (y - A x) = 0, so dx = (A_S^H A_S)^-1 dg with x held still. Autograd
supplies dg, and the backward pass solves with the Gram matrix by CG.
"""

from typing import Any

import torch
from torch import Tensor

from ...core.precision import full_precision
from ...core.tensors import LAST_PLACES, binary_scale, norm
from ...linalg.cg import Map, conjugate_gradient, most_steps
from ...linalg.matrices import normalizing_weights
from ..arguments import Problems

NO_SECOND_DERIVATIVE = (
    "no second derivative: the pursuits have none, and the thresholding methods only by autograd's "
    "create_graph=True"
)


def with_gradient(problems: Problems, x: Tensor, fit: Tensor, spoilt: Tensor) -> Tensor:
    """`x`, which is `fit` on all or part of its support, attached to y and A."""
    operator, m = problems.operator, problems.operator.shape[0]
    x, fit = (problems.with_channels_first(t.masked_fill(spoilt[:, None], 0)) for t in (x, fit))
    support = fit != 0
    if (width := int(support.sum(-1).max())) > m:
        raise ValueError(
            f"no gradient: the final least-squares fit has more than m = {m} columns, so it is not "
            "unique; use a smaller k, or torch.no_grad()"
        )
    y = problems.with_channels_first(torch.where(spoilt[:, None], 0, problems.y))
    optimality = operator._adjoint(y - operator._forward(fit))

    def solve_gram(gradient: Tensor) -> Tensor:
        with full_precision(y.device):
            weights = torch.where(support, normalizing_weights(operator._norms(y)), 0)
            b = weights * gradient
            scale = binary_scale(b)
            solution = conjugate_gradient(
                lambda v: operator._forward(weights * v),
                lambda image: weights * operator._adjoint(image),
                b / scale,
                LAST_PLACES * torch.finfo(y.dtype).eps * norm(b / scale, keepdim=True),
                most_steps(width),
            )
            return weights * solution * scale

    return problems.flattened(_Implicit.apply(optimality, x, solve_gram))


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, optimality: Tensor, x: Tensor, solve_gram: Map) -> Tensor:
        ctx.solve_gram, ctx.kept = solve_gram, x != 0
        ctx.save_for_backward(optimality)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        solved = _Hermitian.apply(torch.where(ctx.kept, gradient, 0), ctx.solve_gram)
        if torch.is_grad_enabled():  # how the Gram matrix depends on A is not in the graph
            solved = solved + _Undifferentiable.apply(*ctx.saved_tensors)
        return solved, None, None


class _Hermitian(torch.autograd.Function):
    """A linear map that is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, apply: Map) -> Tensor:
        ctx.map = apply
        return apply(vectors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Hermitian.apply(gradient, ctx.map), None


class _Undifferentiable(torch.autograd.Function):
    """Zeros, which refuse a gradient for whatever `like` depends on."""

    @staticmethod
    def forward(ctx: Any, like: Tensor) -> Tensor:
        return torch.zeros_like(like)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise RuntimeError(NO_SECOND_DERIVATIVE)
