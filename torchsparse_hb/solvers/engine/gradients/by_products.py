"""The gradient of a fit on any operator, which needs only products with A and with its adjoint."""

from typing import Any

import torch
from torch import Tensor

from ....core.precision import full_precision
from ....core.tensors import power_of_two_scale
from ....linalg.cg import Map
from ....linalg.matrices import normalizing_weights
from ...problems import Problems
from .derivatives import (
    SelfAdjointMap,
    forbid_second_derivative,
    solve_by_cg,
    underdetermined_fit_error,
)


def attach_by_products(
    problems: Problems, x: Tensor, fit: Tensor, non_finite: Tensor | None
) -> Tensor:
    """Return x with the derivative dx = (A_S^H A_S)^-1 dg, where autograd supplies dg."""
    operator, y, ridge = problems.operator, problems.y, problems.ridge
    is_whole_fit = x is fit
    if non_finite is not None:
        x, fit, y = (torch.where(non_finite[:, None], 0, tensor) for tensor in (x, fit, y))
    x, fit, y = map(problems.with_channels_first, (x, fit, y))
    if ridge is not None:
        ridge = ridge.view(*problems.batch_shape, 1)
    support = fit != 0
    sizes = support.count_nonzero(-1)
    _check_fits_are_unique(problems, sizes, ridge)

    with torch.set_grad_enabled(ridge is not None):  # Without a ridge, x does not depend on them.
        norms = operator._norms(y)
    # These scale the support's columns to unit norm, and drop all other columns.
    weights = torch.where(support, normalizing_weights(norms.detach()), 0)
    # g goes as ||A|| ||y|| and its gradient as 1 / ||A||^2, which leave the range of the dtype long
    # before the other gradients do. So g is formed in units of the shortest chosen column.
    largest_weight = power_of_two_scale(weights)

    def inverse_gram(gradient: Tensor) -> Tensor:
        with full_precision(y.device):
            solution = solve_by_cg(
                lambda vector: operator._forward(weights * vector),
                lambda image: weights * operator._adjoint(image),
                weights * gradient,
                int(sizes.max()),
                None if ridge is None else ridge.detach(),
            )
        return weights * (solution / largest_weight)

    g = operator._adjoint((y - operator._forward(fit)) * largest_weight)
    if ridge is not None:
        norms = torch.where(support, norms, 0)
        g = g - norms * (largest_weight * (ridge * (norms * fit)))
    x_support = support if is_whole_fit else x != 0
    return problems.flattened(_ImplicitFit.apply(g, x, x_support, inverse_gram))


def _check_fits_are_unique(problems: Problems, sizes: Tensor, ridge: Tensor | None) -> None:
    """Raise an error if a fit with no ridge has more columns than rows of nonzero weight."""
    weighted = problems.weighted_rows
    rows = problems.operator.shape[0] if weighted is None else (weighted.scales > 0).sum(-1)
    is_wide = sizes > rows
    if ridge is not None:
        is_wide &= ridge[..., 0] == 0
    if is_wide.any():
        row_counts = torch.as_tensor(rows).cpu().expand(is_wide.shape)
        raise underdetermined_fit_error(int(row_counts[is_wide.cpu()].min()))


class _ImplicitFit(torch.autograd.Function):
    """Returns x, and in the backward pass sends its gradient through `inverse_gram` to g."""

    @staticmethod
    def forward(ctx: Any, g: Tensor, x: Tensor, x_support: Tensor, inverse_gram: Map) -> Tensor:
        ctx.inverse_gram = inverse_gram
        ctx.x_support = x_support
        ctx.save_for_backward(g)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor) -> tuple[Tensor | None, ...]:
        grad_g = SelfAdjointMap.apply(torch.where(ctx.x_support, grad_x, 0), ctx.inverse_gram)
        return forbid_second_derivative(grad_g, *ctx.saved_tensors), None, None, None
