"""For any operator: autograd supplies dg, and the backward pass solves by conjugate gradients."""

from typing import Any

import torch
from torch import Tensor

from ....core.precision import full_precision
from ....linalg.cg import Map
from ....linalg.matrices import normalizing_weights
from ...problems import Problems
from .derivatives import Hermitian, first_order, refuse_wide_fit, solved_to_rounding


def through_products(
    problems: Problems, x: Tensor, fit: Tensor, non_finite: Tensor | None
) -> Tensor:
    operator, m = problems.operator, problems.operator.shape[0]
    y, is_whole = problems.y, fit is x
    if non_finite is not None:
        x, fit, y = (torch.where(non_finite[:, None], 0, t) for t in (x, fit, y))
    x, fit, y = map(problems.with_channels_first, (x, fit, y))
    support = fit != 0
    sizes, ridge = support.count_nonzero(-1), problems.ridge
    rows = m if problems.weighted_rows is None else (problems.weighted_rows.scales > 0).sum(-1)
    is_wide = sizes > rows
    if ridge is not None:
        ridge = ridge.view(*problems.batch_shape, 1)
        is_wide &= ridge[..., 0] == 0
    if is_wide.any():
        refuse_wide_fit(int(torch.as_tensor(rows).cpu().expand(is_wide.shape)[is_wide.cpu()].min()))

    def solve_gram(gradient: Tensor) -> Tensor:
        with full_precision(y.device):
            weights = torch.where(support, normalizing_weights(operator._norms(y)), 0)
            return weights * solved_to_rounding(
                lambda v: operator._forward(weights * v),
                lambda image: weights * operator._adjoint(image),
                weights * gradient,
                int(sizes.max()),
                None if ridge is None else ridge.detach(),
            )

    optimality = operator._adjoint(y - operator._forward(fit))
    if ridge is not None:
        norms = operator._norms(y)
        optimality = optimality - ridge * (norms * (norms * fit))
    kept = support if is_whole else x != 0
    return problems.flattened(_Implicit.apply(optimality, x, kept, solve_gram))


class _Implicit(torch.autograd.Function):
    """x, whose gradient reaches `source` through `solve_gram`."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, x: Tensor, kept: Tensor, solve_gram: Map) -> Tensor:
        ctx.solve_gram, ctx.kept = solve_gram, kept
        ctx.save_for_backward(source)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        pulled = Hermitian.apply(torch.where(ctx.kept, gradient, 0), ctx.solve_gram)
        return first_order(pulled, *ctx.saved_tensors), None, None, None
