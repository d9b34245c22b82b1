"""Where a problem's state lies between iterations, and the numbers shared with the tensor path."""

import torch
from triton.language import constexpr

from ....core import tensors
from ....linalg.growing import least_growing_pivot
from ....linalg.subproblem import least_pivot
from ....native import call
from ...engine import stopping
from ...result import Status

# A problem has a table `floats` and a table of integers, `columns`, whose rows have K entries.
# In both, row 0 is the iterate, row PREVIOUS the one before it, and row KEPT the one to return.
PREVIOUS, KEPT = constexpr(1), constexpr(2)
# `floats` goes on with A_S^T r, the squared norms of the chosen columns, and the K rows of the
# inverse of A_S^T A_S.
GRADIENT, SQUARED_NORMS, INVERSE = constexpr(3), constexpr(4), constexpr(5)
# `columns` ends with a ring buffer of the latest states' signatures, by which cycles are found.
SIGNATURES, COLUMN_ROWS = constexpr(3), constexpr(4)
# The host writes and reads a record of RECORD_LENGTH integers: the problem's row in the call, its
# k, its status, its iteration count, and the labels that stand for its last two iterates in a
# signature.
ROW, SIZE, STATUS, ITERATIONS, LABEL, PREVIOUS_LABEL, RECORD_LENGTH = map(constexpr, range(7))
RESIDUALS = constexpr(3)  # A problem's `vectors` are y, and a ring buffer of so many residuals.

RUNNING, DECLINED = constexpr(stopping.RUNNING), constexpr(call.DECLINED)
CONVERGED, FIXED_POINT, CYCLE, MAX_ITER, DIVERGED = (
    constexpr(Status[name].value)
    for name in ("CONVERGED", "FIXED_POINT", "CYCLE", "MAX_ITER", "DIVERGED")
)
_EPS = torch.finfo(torch.float32).eps
EPS, ROUNDING_TOL = constexpr(_EPS), constexpr(tensors.ROUNDING_ULPS * _EPS)
LEAST_PIVOT = constexpr(least_pivot(_EPS))
LEAST_GROWING_PIVOT = constexpr(least_growing_pivot(_EPS))
RESIDUAL_TOL = constexpr(stopping.AT_REST * _EPS)  # It is relative to ||y||.
MIN_CYCLE_AMPLITUDE = constexpr(stopping.LEAST_SWING)  # It is relative to that tolerance.
DIVERGENCE, LONGEST_CYCLE = constexpr(stopping.DIVERGENCE), constexpr(stopping.LONGEST_CYCLE)
