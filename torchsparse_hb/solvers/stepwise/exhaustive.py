"""Exhaustive search over all subsets, for the sizes at which they are few.

The stepwise search moves one unit at a time, and only to a better fit. Among dependent columns it
can reach an exact fit on too many units, which no exchange improves, and so miss a sparser one.

Shapes use B problems on T matrices (T is 1 or B), L channels, G units of up to g columns, and P
subsets of s units. Columns have r = min(m, G g) rows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.products import matmul
from ...core.tensors import norm, squared_magnitude
from ...linalg.adjusted import column_weights
from ...linalg.model import SparsityModel
from ...linalg.sparse import Support, take
from ...linalg.system import System
from .records import Records, may_have_negative_records
from .rules import IN_SPAN, MIN_PROGRESS

_MAX_WORK = 2**24  # numbers in the bases of all subsets
_NUMBERS_AT_A_TIME = 2**18  # So many stay in the cache.
_PROBLEMS_AT_A_TIME = 256  # if they share a matrix
_TEMPORARIES = 4  # Growing the bases takes this many more tensors of their size.
_DEPENDENT = 1e-11  # A unit depends on a fit's units if its squared distance from them is less.
_RSS_ROUNDING = 1e-15  # An rss that is found by subtraction can be off by this much of ||y||^2.
_SCREENING_SLACK = 1e-12  # times ||y||^2, which is far more than the rounding of the screening


class _Subsets(NamedTuple):
    units: Tensor  # (P, s), in increasing order
    basis: Tensor  # (T, P, s g, r): orthonormal rows, or zero for padding and dependent columns
    rss: Tensor  # (B, P): infinite if some unit adds nothing to the span


def max_exhaustive_size(model: SparsityModel, m: int, units: int | None = None) -> int:
    """Return the largest size up to which it is cheap to try all subsets of so many `units`."""
    units = model.units if units is None else units
    included = len(model.included)
    rows = min(m, units * model.unit_width)
    work = 0
    for size in range(included + 1, units + 1):
        subsets = math.comb(units - included, size - included)
        work += subsets * size * model.unit_width**2 * rows
        if work > _MAX_WORK:
            return size - 1
    return units


def try_all_subsets(
    system: System, records: Records, exact_rss: Tensor, sizes: Tensor, max_size: int
) -> None:
    """Improve the records with all subsets of up to `sizes` units, and never more than `max_size`.

    Only subsets that are smaller than a known exact fit are tried. An exact fit that is too large
    for this to settle is thinned, by trying the subsets of the units that lie in its span.
    """
    model = system.model

    def smallest_exact_size() -> Tensor:
        """Return (B,), with 0 where no fit is exact."""
        return (records.unpenalized_rss(system) <= exact_rss[:, None]).int().argmax(1)

    below_exact = smallest_exact_size() - 1
    limits = torch.where(below_exact < 0, sizes, sizes.minimum(below_exact)).clamp_max(max_size)
    for size in limits.unique().tolist():
        rows = (limits == size).nonzero()[:, 0]
        _try_subsets_of(list(range(model.units)), size, system, records, exact_rss, rows)

    exact_size = smallest_exact_size()
    has_dependent_units = records.nearest.gather(1, exact_size[:, None])[:, 0] < _DEPENDENT
    for row in (has_dependent_units & (sizes > 0) & (exact_size > max_size + 1)).nonzero():
        units = records.units[row, exact_size[row], : int(exact_size[row])]
        distances = _distances(system.narrowed(row), units).scatter_(1, units, 0)[0]
        pool = (distances < _DEPENDENT).nonzero()[:, 0].tolist()
        if len(pool) < model.units:
            affordable = max_exhaustive_size(model, system.operator.shape[0], len(pool))
            size = min(units.shape[1] - 1, affordable)
            _try_subsets_of(pool, size, system, records, exact_rss, row)


def _try_subsets_of(
    pool: list[int],
    max_size: int,
    system: System,
    records: Records,
    exact_rss: Tensor,
    rows: Tensor,
) -> None:
    """Improve the records of `rows` with the best subset of `pool` of each size to `max_size`."""
    included = system.model.included
    if max_size <= len(included) + 1:  # The stepwise search finds the best single unit.
        return
    units = rows.new_tensor([*included, *(unit for unit in pool if unit not in included)])
    if len(column_weights(system.operator)) == 1:
        batch_size = _PROBLEMS_AT_A_TIME
    else:
        batch_size = max(1, _NUMBERS_AT_A_TIME // math.prod(system.operator.shape))
    for batch in rows.split(batch_size):
        subsystem = system.narrowed(batch)
        if may_have_negative_records(system.model):
            _correct_rss_for_signs(subsystem, records, batch, max_size)
        rss = records.rss[batch, : max_size + 1]
        to_beat = (rss * (1 - MIN_PROGRESS)).where(rss > exact_rss[batch, None], -torch.inf)
        best = _best_subsets(subsystem, units, to_beat)
        for size in (best[:, :, 0] >= 0).any(0).nonzero()[:, 0].tolist():
            improved = (best[:, size, 0] >= 0).nonzero()[:, 0]
            subset = units[best[improved, size, :size]]
            improved_system = subsystem.narrowed(improved)
            nearest = _distances(improved_system, subset).amin(1)
            records.try_support(improved_system, batch[improved], Support(subset), nearest)


def _correct_rss_for_signs(system: System, records: Records, rows: Tensor, max_size: int) -> None:
    """Raise the rss of each record to that of a true non-negative fit on its support."""
    selected = take(records, rows)
    for size in range(1, max_size + 1):
        rss = norm(selected.refit(system, torch.full_like(rows, size)).residual).square()
        records.rss[rows, size] = selected.rss[:, size].maximum(rss)


def _best_subsets(system: System, units: Tensor, to_beat: Tensor) -> Tensor:
    """Return the best subset of each size, as (B, sizes, max size) indices into `units`.

    `units` starts with the included ones. `to_beat` is the (B, sizes) rss that a subset must beat,
    and is overwritten. A size for which no subset does so has indices of -1.
    """
    atoms, y = _reduced_problem(system, units)
    max_size = to_beat.shape[1] - 1
    included = len(system.model.included)
    best = units.new_full((*to_beat.shape, max_size), -1)
    empty_set = _Subsets(
        units=units.new_zeros(1, 0),
        basis=atoms.new_zeros(len(atoms), 1, 0, y.shape[2]),
        rss=norm(system.y, keepdim=True).square() * (1 - _RSS_ROUNDING),
    )
    budget = system.policy.numbers_per_sub_batch() // (max_size + _TEMPORARIES)
    budget = min(_NUMBERS_AT_A_TIME, budget)
    for subsets in _supersets(empty_set, atoms, y, included, to_beat, budget):
        size = subsets.units.shape[1]
        if size <= included + 1:
            continue
        if system.model.nonnegative:
            rss, winner = subsets.rss.masked_fill(_is_negative(subsets, atoms, y), torch.inf).min(1)
        else:
            rss, winner = subsets.rss.min(1)
        is_better = rss[:, None] < to_beat[:, [size]]
        best[:, size, :size] = subsets.units[winner].where(is_better, best[:, size, :size])
        to_beat[:, size] = to_beat[:, size].minimum(rss)
    return best


def _supersets(
    parents: _Subsets, atoms: Tensor, y: Tensor, included: int, to_beat: Tensor, budget: int
) -> Iterator[_Subsets]:
    """Yield the `parents` extended by later units, up to the last size of `to_beat`, in batches.

    A child is its parent plus one later unit, so each subset appears once, and needs one more step
    of Gram-Schmidt for each new column. The walk is depth first, and holds about `budget` numbers
    at each depth. Every subset starts with the first `included` units. Most subsets have the last
    size, and need no basis for children of their own, so those that cannot win are left out.
    """
    size, max_size = parents.units.shape[1], to_beat.shape[1] - 1
    matrices, unit_count, unit_width, rows = atoms.shape
    indices = torch.arange(unit_count, device=y.device)
    last = parents.units[:, -1:] if size > 0 else indices.new_full((1, 1), -1)
    may_follow = (indices == last + 1) if size < included else (indices > last)
    # Screening costs time for each y, and saves it for each matrix, so it suits few y on a matrix.
    signals = y.shape[0] * y.shape[1]
    if size + 1 == max_size and unit_width == 1 and signals * max_size <= matrices * rows:
        may_follow &= _may_win(parents, atoms[:, :, 0], y, to_beat[:, max_size], budget)
    pairs = may_follow.nonzero()
    if len(pairs) == 0:  # `split` would give one empty batch.
        return
    numbers_per_child = unit_width * (matrices * (size + 1) * rows + signals)
    for batch in pairs.split(max(1, budget // numbers_per_child)):
        parent, unit = batch.T
        basis, rss = parents.basis[:, parent], parents.rss[:, parent]
        for column in atoms[:, unit].split(1, 2):
            basis = _extended(basis, column)
        new_vectors = basis[:, :, -unit_width:]
        rss -= squared_magnitude(_coordinates(new_vectors, y)).sum((1, 3))
        if size >= included:
            rss.masked_fill_(~new_vectors.flatten(2).any(2), torch.inf)
        children = _Subsets(torch.cat([parents.units[parent], unit[:, None]], 1), basis, rss)
        yield children
        if size + 1 < max_size:
            yield from _supersets(children, atoms, y, included, to_beat, budget)


def _may_win(parents: _Subsets, columns: Tensor, y: Tensor, to_beat: Tensor, budget: int) -> Tensor:
    """Return (P, G): whether a parent plus one of the (T, G, r) `columns` may beat some (B,) rss.

    A column a lowers the rss by |<a, residual>|^2 / (its squared distance from the parent's span).
    Matrix products give both numbers for all pairs at once. They lose digits by subtraction, so
    they only rule out the pairs that lose by more than that.
    """
    matrices, unit_count, _ = columns.shape
    count, channels, _ = y.shape
    size = parents.units.shape[1]
    adjoint = columns.mH.squeeze(0)
    correlations = matmul(y, adjoint)[:, :, None]  # (B, L, 1, G)
    squared_norms = squared_magnitude(columns).sum(2)[:, None]
    slack = _SCREENING_SLACK * squared_magnitude(y).sum((1, 2))[:, None, None]
    needed_gains = parents.rss - to_beat[:, None]

    batch_size = max(1, budget // (unit_count * (matrices * size + count * channels)))
    may_win = []
    for basis, needed_gain in zip(
        parents.basis.split(batch_size, 1), needed_gains.split(batch_size, 1), strict=True
    ):
        overlaps = matmul(basis.flatten(1, 2), adjoint).unflatten(1, basis.shape[1:3])
        distances = squared_norms - squared_magnitude(overlaps).sum(2)  # (T, P, G)
        coordinates = _coordinates(basis, y)
        products = correlations
        for i in range(size):
            products = products - coordinates[..., i, None] * overlaps[:, None, :, i]
        margins = squared_magnitude(products).sum(1) - needed_gain[:, :, None] * distances
        may_win.append((margins > -slack).any(0))
    return torch.cat(may_win)


def _is_negative(subsets: _Subsets, atoms: Tensor, y: Tensor) -> Tensor:
    """Return (B, P): whether the fit on each subset has a negative coefficient."""
    triangle = matmul(subsets.basis, atoms[:, subsets.units].flatten(2, 3).mT)
    triangle += torch.diag_embed(~subsets.basis.any(3))  # Zero rows would make it singular.
    coordinates = _coordinates(subsets.basis, y).permute(0, 2, 3, 1)
    x = torch.linalg.solve_triangular(triangle, coordinates, upper=True)
    return (x < 0).flatten(2).any(2)


def _distances(system: System, units: Tensor) -> Tensor:
    """Return (B, G) squared distances from the span of the (B, s) `units`.

    A group's distance is that of its farthest column. Zero columns and `units` themselves get 1.
    """
    unit_count = system.model.units
    atoms, _ = _reduced_problem(system, torch.arange(unit_count, device=units.device))
    chosen = atoms.expand(len(units), -1, -1, -1).take_along_dim(units[:, :, None, None], 1)
    basis = atoms.new_zeros(len(units), 1, 0, atoms.shape[3])
    for column in chosen.flatten(1, 2).unbind(1):
        basis = _extended(basis, column[:, None, None])
    squared_norms = squared_magnitude(atoms).sum(3)
    in_span = squared_magnitude(matmul(atoms.flatten(1, 2), basis[:, 0].mH)).sum(2)
    distances = (squared_norms - in_span.view(len(units), unit_count, -1)).amax(2)
    return distances.masked_fill_(squared_norms.amax(2) == 0, 1).scatter_(1, units, 1)


def _reduced_problem(system: System, units: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (T, G, g, r) columns of `units` and the (B, L, r) y, reduced by QR if tall."""
    groups = system.model.groups
    y = system.by_channel(system.y)
    columns = units[:, None] if groups is None else groups.members.T[units]
    matrices = len(column_weights(system.operator))
    atoms = system.operator.atoms(columns.flatten().expand(matrices, -1))
    if groups is not None:
        atoms = atoms * groups.present.T[units].flatten()[:, None]
    if atoms.shape[2] > atoms.shape[1]:
        basis, triangle = torch.linalg.qr(atoms.mT)
        atoms = triangle.mT * atoms.any(2, keepdim=True)  # Zero columns must stay exactly zero.
        y = matmul(y, basis.conj())
    return atoms.unflatten(1, columns.shape), y


def _extended(basis: Tensor, column: Tensor) -> Tensor:
    """Append the unit vector that `column` adds to each basis, or zeros if it adds nothing."""
    for _ in range(2):  # Two passes of Gram-Schmidt make it orthogonal to working precision.
        coordinates = torch.linalg.vecdot(basis, column)
        column = column - (coordinates[..., None] * basis).sum(2, keepdim=True)
    length = norm(column, keepdim=True)
    column = column * torch.where(length.square() > IN_SPAN, 1 / length, 0)
    return torch.cat([basis, column], 2)


def _coordinates(basis: Tensor, y: Tensor) -> Tensor:
    """Return the (B, L, P, vectors) coordinates of y in each basis."""
    return matmul(y, basis.flatten(1, 2).mH.squeeze(0)).unflatten(2, basis.shape[1:3])
