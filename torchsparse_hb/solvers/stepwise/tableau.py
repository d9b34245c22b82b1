"""A least-squares fit that knows exactly what each addition, removal or exchange would change.

It keeps an orthonormal basis of the chosen columns, and the coordinates of every column in it.
A move is a rank-one update for each column that comes or goes. Nothing is squared, so it stays
accurate on coherent dictionaries. Columns must have unit norm, and the precision must be double.

Shapes: S places for the columns of s units, of up to g each; L channels; G units to choose from.
Those come in classes of similar size, so that one large group does not pad all the others.
"""

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.products import matmul
from ...core.tensors import BLOCK_ELEMENTS, norm, squared_magnitude
from ...linalg.adjusted import column_weights
from ...linalg.model import Groups, SparsityModel
from ...linalg.system import System
from .rules import INSIDE, SIGN_SLACK

_NEVER_ZERO = 1e-150  # its square is still a double


class Prospects(NamedTuple):
    """Changes in the squared residual. Row 0 of `gains` removes nothing, and row 1 + i unit i."""

    gains: Tensor  # (B, 1 + s, G): the fall from adding each unit after that removal
    costs: Tensor  # (B, s): the rise from each removal
    removable: Tensor  # (B, s): whether the removal leaves signs that the model allows


class Tableau(NamedTuple):
    basis: Tensor  # (B, S, m): its rows are a tight frame for the span
    coordinates: Tensor  # (B, S, n)
    projection: Tensor  # (B, S, L): the coordinates of y
    solver: Tensor  # (B, S, S): row i takes coordinates to place i's value; if unused, it is free
    used: Tensor  # (B, S)
    places: Tensor  # (B, s, g): those of each slot's columns, or -1
    # For each class, (B, g, g, G): inner products within a unit, of the parts outside the span.
    outside: tuple[Tensor, ...]
    residual: Tensor  # (B, L, m)

    @classmethod
    def empty(cls, system: System) -> "Tableau":
        operator, y = system.operator, system.by_channel(system.y)
        outside = tuple(each.expand(len(y), -1, -1, -1).clone() for each in _within_units(system))
        none = (y.new_zeros(len(y), 0, size) for size in (*operator.shape, y.shape[1], 0))
        basis, coordinates, projection, solver = none
        used = y.new_zeros(len(y), 0, dtype=torch.bool)
        places = y.new_zeros(len(y), 0, system.model.unit_width, dtype=torch.int64)
        return cls(basis, coordinates, projection, solver, used, places, outside, y.clone())

    def widened(self, model: SparsityModel, slots: int) -> "Tableau":
        old, new = self.used.shape[1], model.width(slots)
        basis, coordinates, projection = (F.pad(t, (0, 0, 0, new - old)) for t in self[:3])
        solver = F.pad(self.solver, (0, new - old) * 2)
        solver.diagonal(dim1=1, dim2=2)[:, old:] = 1
        used = F.pad(self.used, (0, new - old))
        places = F.pad(self.places, (0, 0, 0, slots - self.places.shape[1]), value=-1)
        return Tableau(basis, coordinates, projection, solver, used, places, *self[-2:])

    def values(self) -> Tensor:
        """(B, s, g, L)."""
        return _rows(matmul(self.solver, self.projection), self.places)

    def prospects(self, system: System, units: int) -> Prospects:
        """For the removal of each of the first `units`."""
        model, places = system.model, self.places[:, :units]
        solver = _rows(self.solver, places[:, :, : _extent(places >= 0)])
        own = _own_directions(solver)  # (B, 1 + s, g, S)
        lead, g, buffer = own.shape[:2], own.shape[2], partial(system.workspace.buffer, like=own)
        shares = matmul(own.flatten(1, 2), self.projection).unflatten(1, (-1, g))
        overlaps = buffer("overlaps", shape=(len(own), lead[1] * g, model.n))
        overlaps = matmul(own.flatten(1, 2), self.coordinates, out=overlaps).unflatten(1, (-1, g))
        costs = squared_magnitude(shares[:, 1:]).sum((2, 3))
        gains, removable = [], torch.ones_like(costs).bool()
        each = (
            _by_class(model, overlaps),
            _by_class(model, system.operator.correlate(self.residual)),
        )
        for number, (overlaps, slopes, outside) in enumerate(zip(*each, self.outside, strict=True)):
            # What each removal would hand back to the residual, and to each unit's part outside.
            slopes, outside = slopes[:, None], outside.clone()[:, None]
            outside.diagonal(dim1=2, dim2=3).real.clamp_min_(0).add_(INSIDE)
            for share, overlap in zip(shares.unbind(2), overlaps.unbind(2), strict=True):
                out = buffer(f"slopes {number}", shape=(*lead, *slopes.shape[2:]))
                slopes = torch.addcmul(
                    slopes, share[..., None, None], overlap.conj()[:, :, None], out=out
                )
                out = buffer("outside", shape=(*lead, *outside.shape[2:]))
                outside = torch.addcmul(
                    outside, overlap.conj()[:, :, :, None], overlap[:, :, None], out=out
                )
            allowed = slopes.sum((2, 3)) > 0 if model.nonnegative else None
            if allowed is not None and model.unit_width == 1:
                entering = slopes.sum(2)[:, :, 0] / outside[:, :, 0, 0]
                keeps_signs, removable = self._signs(
                    solver[:, :, 0], own[:, :, 0], shares, overlaps, entering, len(model.included)
                )
                allowed &= keeps_signs
            gain = _gains(slopes, outside)
            gains.append(gain if allowed is None else gain.mul_(allowed))
        return Prospects(_joined(model, gains), costs, removable)

    def _signs(
        self,
        solver: Tensor,
        own: Tensor,
        shares: Tensor,
        overlaps: Tensor,
        entering: Tensor,
        first: int,
    ) -> tuple[Tensor, Tensor]:
        """Which moves, and which removals, leave each value from the `first` on at least 0.

        Values are summed over the channels.
        """
        x, leaning = matmul(solver, self.projection).sum(2), matmul(own, solver.mT)
        after_removal = x[:, None] - leaning * shares.sum((2, 3))[:, :, None]
        slack = -SIGN_SLACK * F.pad(x.abs(), (0, 1)).amax(1)[:, None, None]
        allowed = torch.ones_like(entering).bool()
        regressions = matmul(solver[:, first:], self.coordinates)
        for slot, regression in enumerate(regressions.unbind(1), first):
            change = regression[:, None] - leaning[:, :, slot, None] * overlaps[:, :, 0, 0]
            allowed &= after_removal[:, :, slot, None] - change * entering >= slack
        return allowed, (after_removal[:, 1:, first:] >= slack).all(2)

    def distances(self, system: System) -> Tensor:
        """(B, G): how far each unit reaches out of the span, squared; 1 for those left out."""
        reach = _joined(system.model, [o.diagonal(0, 1, 2).real.amax(2) for o in self.outside])
        usable = system.model.by_unit(column_weights(system.operator)).amax(1) > 0
        return torch.where(usable, reach, 1)

    def move(
        self, system: System, slot: Tensor, unit: Tensor, removes: Tensor, adds: Tensor
    ) -> None:
        """In place: empty the unit `slot` where `removes`, then put `unit` in it where `adds`."""
        if (groups := system.model.groups) is None:
            self._replace_column(system, slot, 0, unit, removes, adds)
            return
        never, rows = torch.zeros_like(adds), torch.arange(len(slot), device=slot.device)
        for a in range(_extent((self.places[rows, slot] >= 0) & removes[:, None])):
            self._replace_column(system, slot, a, unit, removes, never)
        members, joining = groups.members.T[unit], groups.present.T[unit] & adds[:, None]
        for a in range(_extent(joining)):
            self._replace_column(system, slot, a, members[:, a], never, joining[:, a])

    def _replace_column(
        self,
        system: System,
        slot: Tensor,
        member: int,
        column: Tensor,
        removes: Tensor,
        adds: Tensor,
    ) -> None:
        rows = torch.arange(len(slot), device=slot.device)
        held = self.places[rows, slot, member]
        removes = removes & (held >= 0)
        place = torch.where(held >= 0, held, self.used.to(torch.int8).argmin(1))
        free = self.solver[rows, place]
        free = (free / norm(free, keepdim=True))[:, None]  # (B, 1, S)
        leaving = free * removes[:, None, None]
        old_vector = matmul(leaving.conj(), self.basis)
        old_row, old_share = matmul(leaving, self.coordinates), matmul(leaving, self.projection)
        self.solver.baddbmm_(matmul(self.solver, leaving.mH), leaving, alpha=-1)
        self.basis.baddbmm_(free.mT, old_vector, alpha=-1)
        self.residual.baddbmm_(old_share.mT, old_vector)

        vector = system.operator.atoms(column[:, None])
        inside = matmul(vector, self.basis.mH)
        vector = vector - matmul(inside, self.basis)
        # A second pass is enough to make it orthogonal.
        vector -= matmul(matmul(vector, self.basis.mH), self.basis)
        length = norm(vector, keepdim=True)
        adds = adds & (length[:, 0, 0].square() > INSIDE)
        shrink = torch.where(adds[:, None, None], 1 / length, 0)
        vector *= shrink
        row = system.operator.correlate(vector).conj()
        share = matmul(vector.conj(), self.residual.mT)
        self.basis.baddbmm_(free.mT, vector)
        self.coordinates.addcmul_(free.mH, row - old_row)
        self.projection.addcmul_(free.mH, share - old_share)
        self.residual.baddbmm_(share.mT, vector, alpha=-1)

        changes = removes | adds
        kept = self.solver[rows, place]
        self.solver.baddbmm_(matmul(self.solver, inside.mT), free * shrink, alpha=-1)
        fresh = torch.where(adds[:, None], (free * shrink)[:, 0], free[:, 0])
        self.solver[rows, place] = torch.where(changes[:, None], fresh, kept)
        self.used[rows, place] = torch.where(changes, adds, self.used[rows, place])
        self.places[rows, slot, member] = torch.where(adds, place, held.masked_fill(removes, -1))
        for sign, products in ((1, old_row), (-1, row)):
            parts = _by_class(system.model, products[:, 0])
            for outside, part in zip(self.outside, parts, strict=True):
                outside.addcmul_(part.conj()[:, :, None], part[:, None], value=sign)

    def exchange_slots(self, first: Tensor, second: Tensor) -> None:
        rows, places = torch.arange(len(first), device=first.device), self.places
        places[rows, first], places[rows, second] = places[rows, second], places[rows, first]


