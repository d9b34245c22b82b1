"""The gradient of a pursuit's answer, through the least-squares fit on its final support.

The fit x solves g(x) = A_S^H (y - A x) = 0, so dx = (A_S^H A_S)^-1 dg with x held still. A ridge
adds its own term to g, and to the diagonal.
"""

import torch
from torch import Tensor

from ....operators import Dense
from ...problems import Problems
from ...settings import Settings
from .by_columns import on_columns
from .by_products import through_products
from .derivatives import NO_SECOND_DERIVATIVE

__all__ = ["NO_SECOND_DERIVATIVE", "is_compact", "with_gradient"]


def is_compact(problems: Problems) -> bool:
    """Whether the gradient needs only the chosen columns, and no dense x."""
    return type(problems.operator) is Dense


def with_gradient(
    problems: Problems, x: Tensor, fit: Tensor, non_finite: Tensor | None, settings: Settings
) -> Tensor:
    """`x`, which is `fit` on all or part of its support, attached to y and A.

    If `is_compact`, a whole fit may come as a sparse tensor, and the answer has any layout.
    """
    if is_compact(problems):
        entries = fit
        if not fit.is_sparse:
            entries = (
                fit if non_finite is None else fit.masked_fill(non_finite[:, None], 0)
            ).to_sparse()
        attached = on_columns(problems, entries, non_finite, settings)
        if attached.is_sparse:
            return attached
        attached = attached if fit is x else attached.where(x != 0, 0)
    else:
        attached = through_products(problems, x, fit, non_finite)
    return attached if non_finite is None else attached.masked_fill(non_finite[:, None], torch.nan)
