"""What each problem of a chunk changes in the matrix that it shares: its rows, and its ridge."""

from functools import partial

import torch
from torch import Tensor

from ....core.tensors import safe_sqrt
from ....linalg.adjusted import AdjustedOperator, BatchedOperator
from ....linalg.batched import BatchedMatrix, Changes, MatrixFree, Rows
from ....linalg.matrices import Scaling, balancing_weights, normalizing_weights
from ....linalg.policy import Policy
from ....linalg.repeats import Repeats, repeated_in_operator
from ....operators.sample_weights import WeightedRows
from ...problems import Problems

_KEYS = 40  # numbers for each column, while repeats are sought


def adjusted(
    shared: BatchedMatrix | MatrixFree,
    problems: Problems,
    scaling: Scaling,
    policy: Policy,
    index: Tensor,
) -> BatchedOperator:
    """For the problems in `index`."""
    operator, y = problems.weighted_rows, problems.y
    if operator is None and problems.ridge is None:
        return shared

    def of_these(each: Tensor) -> Tensor:
        return each.flatten(0, -2).index_select(0, index)

    if operator is not None:
        norms, scales = of_these(operator._norms(y)), of_these(operator.scales)
        factors = balancing_weights(norms) if scaling.balances else None
        if scaling.normalize:
            find = partial(_repeated, operator, y, scaling.repeats, policy)
            repeated = of_these(operator._cached(scaling.repeats, y, find))
            factors = normalizing_weights(norms).masked_fill(repeated, 0)
        fewest = int((scales > 0).sum(1).cpu().numpy().min())
        rows = Rows(of_these(operator.places), scales, fewest, operator.channels)
        changes = Changes(norms.isfinite().all(1), factors, rows)
    else:
        if isinstance(shared, BatchedMatrix):
            norms = shared.of_each_problem(shared.matrices.norms)
        else:
            norms = problems.operator._norms(y)
        changes = Changes(shared.finite().expand(len(index)))
    batched = AdjustedOperator(shared, changes)
    if problems.ridge is None:
        return batched
    return _with_ridge(batched, norms, of_these(problems.ridge), scaling.normalize)


def _repeated(operator: WeightedRows, like: Tensor, repeats: Repeats, policy: Policy) -> Tensor:
    """(matrices, problems on each, n), for a few problems at a time."""
    count, each = len(operator.places), _KEYS * (operator.shape[1] + operator.base.shape[0])
    size = policy.problems_per_sub_batch(count * each)
    pairs = zip(operator.places.split(size, 1), operator.scales.split(size, 1), strict=True)
    parts = (WeightedRows(operator.base, *pair, operator.channels) for pair in pairs)
    found = (repeated_in_operator(part, like, repeats) for part in parts)
    return torch.cat([part.view(count, -1, operator.shape[1]) for part in found], 1)


def _with_ridge(
    batched: AdjustedOperator, norms: Tensor, ridge: Tensor, normalize: bool
) -> AdjustedOperator:
    weights, changes = batched.every_weight(), batched.changes
    diagonal = safe_sqrt(ridge) * (norms if weights is None else norms * weights)
    if not normalize:
        return AdjustedOperator(batched.inner, changes._replace(diagonal=diagonal))
    shrink = (1 + ridge).rsqrt()
    factors = shrink.expand_as(diagonal) if changes.factors is None else changes.factors * shrink
    return AdjustedOperator(
        batched.inner, changes._replace(factors=factors, diagonal=diagonal * shrink)
    )
