"""Where a problem's state lies between iterations, and the numbers shared with the tensor path."""

import torch
from triton.language import constexpr

from ....core import tensors
from ....linalg.accuracy import least_pivot
from ....linalg.growing import least_growing_pivot
from ....native import call
from ...engine import repetition
from ...result import Status
from ..tensor import judge

# Its `numbers` and its `columns` are rows of K. Each begins with the iterate, then the one before,
# then the one to return. The inverse takes K rows, and the signatures one.
EARLIER, KEPT, SLOPES, LENGTHS, INVERSE = map(constexpr, range(1, 6))
SIGNATURES, COLUMN_ROWS = constexpr(3), constexpr(4)
# Its `ledger`, which the host writes and reads. A mark stands for an iterate in a signature.
ROW, SIZE, STATUS, ITERATIONS, MARK, EARLIER_MARK, LEDGER = map(constexpr, range(7))
RESIDUALS = constexpr(3)  # its `vectors` are y, and a ring of so many

RUNNING, DECLINED = constexpr(judge.RUNNING), constexpr(call.DECLINED)
CONVERGED, FIXED_POINT, CYCLE, MAX_ITER, DIVERGED = (
    constexpr(Status[name].value)
    for name in ("CONVERGED", "FIXED_POINT", "CYCLE", "MAX_ITER", "DIVERGED")
)
_EPS = torch.finfo(torch.float32).eps
EPS, ROUNDING_ULPS = constexpr(_EPS), constexpr(tensors.ROUNDING_ULPS * _EPS)
LEAST_PIVOT, LEAST_GROWING_PIVOT = (
    constexpr(least_pivot(_EPS)),
    constexpr(least_growing_pivot(_EPS)),
)
AT_REST, LEAST_SWING = constexpr(repetition.AT_REST * _EPS), constexpr(repetition.LEAST_SWING)
DIVERGENCE, LONGEST_CYCLE = constexpr(judge.DIVERGENCE), constexpr(judge.LONGEST_CYCLE)
