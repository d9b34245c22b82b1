"""When a fit is accepted, and when it needs refining. The CPU kernel is given the same numbers.

A relative pivot is a squared diagonal entry of a Cholesky factor over that of the Gram matrix. It
is 1 for a column that is orthogonal to the earlier ones, and 0 for a column in their span.
"""

import torch
from torch import Tensor

from ..core.tensors import norm
from .system import MAX_ACCURATE_ROWS, System

# Below this relative pivot, the normal equations lose enough digits to be worth refining.
SOUND_PIVOT = 0.5
# A relative pivot below eps to this power has too few digits left to be refined.
_SINGULAR_EXPONENT = 0.6

# These three are in ulps of the data.
DATA_ROUNDING = 4  # the error of a product
EXACT_FIT = 32  # the residual of an exact fit
DEPENDENT = 100  # A column this near the others' span is dependent, even in double precision.

# If fewer than one fit in this many needs refining, it is faster to redo those than to refine all.
_REFIT_RATIO = 16
EVERY_ROW = slice(None)


def to_refine(system: System, pivot: Tensor, residual: Tensor) -> Tensor | slice | None:
    """Return the rows of the fits to refine, or `EVERY_ROW` if they are many, or None if none."""
    if system.policy.accelerator:  # Finding out would stall the device.
        return EVERY_ROW
    if system.operator.shape[0] > MAX_ACCURATE_ROWS:
        return EVERY_ROW
    # The fit's own error may be most of a tiny residual, and keep it above the tolerance.
    relative_residual = norm(residual.flatten(1)) / norm(system.y)
    is_inexact = relative_residual > EXACT_FIT * system.eps
    is_nearly_exact = is_inexact & (relative_residual < system.eps**0.5)
    rows = (is_nearly_exact | ~(pivot > SOUND_PIVOT)).nonzero()[:, 0]  # This includes NaN pivots.
    if len(rows) == 0:
        return None
    if _REFIT_RATIO * len(rows) >= len(relative_residual) or system.is_differentiated:
        return EVERY_ROW
    return rows


def least_pivot(eps: float) -> float:
    """Return the relative pivot below which a factor may be the rounding of a singular matrix."""
    return eps**_SINGULAR_EXPONENT


def has_settled(change: Tensor, values: Tensor, eps: float) -> Tensor:
    """Return whether each refinement was so small that the next would be lost in rounding."""
    change_norm = torch.linalg.vector_norm(change, dim=(1, 2))
    values_norm = torch.linalg.vector_norm(values, dim=(1, 2))
    return change_norm <= values_norm * eps**0.5
