"""Trying every subset, where they are few.

A search moves one unit at a time, and only downhill. Among dependent columns it reaches an exact
fit on too many, from which every exchange is level, and it may never meet the sparser one.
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
from .records import Records
from .rules import INSIDE, PROGRESS

_CHEAP = 2**24  # numbers in the bases of all subsets
_AT_A_TIME, _TOGETHER = 2**18, 256  # numbers, so that they stay in the cache; and problems
_TEMPORARIES = 4  # as large as the bases, while they grow
_IN_THE_SPAN = 1e-11  # a squared distance
_ROUNDING = 1e-15  # of ||y||^2, in a squared residual that is found by subtraction


class _Subsets(NamedTuple):
    """P of them, on T matrices, for B problems; T is 1 or B."""

    units: Tensor  # (P, s), increasing after the included ones
    basis: Tensor  # (T, P, s g, r): a row is zero for padding, or for a column inside the span
    rss: Tensor  # (B, P); infinite if a unit adds nothing


def cheap_size(model: SparsityModel, m: int, units: int | None = None) -> int:
    """The largest size up to which all subsets of so many `units` can be tried."""
    fixed, g, work = len(model.included), model.unit_width, 0
    units = model.units if units is None else units
    for size in range(fixed + 1, units + 1):
        work += math.comb(units - fixed, size - fixed) * size * g * g * min(m, units * g)
        if work > _CHEAP:
            return size - 1
    return units


def offer_every_subset(
    system: System, records: Records, goal: Tensor, sizes: Tensor, most: int
) -> None:
    """For each problem up to its size, if that is at most `most`, or until a fit is exact.

    An exact fit that is still larger tries the subsets of the units that lie in its span.
    """
    model, m = system.model, system.operator.shape[0]

    def exact_sizes() -> Tensor:
        """0 where no fit is exact."""
        return (records.misfit(system) <= goal[:, None]).int().argmax(1)

    below = exact_sizes() - 1
    wanted = torch.where(below < 0, sizes, sizes.minimum(below)).clamp_max(most)
    for size in wanted.unique().tolist():
        rows = (wanted == size).nonzero()[:, 0]
        _offer(system, records, goal, rows, size, list(range(model.units)))
    exact = exact_sizes()
    is_crowded = records.nearest.gather(1, exact[:, None])[:, 0] < _IN_THE_SPAN
    for row in (is_crowded & (sizes > 0) & (exact > most + 1)).nonzero():
        units = records.units[row, exact[row], : int(exact[row])]
        is_inside = _reach(system.narrowed(row), units).scatter_(1, units, 0)[0] < _IN_THE_SPAN
        if len(pool := is_inside.nonzero()[:, 0].tolist()) < model.units:
            size = min(units.shape[1] - 1, cheap_size(model, m, len(pool)))
            _offer(system, records, goal, row, size, pool)


def _offer(
    system: System, records: Records, goal: Tensor, rows: Tensor, size: int, pool: list[int]
) -> None:
    """The best subsets of the `pool` become records, if they beat them."""
    included, (m, n) = system.model.included, system.operator.shape
    if size <= len(included) + 1:  # a search finds the best one unit
        return
    order = rows.new_tensor([*included, *(unit for unit in pool if unit not in included)])
    is_shared = len(column_weights(system.operator)) == 1
    for part in rows.split(_TOGETHER if is_shared else max(1, _AT_A_TIME // (m * n))):
        own = system.narrowed(part)
        if own.model.nonnegative and (included or not own.model.entrywise):
            _settle_signs(own, records, part, size)
        rss = records.rss[part, : size + 1]
        found = _best(own, order, (rss * (1 - PROGRESS)).where(rss > goal[part, None], -torch.inf))
        for s in (found[:, :, 0] >= 0).any(0).nonzero()[:, 0].tolist():
            among = (found[:, s, 0] >= 0).nonzero()[:, 0]
            units, theirs = order[found[among, s, :s]], own.narrowed(among)
            records.offer(theirs, part[among], Support(units), _reach(theirs, units).amin(1))


def _settle_signs(system: System, records: Records, rows: Tensor, largest: int) -> None:
    """The search watched only the signs of sums, so its records may be too good to be true."""
    own = take(records, rows)
    for size in range(1, largest + 1):
        rss = norm(own.refit(system, torch.full_like(rows, size)).residual).square()
        records.rss[rows, size] = own.rss[:, size].maximum(rss)


def _best(system: System, order: Tensor, bar: Tensor) -> Tensor:
    """(B, sizes, largest): each best subset, as places in `order`; -1 if none is under `bar`."""
    (atoms, y), largest = _with_few_rows(system, order), bar.shape[1] - 1
    found, fixed = order.new_full((*bar.shape, largest), -1), len(system.model.included)
    energy = norm(system.y, keepdim=True).square() * (1 - _ROUNDING)
    empty = _Subsets(order.new_zeros(1, 0), atoms.new_zeros(len(atoms), 1, 0, y.shape[2]), energy)
    room = min(_AT_A_TIME, system.policy.numbers_per_sub_batch() // (largest + _TEMPORARIES))
    for subsets in _supersets(empty, atoms, y, fixed, largest, room):
        if (s := subsets.units.shape[1]) > fixed + 1:
            rss, which = _allowed(system.model, subsets, atoms, y).min(1)
            found[:, s, :s] = subsets.units[which].where(
                rss[:, None] < bar[:, [s]], found[:, s, :s]
            )
            bar[:, s] = bar[:, s].minimum(rss)
    return found


def _reach(system: System, units: Tensor) -> Tensor:
    """(B, G): how far each other unit reaches out of the span of these, squared."""
    model, everyone = system.model, torch.arange(system.model.units, device=units.device)
    atoms, _ = _with_few_rows(system, everyone)
    chosen = atoms.expand(len(units), -1, -1, -1).take_along_dim(units[:, :, None, None], 1)
    basis = atoms.new_zeros(len(units), 1, 0, atoms.shape[3])
    for column in chosen.flatten(1, 2).unbind(1):
        basis = torch.cat([basis, _orthonormal(column[:, None, None], basis)], 2)
    lengths = squared_magnitude(atoms).sum(3)
    inside = squared_magnitude(matmul(atoms.flatten(1, 2), basis[:, 0].mH)).sum(2)
    reach = (lengths - inside.view(len(units), model.units, -1)).amax(2)
    return reach.masked_fill_(lengths.amax(2) == 0, 1).scatter_(1, units, 1)


def _with_few_rows(system: System, units: Tensor) -> tuple[Tensor, Tensor]:
    """The (T, G, g, r) columns of these units, and the (B, L, r) part of y in their span."""
    groups, y = system.model.groups, system.by_channel(system.y)
    columns = units[:, None] if groups is None else groups.members.T[units]
    count = len(column_weights(system.operator))
    atoms = system.operator.atoms(columns.flatten().expand(count, -1))
    if groups is not None:
        atoms = atoms * groups.present.T[units].flatten()[:, None]
    if atoms.shape[2] > atoms.shape[1]:
        basis, triangle = torch.linalg.qr(atoms.mT)
        atoms, y = triangle.mT * atoms.any(2, keepdim=True), matmul(y, basis.conj())
    return atoms.unflatten(1, columns.shape), y


def _supersets(
    parents: _Subsets, atoms: Tensor, y: Tensor, fixed: int, most: int, room: int
) -> Iterator[_Subsets]:
    """Depth first, with about `room` numbers at each depth."""
    size, numbers = parents.units.shape[1], torch.arange(atoms.shape[1], device=y.device)
    last = parents.units[:, -1:] if size else numbers.new_full((1, 1), -1)
    follows = numbers == last + 1 if size < fixed else numbers > last
    if not len(children := follows.nonzero()):  # `split` would give one empty part
        return
    each = len(atoms) * (size + 1) * atoms[0, 0].numel() + y.shape[:2].numel() * atoms.shape[2]
    for pairs in children.split(max(1, room // each)):
        parent, unit = pairs.T
        basis, rss = parents.basis[:, parent], parents.rss[:, parent]
        for column in atoms[:, unit].split(1, 2):
            basis = torch.cat([basis, _orthonormal(column, basis)], 2)
        new = basis[:, :, -atoms.shape[2] :]
        rss -= squared_magnitude(_shares(new, y)).sum((1, 3))
        if size >= fixed:
            rss.masked_fill_(~new.flatten(2).any(2), torch.inf)
        yield (
            subsets := _Subsets(torch.cat([parents.units[parent], unit[:, None]], 1), basis, rss)
        )
        if size + 1 < most:
            yield from _supersets(subsets, atoms, y, fixed, most, room)


def _orthonormal(rows: Tensor, basis: Tensor) -> Tensor:
    for _ in range(2):  # twice is enough
        rows = rows - (torch.linalg.vecdot(basis, rows)[..., None] * basis).sum(2, keepdim=True)
    length = norm(rows, keepdim=True)
    return rows * torch.where(length.square() > INSIDE, 1 / length, 0)


def _shares(basis: Tensor, y: Tensor) -> Tensor:
    """(B, L, P, rows): the coordinates of y."""
    return matmul(y, basis.flatten(1, 2).mH.squeeze(0)).unflatten(2, basis.shape[1:3])


def _allowed(model: SparsityModel, subsets: _Subsets, atoms: Tensor, y: Tensor) -> Tensor:
    """Their `rss`, but infinite for a fit with a negative value, if the model allows none."""
    if not model.nonnegative:
        return subsets.rss
    triangle = matmul(subsets.basis, atoms[:, subsets.units].flatten(2, 3).mT)
    triangle += torch.diag_embed(~subsets.basis.any(3))
    shares = _shares(subsets.basis, y).permute(0, 2, 3, 1)
    x = torch.linalg.solve_triangular(triangle, shares, upper=True)
    return subsets.rss.masked_fill((x < 0).flatten(2).any(2), torch.inf)
