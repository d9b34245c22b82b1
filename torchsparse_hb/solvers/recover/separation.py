"""Whether another unit lies so near the span of a support that it could stand in for one.

A column's product with a random vector outside the span is its distance from the span times a
normal number. Such products clear the columns that are far away, and the rest are measured.
"""

import math

import torch
from torch import Tensor

from ...core.tensors import norm, seeded_probes, squared_magnitude
from ...linalg.adjusted import column_weights
from ...linalg.batched import BatchedMatrix
from ...linalg.least_squares import least_squares
from ...linalg.model import SparsityModel
from ...linalg.policy import fit_elements
from ...linalg.sparse import Sparse, Support, take
from ...linalg.subproblem import Gathered, InPlace, Subproblem
from ...linalg.system import System

PROBES = 8  # in a round, which also measures so many columns
_MOST_ROUNDS = 32  # a problem that still has suspects after these is not confirmed
_FEW_PROBES = 3  # which clear most columns of an exact fit
_SURPRISE = 16  # a column that is too near gets cleared with a chance below e^-16
_DIGITS_KEPT = 0.4  # the share of them that the fit on an independent support gives back
_CLEAR_PIVOT = 0.05  # above it, a support is independent and its fits need no refinement


def is_separated(system: System, support: Support, reach: Tensor) -> Tensor:
    """(B,): whether the support is independent, and all other units are beyond `reach` of it."""
    separated = _is_plainly_separated(system, support, reach)
    rows = (~separated).nonzero()[:, 0]
    if len(rows):
        part, own = system.narrowed(rows), take(support, rows)
        separated[rows] = _is_independent(part, own) & _are_others_far(part, own, reach[rows])
    return separated


def _gate(probes: int) -> float:
    """A mean of so many squared normal numbers hardly ever passes this (Laurent and Massart)."""
    return 1 + 2 * math.sqrt(_SURPRISE / probes) + 2 * _SURPRISE / probes


def _is_plainly_separated(system: System, support: Support, reach: Tensor) -> Tensor:
    """The usual case, for the price of one factorisation."""
    operator, (m, n), count = system.operator, system.operator.shape, len(system.y)
    if not operator.is_stored or not 0 < support.width <= m:
        return torch.zeros_like(reach, dtype=torch.bool)
    probes = _FEW_PROBES if float(reach.max()) ** 2 * _gate(_FEW_PROBES) * n < 1 else 2 * PROBES
    stored = operator if isinstance(operator, BatchedMatrix) else None
    is_shared = stored is not None and stored.owner is None
    vectors = seeded_probes((1, probes, m), system.y, seed=3)
    vectors = vectors if is_shared else vectors.expand(count, -1, -1)
    correlation = operator.correlate(vectors).expand(count, -1, -1)
    elements = fit_elements(m, support.width, stored is None or stored.matrices.gram is None)
    size, separated = system.policy.problems_per_sub_batch(elements), []
    for tile in (slice(first, first + size) for first in range(0, count, size)):
        part, own = system.narrowed(tile), take(support, tile)
        given = vectors.expand(count, -1, -1)[tile]
        products, pivot = _what_is_left(part, own, given, correlation[tile])
        nearest = _by_unit(part, _outside(part, own, _mean_square(products)))[0].amin(1)
        separated.append((pivot > _CLEAR_PIVOT) & (nearest > _gate(probes) * reach[tile] ** 2))
    return torch.cat(separated)


def _what_is_left(
    system: System, support: Support, vectors: Tensor, correlation: Tensor
) -> tuple[Tensor, Tensor]:
    """Up to sign, A^H times what a fit leaves of the `vectors`; and the fit's least pivot."""
    operator = system.operator
    stored = operator if isinstance(operator, BatchedMatrix) else None
    fit: Subproblem
    if stored is not None:
        fit = InPlace(stored, support, vectors, correlation)
    else:
        fit = Gathered(operator.atoms(support.columns) * support.mask()[:, :, None], vectors)
    solve, pivot = fit.factor()
    values = solve(fit.right_hand_side())
    products = None if stored is None else stored.by_gram(Sparse(support, values))
    if products is None:
        return operator.correlate(fit.residual(values)), pivot
    return products.sub_(correlation), pivot


