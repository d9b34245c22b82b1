"""Tests whether another unit lies so near the span of a support that it could replace a member.

Take a random probe, and remove its projection on the span. A column's product with what is left is
its distance from the span times a normal number. So the mean square of a few such products
estimates every squared distance at once. Only the columns that may be near are measured exactly.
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

PROBES = 8  # A round draws this many probes, and measures this many columns exactly.
_MAX_ROUNDS = 32  # A problem that still has suspects after these is not confirmed.
_FEW_PROBES = 3  # These are enough to clear most columns of an exact fit.
_TAIL_EXPONENT = 16  # A column that is too near is cleared with a probability below e^-16.
_DIGITS_RECOVERED = 0.4  # A fit on an independent support gets this share of the digits right.
_SAFE_PIVOT = 0.05  # Above this, a support is independent and its fits need no refinement.


def is_separated(system: System, support: Support, min_distance: Tensor) -> Tensor:
    """Test that each support is independent, and all other units lie `min_distance` from its span.

    The columns have unit norm. `min_distance` and the result are (B,).
    """
    separated = _passes_quick_test(system, support, min_distance)
    rows = (~separated).nonzero()[:, 0]
    if len(rows):
        system = system.narrowed(rows)
        support = take(support, rows)
        is_independent = _is_independent(system, support)
        separated[rows] = is_independent & _are_others_far(system, support, min_distance[rows])
    return separated


def _chi_square_bound(probes: int) -> float:
    """Bound the mean of this many squared normal numbers (Laurent and Massart)."""
    return 1 + 2 * math.sqrt(_TAIL_EXPONENT / probes) + 2 * _TAIL_EXPONENT / probes


def _passes_quick_test(system: System, support: Support, min_distance: Tensor) -> Tensor:
    """Settle the usual case by one factorisation and one round of probes. False means unsure."""
    operator = system.operator
    m, n = operator.shape
    count = len(system.y)
    if not operator.is_stored or not 0 < support.width <= m:
        return torch.zeros_like(min_distance, dtype=torch.bool)
    # The few problems that need more probes than the typical one go on to the full test.
    few_suffice = float(min_distance.median()) ** 2 * _chi_square_bound(_FEW_PROBES) * n < 1
    probe_count = _FEW_PROBES if few_suffice else 2 * PROBES
    probes = seeded_probes((1, probe_count, m), system.y, seed=3)
    shares_matrix = isinstance(operator, BatchedMatrix) and operator.owner is None
    if not shares_matrix:
        probes = probes.expand(count, -1, -1)
    correlation = operator.correlate(probes).expand(count, -1, -1)
    probes = probes.expand(count, -1, -1)

    has_gram = isinstance(operator, BatchedMatrix) and operator.matrices.gram is not None
    size = system.policy.problems_per_sub_batch(fit_elements(m, support.width, not has_gram))
    separated = []
    for first in range(0, count, size):
        rows = slice(first, first + size)
        sub_batch = system.narrowed(rows)
        sub_support = take(support, rows)
        products, pivot = _probe_products(sub_batch, sub_support, probes[rows], correlation[rows])
        estimates = _exclude_support(sub_batch, sub_support, _mean_square(products))
        nearest = _unit_distances(sub_batch, estimates)[0].amin(1)
        is_far = nearest > _chi_square_bound(probe_count) * min_distance[rows] ** 2
        separated.append((pivot > _SAFE_PIVOT) & is_far)
    return torch.cat(separated)


def _probe_products(
    system: System, support: Support, probes: Tensor, correlation: Tensor
) -> tuple[Tensor, Tensor]:
    """Fit the probes on the support. Return +-A^H times their residuals, and the least pivot."""
    operator = system.operator
    fit: Subproblem
    if isinstance(operator, BatchedMatrix):
        fit = InPlace(operator, support, probes, correlation)
    else:
        fit = Gathered(operator.atoms(support.columns) * support.mask()[:, :, None], probes)
    solve, pivot = fit.factor()
    values = solve(fit.right_hand_side())
    if isinstance(operator, BatchedMatrix):
        products = operator.by_gram(Sparse(support, values))
        if products is not None:
            return products.sub_(correlation), pivot
    return operator.correlate(fit.residual(values)), pivot


def _is_independent(system: System, support: Support) -> Tensor:
    """Test that fitting random combinations of the columns gives back their coefficients."""
    values = seeded_probes((PROBES, 1, support.width), system.y, seed=2)
    values = support.masked(values.expand(-1, len(system.y), -1))
    zero = values.new_zeros(len(system.y), system.operator.shape[0])
    # The residual of -v against y = 0 is A v.
    combinations = torch.stack([system.operator.residual(zero, support, v) for v in -values], 1)
    error = _fit(system, support, combinations)[0] - values.permute(1, 2, 0)
    tolerance = system.eps**_DIGITS_RECOVERED * norm(values.transpose(0, 1).flatten(1))
    return norm(error.flatten(1)) <= tolerance


def _are_others_far(system: System, support: Support, min_distance: Tensor) -> Tensor:
    """Probe in rounds, until each problem has a unit that is too near or has no suspect left.

    A suspect is a unit whose estimated distance does not prove it far. Each round sharpens the
    estimates, and measures the nearest suspects exactly.
    """
    model = system.model
    m = system.operator.shape[0]
    all_far = torch.zeros_like(min_distance, dtype=torch.bool)
    rows = torch.arange(len(min_distance), device=min_distance.device)
    # These sum the rounds' estimates of the squared distances. A cleared column has infinity.
    sums = _exclude_support(system, support, min_distance.new_zeros(len(rows), model.n))
    for rounds in range(1, _MAX_ROUNDS + 1):
        probes = seeded_probes((1, PROBES, m), system.y, seed=3 + rounds)
        residuals = _fit(system, support, probes.expand(len(rows), -1, -1))[1]
        sums += _mean_square(system.operator.correlate(residuals.contiguous()))
        estimates, unit_columns = _unit_distances(system, sums / rounds)
        # One more unit than can be measured shows whether another round is needed.
        lowest, units = estimates.topk(min(PROBES + 1, model.units), largest=False)
        is_suspect = lowest <= _chi_square_bound(PROBES * rounds) * min_distance[:, None] ** 2

        has_near_unit = torch.zeros_like(min_distance, dtype=torch.bool)
        if is_suspect.any():
            units, is_measured = units[:, :PROBES], is_suspect[:, :PROBES]
            distances = _exact_distances(system, support, unit_columns.gather(1, units))
            has_near_unit = (is_measured & ~(distances > min_distance[:, None])).any(1)
            _clear_units(model, sums, units, is_measured)

        undecided = ~has_near_unit & is_suspect[:, PROBES:].any(1)
        all_far[rows] = ~has_near_unit & ~undecided
        remaining = undecided.nonzero()[:, 0]
        if len(remaining) == 0:
            break
        system = system.narrowed(remaining)
        support, min_distance, rows, sums = take((support, min_distance, rows, sums), remaining)
    return all_far


def _exact_distances(system: System, support: Support, columns: Tensor) -> Tensor:
    one_hot = system.y.new_zeros(*columns.shape, system.model.n).scatter_(2, columns[:, :, None], 1)
    return norm(_fit(system, support, system.operator.apply(one_hot))[1])


def _mean_square(products: Tensor) -> Tensor:
    """Turn (B, probes, n) products into (B, n) estimates of squared distances."""
    probe_variance = 2 if products.is_complex() else 1
    return squared_magnitude(products).sum(1).div_(products.shape[1] * probe_variance)


def _exclude_support(system: System, support: Support, distances: Tensor) -> Tensor:
    """Set `distances` to infinity for the support, and for columns that the solver ignores."""
    chosen = Sparse(support, support.mask().to(distances.dtype)).dense(system.model.n) > 0
    return distances.masked_fill_(chosen | (column_weights(system.operator) == 0), torch.inf)


def _unit_distances(system: System, distances: Tensor) -> tuple[Tensor, Tensor]:
    """Return each unit's distance and the column that has it. A group takes its farthest."""
    groups = system.model.groups
    if groups is None:
        return distances, torch.arange(system.model.n, device=distances.device).expand_as(distances)
    # Excluded columns and padding get -1, so that they are never the farthest.
    members = system.model.by_unit(distances.nan_to_num(posinf=-1))
    farthest, member = members.masked_fill_(~groups.present, -1).max(1)
    return farthest.masked_fill_(farthest < 0, torch.inf), groups.members.gather(0, member)


def _clear_units(model: SparsityModel, sums: Tensor, units: Tensor, where: Tensor) -> None:
    cleared = sums.new_zeros(len(sums), model.units).scatter_(1, units, where.to(sums.dtype))
    sums.masked_fill_(model.spread(cleared)[:, : model.n] > 0, torch.inf)


def _fit(system: System, support: Support, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Fit (B, count, m) vectors. Return the (B, width, count) coefficients and the residuals."""
    if support.width == 0:
        return vectors.new_zeros(len(vectors), 0, vectors.shape[1]), vectors
    # As the channels of one joint problem, the vectors share a factorisation.
    model = SparsityModel(system.model.n, channels=vectors.shape[1])
    joint = System.of(system.operator, vectors.flatten(1), system.policy, model)
    joint.workspace.deferring = False
    fit = least_squares(joint, model.in_every_channel(support), Sparse.zero(joint.y))
    return fit.x.values.unflatten(1, (support.width, -1)), fit.residual.view(vectors.shape)
