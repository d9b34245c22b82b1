"""The gradient of a pursuit's answer, through the least-squares fit on its final support.

The fit x solves g(x) = A_S^H (y - A x) = 0, so dx = (A_S^H A_S)^-1 dg with x held still. Autograd
supplies dg, and the backward pass solves with the Gram matrix by CG.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.precision import full_precision
from ..core.tensors import binary_scale
from ..linalg.cg import conjugate_gradient, most_steps
from ..linalg.matrices import unit_weights
from .arguments import Problems


def with_gradient(problems: Problems, x: Tensor, fit: Tensor, spoilt: Tensor) -> Tensor:
    """`x`, which is `fit` on all or part of its support, attached to y and A."""
    operator, m = problems.operator, problems.operator.shape[0]
    x, fit = problems.with_channels_first(x), problems.with_channels_first(fit)
    support = fit != 0
    if (support.sum(-1) > m).any():
        raise ValueError(
            f"no gradient: the final least-squares fit has more than m = {m} columns, so it is not "
            "unique; use a smaller k, or torch.no_grad()"
        )
    y = problems.with_channels_first(torch.where(spoilt[:, None], 0, problems.y))
    optimality = operator._adjoint(y - operator._forward(fit))

    def solve_gram(gradient: Tensor) -> Tensor:
        with full_precision(y.device):
            weights = torch.where(support, unit_weights(operator._norms(y)), 0)
            b = weights * gradient
            scale = binary_scale(b)
            solution = conjugate_gradient(
                lambda v: weights * operator._adjoint(operator._forward(weights * v)),
                b / scale,
                tol=8 * torch.finfo(y.dtype).eps,
                max_steps=most_steps(problems.model.width(int(problems.k.max()))),
            )
            return weights * solution * scale

    return problems.flattened(_Implicit.apply(optimality, x, solve_gram))


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, optimality: Tensor, x: Tensor, solve_gram: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.solve_gram, ctx.kept = solve_gram, x != 0
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.solve_gram(torch.where(ctx.kept, gradient, 0)), None, None
