"""What each problem of a chunk changes in the matrix that it shares: its rows, and its ridge."""

from functools import partial

import torch
from torch import Tensor

from ...linalg.adjusted import AdjustedSensing, Changes, Rows, Sensing
from ...linalg.matrices import Scaling, balancing_weights, normalizing_weights
from ...linalg.repeats import repeated_in_operator
from ...linalg.sensing import MatrixSensing, OperatorSensing
from ...operators.own_rows import OwnRows
from ..arguments import Problems


def adjusted(
    shared: MatrixSensing | OperatorSensing, problems: Problems, scaling: Scaling, index: Tensor
) -> Sensing:
    """For the problems in `index`."""
    operator, y = problems.operator, problems.y
    if not isinstance(operator, OwnRows) and problems.ridge is None:
        return shared

    def of_these(each: Tensor) -> Tensor:
        return each.flatten(0, -2).index_select(0, index)

    if isinstance(operator, OwnRows):
        norms, scales = of_these(operator._norms(y)), of_these(operator.scales)
        factors = balancing_weights(norms) if scaling.balances else None
        if scaling.normalize:
            find = partial(repeated_in_operator, operator, y, scaling.repeats)
            repeated = of_these(operator._cached(scaling.repeats, y, find))
            factors = normalizing_weights(norms).masked_fill(repeated, 0)
        fewest = int((scales > 0).sum(1).min())
        rows = Rows(of_these(operator.places), scales, fewest, operator.channels)
        changes = Changes(norms.isfinite().all(1), factors, rows)
    else:
        if isinstance(shared, MatrixSensing):
            norms = shared.of_each_problem(shared.matrices.norms)
        else:
            norms = operator._norms(y)
        changes = Changes(shared.finite().expand(len(index)))
    sensing = AdjustedSensing(shared, changes)
    if problems.ridge is None:
        return sensing
    return _with_ridge(sensing, norms, of_these(problems.ridge), scaling.normalize)


def _with_ridge(
    sensing: AdjustedSensing, norms: Tensor, ridge: Tensor, normalize: bool
) -> AdjustedSensing:
    weights, changes = sensing.every_weight(), sensing.changes
    # The inner `where` keeps the gradient at a ridge of 0 finite.
    root = torch.where(ridge > 0, torch.where(ridge > 0, ridge, 1).sqrt(), 0)
    diagonal = root * (norms if weights is None else norms * weights)
    if not normalize:
        return AdjustedSensing(sensing.inner, changes._replace(diagonal=diagonal))
    shrink = (1 + ridge).rsqrt()
    factors = shrink.expand_as(diagonal) if changes.factors is None else changes.factors * shrink
    return AdjustedSensing(
        sensing.inner, changes._replace(factors=factors, diagonal=diagonal * shrink)
    )