def _rows(table: Tensor, places: Tensor) -> Tensor:
    """(B, s, g, width) from (B, S, width), with zeros where there is no place."""
    problems = torch.arange(len(table), device=table.device)[:, None, None]
    return table[problems, places] * (places >= 0)[..., None]


def _extent(is_present: Tensor) -> int:
    """How far along the last dimension any is, and at least 1."""
    if is_present.shape[-1] == 1:
        return 1
    return 1 + max(is_present.flatten(0, -2).any(0).nonzero()[:, 0].tolist(), default=0)


def _by_class(model: SparsityModel, columns: Tensor) -> list[Tensor]:
    """(..., n) as (..., g, G) for each class."""
    if model.groups is None:
        return [columns[..., None, :]]
    return [groups.of_columns(columns) for groups in model.groups.by_size[0]]


def _joined(model: SparsityModel, parts: list[Tensor]) -> Tensor:
    """(..., units), from the classes."""
    if model.groups is None or len(parts) == 1:
        return parts[0]
    return torch.cat(parts, -1)[..., model.groups.by_size[1]]


def _own_directions(solver: Tensor) -> Tensor:
    """Orthonormal coordinates of what only each unit adds to the span, after a row of zeros."""
    rows = F.pad(solver, (0, 0, 0, 0, 1, 0))
    for a in range(g := rows.shape[2]):
        row = rows[:, :, a]
        row /= norm(row, keepdim=True).clamp_min(_NEVER_ZERO)
        if a + 1 < g:
            rest = rows[:, :, a + 1 :]
            rest -= matmul(rest, row.conj()[..., None]) * row[:, :, None]
    return rows


