"""What the default tolerance asks of a fit, besides ||y - A x|| <= tol ||y||.

That test alone is fooled when ||y|| comes from a few huge measurements or a few huge terms, since
all the rest of y then counts as rounding. So two more conditions must hold:

- Most measurements are fitted closely, each relative to its own size.
- The residual is at rounding level, or x has k terms that are all far larger than the residual.
  A wrong support has terms that are about as small as what it leaves unexplained.

A problem that meets all but the last condition goes on. If it then ends in a cycle or at its
iteration limit, its spare terms were only chasing rounding, and its status is FIXED_POINT.

The compiled kernels apply the same rules. Complex numbers count as two real ones.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import as_reals, norm, power_of_two_scale
from ...linalg.sparse import Sparse
from ...linalg.subproblem import EXACT_FIT
from ..problems import Problems

ROW_ACCURACY = 0.01  # A measurement is fitted if its residual is below this share of it.
UNFITTED_SHARE = 0.25  # Up to this share may be unfitted, since some are near zero by chance.
TERM_MARGIN = 0.01  # The relative residual must be below this times the relative size of each term.
_DOUBLE_ULPS = 64  # Double precision has digits to spare for data that were computed carelessly.


def rounding_level(dtype: torch.dtype) -> float:
    """Return the relative residual that rounding leaves of an exact fit."""
    ulps = EXACT_FIT if dtype.to_real() == torch.float32 else _DOUBLE_ULPS
    return ulps * torch.finfo(dtype).eps


def stopping_level(dtype: torch.dtype, is_pursuit: bool) -> float:
    """Return the relative residual at which an iterate needs no k clear terms to be exact.

    A thresholding method comes to rest near the rounding level, so chance would decide whether it
    gets below. It must leave no residual at all, and otherwise ends as a FIXED_POINT.
    """
    return rounding_level(dtype) if is_pursuit else float(torch.finfo(dtype).eps ** 2)


def negligible_share(dtype: torch.dtype) -> float:
    """Return the share of ||y|| up to which a measurement is ignored, as in the tail of a peak."""
    return float(torch.finfo(dtype).eps ** 1.5)


def residuals(problems: Problems, x: Tensor) -> Tensor:
    """Return y - A x, where x and the result have one row for each problem."""
    fitted = problems.operator._forward(problems.with_channels_first(x))
    return problems.y - problems.flattened(fitted)


class RowTest(NamedTuple):
    """The test that most measurements of each problem are fitted."""

    bounds: Tensor  # (B, m): the largest residual that counts as a fit
    allowed: Tensor  # (B,): how many may exceed their bounds

    @classmethod
    def of(cls, y: Tensor, dtype: torch.dtype) -> "RowTest":
        """`dtype` is that of the caller's data. The squares of y must be in range."""
        sizes = as_reals(y.detach()).abs()
        counts = sizes > negligible_share(dtype) * norm(sizes, keepdim=True)
        bounds = torch.where(counts, ROW_ACCURACY * sizes, torch.inf)
        return cls(bounds, UNFITTED_SHARE * counts.sum(1))

    def passes(self, residual: Tensor) -> Tensor:
        return (as_reals(residual.detach()).abs() > self.bounds).sum(1) <= self.allowed


def fits_most_rows(problems: Problems, x: Tensor, dtype: torch.dtype) -> Tensor:
    """Apply the `RowTest` to a finished x, in the caller's units. `dtype` is that of their data."""
    scale = power_of_two_scale(problems.y)
    with torch.no_grad():
        return RowTest.of(problems.y / scale, dtype).passes(residuals(problems, x) / scale)


def lower_quartile(sizes: Tensor) -> Tensor:
    """Return (..., 1): the lower quartile of the nonzero `sizes`, or infinity if there are none."""
    ordered = sizes.masked_fill(sizes == 0, torch.inf).sort(-1).values
    return ordered.gather(-1, sizes.count_nonzero(-1)[..., None] // 4)


def evidence(rows: RowTest, residual: Tensor, x: Sparse) -> dict[str, Tensor]:
    """Return the numbers that the two conditions need, for the host to read."""
    sizes, valid = as_reals(x.values.detach()).abs(), x.support.valid
    least = sizes
    if valid is not None:
        valid = valid.repeat_interleave(2, 1) if x.values.is_complex() else valid
        least = sizes.where(valid, torch.inf)
    return {"fits_rows": rows.passes(residual), "least": least.amin(1), "largest": sizes.amax(1)}


def has_all_terms(
    report: dict[str, np.ndarray],
    residual_norm: np.ndarray,
    y_norm: np.ndarray,
    has_k_terms: np.ndarray | bool,
    level: float,
) -> np.ndarray:
    """Apply the second condition, where `level` is the `stopping_level`."""
    with np.errstate(over="ignore", invalid="ignore"):
        stand_out = residual_norm * report["largest"] <= TERM_MARGIN * y_norm * report["least"]
    return (residual_norm <= level * y_norm) | (has_k_terms & stand_out)
