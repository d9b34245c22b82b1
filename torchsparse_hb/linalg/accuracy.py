"""When a fit can be trusted, and when it needs refining. The kernel is handed the same numbers."""

import torch
from torch import Tensor

from ..core.tensors import norm
from .system import LONGEST_SOUND_SUM, System

# Below this relative pivot, the normal equations lose enough digits to be worth refining.
SOUND_PIVOT = 0.5
_SINGULAR_POWER = 0.6  # of the precision: a smaller pivot has too few digits left to be refined
# In last places of the data: the error of a product, the residual of an exact fit, and the
# distance from the span below which a column counts as dependent, even in a fit in double.
DATA_ROUNDING, EXACT_FIT, DEPENDENT = 4, 32, 100
_FEW = 16  # one in so many: those are quicker to fit again than the rest are to refine
EVERY_ROW = slice(None)


def to_refine(system: System, pivot: Tensor, residual: Tensor) -> Tensor | slice | None:
    """The rows of the fits to refine, `EVERY_ROW` if they are many, or None if there is none."""
    if system.policy.accelerator or system.operator.shape[0] > LONGEST_SOUND_SUM:
        return EVERY_ROW  # finding out would stall the device, or they all need it
    # The fit's own error may be most of so small a residual, and keep it from the tolerance.
    left = norm(residual.flatten(1)) / norm(system.y)
    nearly_exact = (left > EXACT_FIT * system.eps) & (left < system.eps**0.5)
    rows = (nearly_exact | ~(pivot > SOUND_PIVOT)).nonzero()[:, 0]
    if len(rows) == 0:
        return None
    return rows if _FEW * len(rows) < len(left) and not system.is_differentiated else EVERY_ROW


def least_pivot(eps: float) -> float:
    """Below this relative pivot, a Cholesky factor may be rounding noise from a singular block."""
    return eps**_SINGULAR_POWER


def has_settled(change: Tensor, values: Tensor, eps: float) -> Tensor:
    """(B,): whether the last refinement was so small that the next would be lost in rounding."""
    moved, size = (torch.linalg.vector_norm(each, dim=(1, 2)) for each in (change, values))
    return moved <= size * eps**0.5