def _gains(slopes: Tensor, outside: Tensor) -> Tensor:
    """slopes^H outside^-1 slopes for each unit, by elimination. Both are overwritten."""
    total = None
    for a in range(outside.shape[2]):
        pivot, slope = outside[:, :, a, a].real, slopes[:, :, :, a]
        if a:
            pivot.clamp_min_(INSIDE)
        if a + 1 < outside.shape[2]:
            ratio = outside[:, :, a + 1 :, a] / pivot[:, :, None]
            slopes[:, :, :, a + 1 :] -= ratio[:, :, None] * slope[:, :, :, None]
            outside[:, :, a + 1 :, a + 1 :] -= (
                ratio[:, :, :, None] * outside[:, :, None, a, a + 1 :]
            )
        energy = squared_magnitude(slope) if slope.is_complex() else slope.square_()
        gain = (energy[:, :, 0] if energy.shape[2] == 1 else energy.sum(2)).div_(pivot)
        total = gain if total is None else total.add_(gain)
    assert total is not None
    return total


def _within_units(system: System) -> list[Tensor]:
    """For each class, (B or 1, g, g, G): the inner products of the columns of each unit."""
    operator, groups = system.operator, system.model.groups
    weights = column_weights(operator)
    if groups is None:
        return [(weights > 0).to(system.y.dtype)[:, None, None]]

    def products(members: Tensor, present: Tensor) -> Tensor:
        atoms = operator.atoms(members.flatten().expand(len(weights), -1))
        atoms = atoms.unflatten(1, members.shape) * present[:, :, None]
        return torch.einsum("baum,bcum->bacu", atoms.conj(), atoms)

    def in_blocks(own: Groups) -> Tensor:
        size = max(1, BLOCK_ELEMENTS // (len(weights) * len(own.members) * max(operator.shape)))
        return torch.cat(
            [*map(products, own.members.split(size, 1), own.present.split(size, 1))], 3
        )

    return list(map(in_blocks, groups.by_size[0]))