def _is_independent(system: System, support: Support) -> Tensor:
    """If so, the fit of a vector in the span gives back the values that made it."""
    values = seeded_probes((PROBES, 1, support.width), system.y, seed=2)
    values = support.masked(values.expand(-1, len(system.y), -1))
    nothing = values.new_zeros(len(system.y), system.operator.shape[0])
    inside = torch.stack([system.operator.residual(nothing, support, v) for v in -values], 1)
    error = _fit(system, support, inside)[0] - values.permute(1, 2, 0)
    return norm(error.flatten(1)) <= system.eps**_DIGITS_KEPT * norm(
        values.transpose(0, 1).flatten(1)
    )


def _are_others_far(system: System, support: Support, reach: Tensor) -> Tensor:
    model, m = system.model, system.operator.shape[0]
    far = torch.zeros_like(reach, dtype=torch.bool)
    rows = torch.arange(len(reach), device=reach.device)
    # Squared distances times the number of rounds; infinite once a column has been cleared.
    sums = _outside(system, support, reach.new_zeros(len(reach), model.n))
    for rounds in range(1, _MOST_ROUNDS + 1):
        vectors = seeded_probes((1, PROBES, m), system.y, seed=3 + rounds)
        residuals = _fit(system, support, vectors.expand(len(rows), -1, -1))[1]
        sums += _mean_square(system.operator.correlate(residuals.contiguous()))
        estimates, columns = _by_unit(system, sums / rounds)
        lowest, units = estimates.topk(min(PROBES + 1, model.units), largest=False)
        suspect = lowest <= _gate(PROBES * rounds) * reach[:, None] ** 2
        near = torch.zeros_like(reach, dtype=torch.bool)
        if suspect.any():
            columns = columns.gather(1, units[:, :PROBES])
            picks = system.y.new_zeros(*columns.shape, model.n).scatter_(2, columns[:, :, None], 1)
            distances = norm(_fit(system, support, system.operator.apply(picks))[1])
            near = (suspect[:, :PROBES] & ~(distances > reach[:, None])).any(1)
            _clear(model, sums, units[:, :PROBES], suspect[:, :PROBES])
        unsettled = ~near & suspect[:, PROBES:].any(1)
        far[rows] = ~near & ~unsettled
        if len(going_on := unsettled.nonzero()[:, 0]) == 0:
            break
        system = system.narrowed(going_on)
        support, reach, rows, sums = take((support, reach, rows, sums), going_on)
    return far


def _mean_square(products: Tensor) -> Tensor:
    return squared_magnitude(products).sum(1).div_(products.shape[1] * (1 + products.is_complex()))


def _outside(system: System, support: Support, distances: Tensor) -> Tensor:
    """`distances`, made infinite for the support and for columns that were left out."""
    chosen = Sparse(support, support.mask().to(distances.dtype)).dense(system.model.n) > 0
    return distances.masked_fill_(chosen | (column_weights(system.operator) == 0), torch.inf)


def _by_unit(system: System, distances: Tensor) -> tuple[Tensor, Tensor]:
    """Each unit's distance, and the column that has it: a group is as far as its farthest."""
    groups = system.model.groups
    if groups is None:
        return distances, torch.arange(system.model.n, device=distances.device).expand_as(distances)
    members = system.model.by_unit(distances.nan_to_num(posinf=-1))
    farthest, member = members.masked_fill_(~groups.present, -1).max(1)
    return farthest.masked_fill_(farthest < 0, torch.inf), groups.members.gather(0, member)


def _clear(model: SparsityModel, sums: Tensor, units: Tensor, measured: Tensor) -> None:
    cleared = sums.new_zeros(len(sums), model.units).scatter_(1, units, measured.to(sums.dtype))
    sums.masked_fill_(model.spread(cleared)[:, : model.n] > 0, torch.inf)


def _fit(system: System, support: Support, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, width, count) values that fit (B, count, m) vectors, and what is left of those."""
    if support.width == 0:
        return vectors.new_zeros(len(vectors), 0, vectors.shape[1]), vectors
    model = SparsityModel(system.model.n, channels=vectors.shape[1])
    joint = System.of(system.operator, vectors.flatten(1), system.policy, model)
    joint.workspace.deferring = False
    fit = least_squares(joint, model.in_every_channel(support), Sparse.zero(joint.y))
    return fit.x.values.unflatten(1, (support.width, -1)), fit.residual.view(vectors.shape)
