"""The gradient of a pursuit's answer, through the least-squares fit on its final support.

The fit x solves g(x) = A_S^H (y - A x) = 0, so dx = (A_S^H A_S)^-1 dg with x held still. Autograd
supplies dg, and the backward pass solves with the Gram matrix by CG. A ridge adds its own
term to g, and to the diagonal.
"""

from typing import Any

import torch
from torch import Tensor

from ...core.precision import full_precision
from ...core.tensors import LAST_PLACES, binary_scale, norm
from ...linalg.cg import Map, conjugate_gradient, most_steps
from ...linalg.matrices import normalizing_weights
from ...operators import Dense
from ..arguments import Problems

NEEDS_DENSE = "gradients need a dense x: leave out layout, or use torch.no_grad()"
NO_SECOND_DERIVATIVE = (
    "no second derivative: the pursuits have none, and the thresholding methods only by autograd's "
    "create_graph=True"
)


def with_gradient(problems: Problems, x: Tensor, fit: Tensor, spoilt: Tensor | None) -> Tensor:
    """`x`, which is `fit` on all or part of its support, attached to y and A."""
    operator, m = problems.operator, problems.operator.shape[0]
    y, is_whole = problems.y, fit is x
    if spoilt is not None:
        x, fit, y = (torch.where(spoilt[:, None], 0, t) for t in (x, fit, y))
    x, fit, y = map(problems.with_channels_first, (x, fit, y))
    support = fit != 0
    sizes, ridge = support.count_nonzero(-1), problems.ridge
    rows = m if problems.own_rows is None else (problems.own_rows.scales > 0).sum(-1)
    is_wide = sizes > rows
    if ridge is not None:
        ridge = ridge.view(*problems.batch_shape, 1)
        is_wide &= ridge[..., 0] == 0
    if is_wide.any():
        least = int(torch.as_tensor(rows).cpu().expand(is_wide.shape)[is_wide.cpu()].min())
        raise ValueError(
            f"no gradient: the final least-squares fit has more than m = {least} columns, so it is "
            "not unique; use a smaller k, or torch.no_grad()"
        )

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
                most_steps(int(sizes.max())),
                ridge=None if ridge is None else ridge.detach(),
            )
            return weights * solution * scale

    def pull_back(solved: Tensor) -> Tensor:
        with full_precision(y.device):
            return operator._forward(solved)

    kept = support if is_whole else x != 0
    is_fixed = not (operator._requires_grad or (ridge is not None and ridge.requires_grad))
    if type(operator) is Dense and is_fixed:
        # Then dg is just A^H dy, and the forward pass needs no product at all.
        source = y.clone()  # it is saved, and the caller may write to y
        attached = _Implicit.apply(source, x, kept, solve_gram, pull_back, operator.matrix)
    else:
        optimality = operator._adjoint(y - operator._forward(fit))
        if ridge is not None:
            norms = operator._norms(y)
            optimality = optimality - ridge * (norms * (norms * fit))
        attached = _Implicit.apply(optimality, x, kept, solve_gram, lambda solved: solved, None)
    return problems.flattened(attached)


class _Implicit(torch.autograd.Function):
    """x, whose gradient reaches `source` through `solve_gram` and then `pull_back`."""

    @staticmethod
    def forward(
        ctx: Any,
        source: Tensor,
        x: Tensor,
        kept: Tensor,
        solve_gram: Map,
        pull_back: Map,
        matrix: Tensor | None,
    ) -> Tensor:
        ctx.solve_gram, ctx.pull_back, ctx.kept = solve_gram, pull_back, kept
        # Saving the matrix lets autograd object if it is changed in the meantime.
        ctx.save_for_backward(source, matrix)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        source, _ = ctx.saved_tensors
        pulled = ctx.pull_back(_Hermitian.apply(torch.where(ctx.kept, gradient, 0), ctx.solve_gram))
        if torch.is_grad_enabled():  # how the Gram matrix depends on A is not in the graph
            pulled = pulled + _Undifferentiable.apply(source)
        return pulled, None, None, None, None, None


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
