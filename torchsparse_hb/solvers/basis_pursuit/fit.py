"""When an x counts as fitting y, and the least-squares fit that makes a sparse x exact.

A residual is judged on equilibrated rows too, so that one row in large units cannot hide the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import ROUNDING_ULPS, norm
from ...linalg.adjusted import AdjustedOperator
from ...linalg.batched import Adjustments, BatchedMatrix, SampleWeights
from ...linalg.least_squares import least_squares
from ...linalg.sparse import Sparse, take
from ...linalg.system import System
from ...operators.equilibration import Scales, equilibrate_operator, is_uneven
from ..recover.whitening import scales_of
from .exact import SIGNIFICANCE, rounding_deviation

_MAX_MARGIN = 0.02  # of atol
_MAX_TERMS = 30  # times ||y||. The rounding of terms that cancel by more excuses no residual.
_REFITS = 8
_GATHERED_ULPS = 2
_OPERATOR_ULPS = 5  # A fast transform rounds once in each of its stages.


class Goal(NamedTuple):
    """What the residual of each problem must meet. Each is (B, 1), apart from the scales."""

    scales: Scales  # Rows that are even all have the scale 1.
    y_norm: Tensor
    atol: Tensor  # 0 for A x = y
    tol: Tensor  # the relative residual that counts as a fit, which is 0 beside atol unless given
    margin: Tensor  # Steps aim this far inside atol, so that they do not merely tend to it.
    allows_rounding: Tensor  # whether a residual may exceed atol by the rounding of A x

    @classmethod
    def of(cls, system: System, relative_atol: Tensor, tol: float, is_given: bool) -> "Goal":
        y_norm = norm(system.y, keepdim=True)
        atol, full_margin = relative_atol * y_norm, tol / 2 * y_norm
        margin = full_margin.minimum(atol if is_given else _MAX_MARGIN * atol)
        tols = torch.full_like(atol, tol)
        if not is_given:
            tols = tols.masked_fill(atol > 0, 0)
        allows_rounding = (atol > 0) & (margin < full_margin)
        return cls(_scales(system), y_norm, atol, tols, margin, allows_rounding)

    def is_met(self, system: System, x: Tensor, residual: Tensor) -> Tensor:
        rows, y = self.scales.rows, system.y
        size, even_y_norm = norm(residual, keepdim=True), norm(rows * y, keepdim=True)
        is_within_tol = size <= self.tol * self.y_norm
        is_within_tol &= norm(rows * residual, keepdim=True) <= self.tol * even_y_norm
        if self.allows_rounding.any():
            terms = (x.abs() / self.scales.columns).sum(1, keepdim=True)
            terms = terms.minimum(_MAX_TERMS * even_y_norm)
            typical = (terms / (rows * y.shape[1] ** 0.5)).minimum(_MAX_TERMS * self.y_norm)
            rounding = SIGNIFICANCE * rounding_deviation(system.eps) * (y.abs() + typical)
            excess = norm((residual.abs() - rounding).clamp_min(0), keepdim=True)
            size = excess.where(self.allows_rounding, size)
        return is_within_tol | (size <= self.atol)


def _scales(system: System) -> Scales:
    """Equilibrate the shared matrix, and undo each problem's weights."""
    inner, y = system.operator.inner, system.y
    if isinstance(inner, BatchedMatrix):
        shared = tuple(map(inner.of_each_problem, scales_of(inner.matrices)))
    else:
        shared = equilibrate_operator(inner.operator, inner.column_weights, y)
    rows, columns = (side.expand(len(y), -1) for side in shared)
    _, factors, weights, _ = system.operator.adjustments
    if weights is not None:
        rows = rows.gather(1, weights.places) / weights.scales
        rows = rows.where(weights.scales > 0, rows[:, :1])
    if factors is not None:
        columns = (columns / factors).where(factors > 0, columns)
    # Rows that are even get the scale 1, and the columns make up for the factor that they lose.
    needs_scales = is_uneven(rows)[:, None]
    typical = rows.reciprocal().square().mean(1, keepdim=True).rsqrt()
    factor = rows.amin(1, keepdim=True).where(needs_scales, typical)
    return Scales((rows / factor).where(needs_scales, 1), columns * factor)


