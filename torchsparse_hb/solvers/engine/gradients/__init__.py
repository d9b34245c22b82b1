"""The gradient of a pursuit's answer, by implicit differentiation of its final least-squares fit.

On its support S, the fit x makes g = A_S^H (y - A x) zero. A small change to A or y leaves S as it
is, so dx = (A_S^H A_S)^-1 dg, where dg is the change in g at fixed x. A ridge subtracts
ridge ||a_j||^2 x_j from g_j, and adds ridge ||a_j||^2 to the diagonal of the Gram matrix.
"""

import torch
from torch import Tensor

from ....operators import Dense
from ...problems import Problems
from ...settings import Settings
from .by_columns import attach_by_columns
from .by_products import attach_by_products
from .derivatives import NO_SECOND_DERIVATIVE

__all__ = ["NO_SECOND_DERIVATIVE", "reads_only_chosen_columns", "with_gradient"]


def reads_only_chosen_columns(problems: Problems) -> bool:
    """Return whether the gradient needs only the chosen columns, and no dense x."""
    return type(problems.operator) is Dense


def with_gradient(
    problems: Problems, x: Tensor, fit: Tensor, non_finite: Tensor | None, settings: Settings
) -> Tensor:
    """Return x, attached in autograd's graph to A, y and the ridge.

    x is either `fit` itself or, as in CoSaMP, `fit` with some entries set to zero. The problems
    that the (N,) mask `non_finite` marks get NaN, and add nothing to any gradient.
    If `reads_only_chosen_columns` and x is the whole fit, it may be sparse, and is returned in
    `settings.layout`.
    """
    if reads_only_chosen_columns(problems):
        attached = attach_by_columns(problems, _as_sparse(fit, non_finite), non_finite, settings)
        if attached.is_sparse:
            return attached
        if x is not fit:
            attached = attached.where(x != 0, 0)
    else:
        attached = attach_by_products(problems, x, fit, non_finite)
    return attached if non_finite is None else attached.masked_fill(non_finite[:, None], torch.nan)


def _as_sparse(fit: Tensor, non_finite: Tensor | None) -> Tensor:
    if fit.is_sparse:
        return fit
    if non_finite is not None:  # A row of NaN would count as n nonzeros.
        fit = fit.masked_fill(non_finite[:, None], 0)
    return fit.to_sparse()
