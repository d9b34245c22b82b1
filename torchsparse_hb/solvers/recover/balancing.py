"""Scaling the rows of a matrix to similar sizes, for data in mixed units.

One huge row makes all columns nearly parallel, which defeats every method. Scaling the rows undoes
that, and an x that fits the scaled problem exactly also fits the original.
"""

import dataclasses

import torch
from torch import Tensor

from ...core.tensors import power_of_two_scale, safe_norm, seeded_probes
from ...linalg.matrices import normalizing_weights
from ...operators import Dense, Operator
from ...operators.sample_weights import ScaledRows, WeightedRows
from ..engine.exactness import lower_quartile
from ..problems import Problems

_PROBES = 8
_MIN_SPREAD = 30  # Rows that are closer in size than this do little harm.


def with_balanced_rows(problems: Problems) -> Problems | None:
    """Return the problems with their large rows scaled down, or None if no row is large.

    The batch shape must be (matrices, problems on each).
    """
    sizes = _row_sizes(problems)
    # Rows below the lower quartile are not scaled up, since they may hold only rounding errors.
    spreads = (sizes / lower_quartile(sizes)).nan_to_num(1, 1).clamp_min(1)
    is_unbalanced = spreads.amax(-1, keepdim=True) > _MIN_SPREAD
    if not is_unbalanced.any():
        return None
    factors = torch.where(is_unbalanced, 1 / power_of_two_scale(spreads[..., None])[..., 0], 1)
    return dataclasses.replace(
        problems,
        operator=_scaled_rows(problems, factors),
        reuses_operator=False,
        y=problems.flattened(problems.with_channels_first(problems.y) * factors),
    )


def _row_sizes(problems: Problems) -> Tensor:
    """Estimate the norms of the rows, up to one factor, as if the columns had unit norm."""
    operator, y = problems.operator, problems.y
    probes = seeded_probes((_PROBES, 1, 1, operator.shape[1]), y)
    products = operator._forward(probes * normalizing_weights(operator._norms(y)))
    return safe_norm(products.movedim(0, -1))


def _scaled_rows(problems: Problems, factors: Tensor) -> Operator:
    operator, weighted = problems.operator, problems.weighted_rows
    if weighted is not None:
        scales = weighted.scales * factors
        return WeightedRows(weighted.base, weighted.places, scales, weighted.channels)
    if isinstance(operator, Dense):
        return Dense(operator._distinct(problems.y) * factors[..., None])
    every_row = torch.arange(operator.shape[0], device=factors.device)
    return ScaledRows(operator, every_row, factors.flatten())