def rescaled(system: System, scales: Scales) -> System:
    """Return the same equations with rows and columns scaled. Its x is x / scales.columns."""
    operator, y = system.operator, system.y
    _, factors, weights, _ = operator.adjustments
    if weights is None:
        places = torch.arange(y.shape[1], device=y.device).expand_as(y)
        weights = SampleWeights(places, torch.ones_like(scales.rows), y.shape[1], channels=1)
    adjustments = Adjustments(
        operator.finite().expand(len(y)),
        scales.columns if factors is None else scales.columns * factors,
        weights._replace(scales=weights.scales * scales.rows),
    )
    adjusted = AdjustedOperator(operator.inner, adjustments)
    return System.of(adjusted, y * scales.rows, system.policy, system.model)


def exact_fit(system: System, scales: Scales, x: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Fit y on the support of x, adding columns that are missing and dropping those not needed.

    The second result is (B, 1): whether at most `most` columns leave nothing but rounding.
    """
    if not scales.is_uneven().any():
        return _refit(system, scales.columns.reciprocal(), x, most, _REFITS)
    lengths = torch.ones_like(scales.columns)
    terms, is_exact = _refit(rescaled(system, scales), lengths, x / scales.columns, most, _REFITS)
    return terms * scales.columns, is_exact


def _refit(
    system: System, lengths: Tensor, x: Tensor, most: int, refits: int
) -> tuple[Tensor, Tensor]:
    # Fitting the residual of x, and not y itself, leaves no error beyond the rounding of x.
    remainder = System.of(system.operator, system.y - system.apply(x), system.policy, system.model)
    remainder.workspace.deferring = False
    is_stored = system.operator.is_stored
    if not is_stored:
        # CG stops at the rounding of this, and should go only a little below that of y.
        remainder = replace(remainder, correlation=system.correlation / ROUNDING_ULPS)
    support = system.model.sparse(x).support
    fit = least_squares(remainder, support, Sparse.zero(system.y))
    x = x + fit.x.dense(system.n)
    terms = system.model.allowed(x).abs() * lengths
    rounding = rounding_deviation(system.eps) * terms.sum(1, keepdim=True)
    residual_norm = norm(fit.residual, keepdim=True)
    threshold = SIGNIFICANCE * rounding / system.y.shape[1] ** 0.5
    ulp_of_y = system.eps * norm(system.y, keepdim=True)
    if not is_stored:  # The errors of a fast transform can gather on a few of its columns.
        threshold = threshold.maximum(_GATHERED_ULPS * ulp_of_y)

    # One step along each unused column shows how large a term it would get.
    steps = system.model.allowed(system.correlate(fit.residual)) / lengths
    gains = steps.abs().masked_fill(x != 0, 0)
    is_missing = (gains > threshold) & (2 * gains >= gains.amax(1, keepdim=True))
    is_exact = residual_norm <= rounding + (1 if is_stored else _OPERATOR_ULPS) * ulp_of_y
    # A residual at the level of rounding gets a column only if that stands out from it.
    is_missing &= ~is_exact | (gains > SIGNIFICANCE * residual_norm / system.y.shape[1] ** 0.5)
    revised = torch.where(is_missing, steps / lengths, x * (terms > threshold))
    has_changed = ((revised != 0) != (x != 0)).any(1, keepdim=True)
    is_exact &= ~has_changed
    count = revised.count_nonzero(1)
    rows = (has_changed[:, 0] & (count > 0) & (count <= most)).nonzero()[:, 0]
    if refits and len(rows):
        rest = take((lengths, revised), rows)
        x[rows], is_exact[rows] = _refit(system.take(rows), *rest, most, refits - 1)
    return x, is_exact
