"""A least-squares fit that knows exactly what each addition, removal or exchange would change.

It keeps an orthonormal basis of the chosen columns, and the coordinates of every column in it.
A move is a rank-one update for each column that comes or goes. Nothing is squared, so it stays
accurate on coherent dictionaries. Columns must have unit norm, and the precision must be double.

Shapes: S slots for columns, g of them for each of s units; L channels; G units to choose from.
"""

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import BLOCK_ELEMENTS, norm, squared_magnitude
from ...linalg.adjusted import column_weights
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
    solver: Tensor  # (B, S, S): row i takes coordinates to slot i's value; if unused, it is free
    used: Tensor  # (B, S)
    outside: Tensor  # (B, g, g, G): inner products within each unit, of the parts outside the span
    residual: Tensor  # (B, L, m)

    @classmethod
    def empty(cls, system: System) -> "Tableau":
        sensing, y = system.sensing, system.by_channel(system.y)
        outside = _within_units(system).expand(len(y), -1, -1, -1).clone()
        none = (y.new_zeros(len(y), 0, size) for size in (*sensing.shape, y.shape[1], 0))
        basis, coordinates, projection, solver = none
        used = y.new_zeros(len(y), 0, dtype=torch.bool)
        return cls(basis, coordinates, projection, solver, used, outside, y.clone())

    def widened(self, slots: int) -> "Tableau":
        old = self.used.shape[1]
        basis, coordinates, projection = (F.pad(t, (0, 0, 0, slots - old)) for t in self[:3])
        solver = F.pad(self.solver, (0, slots - old) * 2)
        solver.diagonal(dim1=1, dim2=2)[:, old:] = 1
        used = F.pad(self.used, (0, slots - old))
        return Tableau(basis, coordinates, projection, solver, used, self.outside, self.residual)

    def values(self) -> Tensor:
        """(B, S, L)."""
        return (self.solver @ self.projection) * self.used[:, :, None]

    def prospects(self, system: System, units: int) -> Prospects:
        """For the removal of each of the first `units`."""
        model, g = system.model, system.model.unit_width
        own = self._own_directions(units, g)  # (B, 1 + s, g, S)
        shares = (own.flatten(1, 2) @ self.projection).unflatten(1, (-1, g))
        buffer, lead = partial(system.workspace.buffer, like=own), own.shape[:2]
        overlaps = buffer("overlaps", shape=(len(own), lead[1] * g, model.n))
        torch.bmm(own.flatten(1, 2), self.coordinates, out=overlaps)
        overlaps = model.by_unit(overlaps.unflatten(1, (-1, g)))
        # What each removal would hand back to the residual, and to each unit's part outside.
        slopes = model.by_unit(system.sensing.correlate(self.residual))[:, None]
        outside = self.outside.clone()[:, None]
        outside.diagonal(dim1=2, dim2=3).real.clamp_min_(0).add_(INSIDE)
        for share, overlap in zip(shares.unbind(2), overlaps.unbind(2), strict=True):
            out = buffer("slopes", shape=(*lead, *slopes.shape[2:]))
            slopes = torch.addcmul(
                slopes, share[..., None, None], overlap.conj()[:, :, None], out=out
            )
            out = buffer("outside", shape=(*lead, *outside.shape[2:]))
            outside = torch.addcmul(
                outside, overlap.conj()[:, :, :, None], overlap[:, :, None], out=out
            )
        costs = squared_magnitude(shares[:, 1:]).sum((2, 3))
        if not model.nonnegative:
            return Prospects(_gains(slopes, outside), costs, torch.ones_like(costs).bool())
        allowed, removable = slopes.sum((2, 3)) > 0, torch.ones_like(costs).bool()
        if g == 1:
            entering = slopes.sum(2)[:, :, 0] / outside[:, :, 0, 0]
            keeps_signs, removable = self._signs(
                own[:, :, 0], shares, overlaps, entering, len(model.included)
            )
            allowed &= keeps_signs
        return Prospects(_gains(slopes, outside).mul_(allowed), costs, removable)

    def _own_directions(self, units: int, g: int) -> Tensor:
        """Orthonormal coordinates of what only each unit adds to the span, after a row of zeros."""
        rows = (self.solver * self.used[:, :, None])[:, : units * g].unflatten(1, (units, g))
        rows = F.pad(rows, (0, 0, 0, 0, 1, 0))
        for a in range(g):
            row = rows[:, :, a]
            row /= norm(row, keepdim=True).clamp_min(_NEVER_ZERO)
            if a + 1 < g:
                rest = rows[:, :, a + 1 :]
                rest -= (rest @ row.conj()[..., None]) * row[:, :, None]
        return rows

    def _signs(
        self, own: Tensor, shares: Tensor, overlaps: Tensor, entering: Tensor, first: int
    ) -> tuple[Tensor, Tensor]:
        """Which moves, and which removals, leave each value from the `first` on at least 0.

        Values are summed over the channels.
        """
        solver = (self.solver * self.used[:, :, None])[:, : own.shape[1] - 1]
        x, leaning = (solver @ self.projection).sum(2), own @ solver.mT
        after_removal = x[:, None] - leaning * shares.sum((2, 3))[:, :, None]
        slack = -SIGN_SLACK * F.pad(x.abs(), (0, 1)).amax(1)[:, None, None]
        allowed = torch.ones_like(entering).bool()
        for slot, regression in enumerate((solver[:, first:] @ self.coordinates).unbind(1), first):
            change = regression[:, None] - leaning[:, :, slot, None] * overlaps[:, :, 0, 0]
            allowed &= after_removal[:, :, slot, None] - change * entering >= slack
        return allowed, (after_removal[:, 1:, first:] >= slack).all(2)

    def distances(self, system: System) -> Tensor:
        """(B, G): how far each unit reaches out of the span, squared; 1 for those left out."""
        reach = self.outside.flatten(1, 2)[:, :: system.model.unit_width + 1].real.amax(1)
        usable = system.model.by_unit(column_weights(system.sensing)).amax(1) > 0
        return torch.where(usable, reach, 1)

    def move(
        self, system: System, slot: Tensor, unit: Tensor, removes: Tensor, adds: Tensor
    ) -> None:
        """In place: empty the unit `slot` where `removes`, then put `unit` in it where `adds`."""
        groups, g = system.model.groups, system.model.unit_width
        if groups is None:
            self._replace_column(system, slot, unit, removes, adds)
            return
        never = torch.zeros_like(adds)
        for a in range(g):
            self._replace_column(system, slot * g + a, unit, removes, never)
        for a, (members, present) in enumerate(zip(groups.members, groups.present, strict=True)):
            self._replace_column(system, slot * g + a, members[unit], never, adds & present[unit])

    def _replace_column(
        self, system: System, slot: Tensor, column: Tensor, removes: Tensor, adds: Tensor
    ) -> None:
        rows, model = torch.arange(len(slot), device=slot.device), system.model
        free = self.solver[rows, slot]
        free = (free / norm(free, keepdim=True))[:, None]  # (B, 1, S)
        leaving = free * (removes & self.used[rows, slot])[:, None, None]
        old_vector = leaving.conj() @ self.basis
        old_row, old_share = leaving @ self.coordinates, leaving @ self.projection
        self.solver.baddbmm_(self.solver @ leaving.mH, leaving, alpha=-1)
        self.basis.baddbmm_(free.mT, old_vector, alpha=-1)
        self.residual.baddbmm_(old_share.mT, old_vector)

        vector = system.sensing.atoms(column[:, None])
        inside = vector @ self.basis.mH
        vector = vector - inside @ self.basis
        vector -= (vector @ self.basis.mH) @ self.basis  # twice is enough to be orthogonal
        length = norm(vector, keepdim=True)
        adds = adds & (length[:, 0, 0].square() > INSIDE)
        shrink = torch.where(adds[:, None, None], 1 / length, 0)
        vector *= shrink
        row, share = system.sensing.correlate(vector).conj(), vector.conj() @ self.residual.mT
        self.basis.baddbmm_(free.mT, vector)
        self.coordinates.addcmul_(free.mH, row - old_row)
        self.projection.addcmul_(free.mH, share - old_share)
        self.residual.baddbmm_(share.mT, vector, alpha=-1)

        changes = removes | adds
        kept = self.solver[rows, slot]
        self.solver.baddbmm_(self.solver @ inside.mT, free * shrink, alpha=-1)
        fresh = torch.where(adds[:, None], (free * shrink)[:, 0], free[:, 0])
        self.solver[rows, slot] = torch.where(changes[:, None], fresh, kept)
        self.used[rows, slot] = torch.where(changes, adds, self.used[rows, slot])
        for sign, products in ((1, old_row), (-1, row)):
            products = model.by_unit(products[:, 0])
            self.outside.addcmul_(products.conj()[:, :, None], products[:, None], value=sign)

    def exchange_slots(self, first: Tensor, second: Tensor) -> None:
        rows = torch.arange(len(first), device=first.device)
        for table in (self.solver, self.used):
            table[rows, first], table[rows, second] = table[rows, second], table[rows, first]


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


def _within_units(system: System) -> Tensor:
    """(B or 1, g, g, G): the inner products of the columns of each unit."""
    sensing, groups = system.sensing, system.model.groups
    weights = column_weights(sensing)
    if groups is None:
        return (weights > 0).to(system.y.dtype)[:, None, None]
    size = max(1, BLOCK_ELEMENTS // (len(weights) * len(groups.members) * max(sensing.shape)))
    blocks = []
    for members, present in zip(
        groups.members.split(size, 1), groups.present.split(size, 1), strict=True
    ):
        atoms = sensing.atoms(members.flatten().expand(len(weights), -1))
        atoms = atoms.unflatten(1, members.shape) * present[:, :, None]
        blocks.append(torch.einsum("baum,bcum->bacu", atoms.conj(), atoms))
    return torch.cat(blocks, 3)
