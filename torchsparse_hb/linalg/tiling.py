"""Cutting a chunk's fits into tiles, and giving each tile its cheapest route.

The device is asked once for all the sizes, and told once where every problem goes.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..core.devices import with_cholesky
from ..core.transfers import as_index
from .adjusted import Sensing
from .costs import CPU_PANELS, PANELS, PLANNING, Costs, Load
from .policy import fit_flops
from .routes.complement import Complement
from .routes.route import Fit, Route, Tile
from .sensing import MatrixSensing, places_of
from .sparse import Support, take
from .system import System

# Sizes are priced in classes: so many for each factor of e in a size, or in its distance from m.
_CLASSES_BY_SIZE, _CLASSES_NEAR_SQUARE, _SMALL = 20, 1.5, 32
_LAUNCHES_PER_TILE, _REMEMBERED = 15, 4
_LAUNCHES_AROUND_PRODUCTS = 20  # in a fit on several matrices, which gathered columns spare it
_FIT_OVER_FACTOR = 4  # the time of a small fit, over that of its arithmetic
_LEAST_FOR_CPU_PANELS = 32  # columns
_PANELS_IF_INSISTED = 4  # so that small blocks have several too


@dataclass(frozen=True)
class Tiling:
    tiles: list[tuple[Route, Tile]]
    rows: list[np.ndarray]  # of each tile's problems
    owners: np.ndarray | None  # None if all share one matrix, or asking would stall the device

    @classmethod
    def of(cls, system: System, support: Support, routes: Sequence[Route]) -> "Tiling | None":
        """None if none of the routes may be used."""
        assert isinstance(system.sensing, MatrixSensing)
        sizes, owners = _read(system, support)
        workspace, known = system.workspace, system.sensing.tilings
        # Most iterations have the sizes of the one before, and have learnt nothing new.
        learnt = workspace.deferring, workspace.failed.total(), workspace.inverses is None
        key = sizes.tobytes(), system.model.channels, learnt, *routes
        if (tiling := known.pop(key, None)) is None:
            tiling = cls.for_sizes(system, sizes, owners, routes)
        known[key] = tiling
        if len(known) > _REMEMBERED:
            del known[next(iter(known))]
        return tiling

    @classmethod
    def for_sizes(
        cls, system: System, sizes: np.ndarray, owners: np.ndarray | None, routes: Sequence[Route]
    ) -> "Tiling | None":
        order, policy = np.argsort(-sizes, kind="stable"), system.policy
        widest = int(sizes[order[0]])
        routes = [r for r in routes if r.name not in policy.avoided and r.serves(system, widest)]
        routes = [route for route in routes if route.name in policy.insisted] or routes
        if not routes:
            return None
        pricing, tiles, rows = _Pricing.of(system, widest), [], []
        runs = pricing.cheapest(sizes[order], routes)
        pricing = pricing.reserving(*(route for route, _ in runs))
        for route, run in runs:
            load = Load(run.stop - run.start, 1, *sizes[order[[run.start, run.stop - 1]]].tolist())
            members = order[run]
            if owners is not None:  # so that a tile reads few matrices
                members = members[np.argsort(owners[members], kind="stable")]
            pieces = pricing.pieces(route, load)
            for own in [members] if pieces == 1 else np.array_split(members, pieces):
                tile = pricing.tile(sizes[own], None if owners is None else owners[own])
                tiles.append((route, tile))
                rows.append(own)
        return cls(tiles, rows, owners)

    def parts(
        self, system: System, support: Support
    ) -> Iterator[tuple[Route, System, Support, Tile]]:
        sensing: Sensing
        if self._is_whole:
            yield self.tiles[0][0], system, support, self.tiles[0][1]
            return
        table, slots = np.concatenate(self.rows)[None], [1] * len(self.tiles)
        if self.owners is not None:
            pairs = zip(self.tiles, self.rows, strict=True)
            placed = [places_of(self.owners[own] - tile.span.start) for (_, tile), own in pairs]
            table = np.concatenate([table, np.concatenate([places for places, _ in placed], 1)])
            slots = [most for _, most in placed]
        sent, first = as_index(table, system.y.device), 0
        y, correlation, support = take((system.y, system.correlation, support), sent[0])
        for (route, tile), most in zip(self.tiles, slots, strict=True):
            own = slice(first, first := first + tile.load.count)
            if self.owners is not None:
                owner, place = sent[1:, own] if tile.load.matrices > 1 else (None, None)
                viewed = tile.matrices.subset(tile.span)
                sensing = MatrixSensing(viewed, system.policy, owner, place, most)
            else:
                sensing = system.sensing.take(sent[0, own])
            part = replace(system, sensing=sensing, y=y[own], correlation=correlation[own])
            yield route, part, take(support, own), tile

    def joined(self, fits: list[Fit]) -> Fit:
        if self._is_whole:
            return fits[0]
        back = as_index(np.concatenate(self.rows).argsort(), fits[0].values.device)
        whole = fits[0] if len(fits) == 1 else Fit(*map(torch.cat, zip(*fits, strict=True)))
        return take(whole, back)

    def by_route(self, chosen: np.ndarray) -> dict[Route, np.ndarray]:
        """The rows for which `chosen` holds, under the route that each took."""
        found = defaultdict(list)
        for (route, _), own in zip(self.tiles, self.rows, strict=True):
            if chosen[own].any():
                found[route].append(own[chosen[own]])
        return {route: np.concatenate(parts) for route, parts in found.items()}

    @property
    def _is_whole(self) -> bool:
        """Whether the chunk can run as it lies. Many products repay a table without gaps."""
        return len(self.tiles) == 1 and (self.owners is None or not self.tiles[0][0].is_iterative)


def _read(system: System, support: Support) -> tuple[np.ndarray, np.ndarray | None]:
    assert isinstance(system.sensing, MatrixSensing)
    owner, sizes = system.sensing.owner, np.full(*support.columns.shape)
    if system.workspace.deferring:
        return sizes, None
    counted = None if support.valid is None else support.valid.sum(1)
    wanted = [tensor for tensor in (counted, owner) if tensor is not None]
    if not wanted:
        return sizes, None
    found = torch.stack(wanted).cpu().numpy()
    return sizes if counted is None else found[0].clip(1), None if owner is None else found[-1]


@dataclass(frozen=True)
class _Pricing:
    system: System
    sensing: MatrixSensing
    costs: Costs
    reserved: dict[str, int]  # the numbers that routes hold for the whole chunk

    @classmethod
    def of(cls, system: System, widest: int) -> "_Pricing":
        sensing, policy, y = system.sensing, system.policy, system.y
        assert isinstance(sensing, MatrixSensing)
        costs = Costs(policy.rates, *sensing.shape, y.dtype, system.model.channels)
        are_few = (
            sensing.owner is not None
            and not policy.insisted
            and (
                costs.columns(Load(len(y), 1, widest, widest))
                < costs.launches(_LAUNCHES_AROUND_PRODUCTS)
            )
        )
        if are_few or sensing.matrices.gram is None:
            costs = replace(costs, has_gram=False)
        # Panels are written in place, and would cross to the host for each corner's factor.
        factors_here = with_cholesky(y.device, y.dtype) == y.device
        if "panels" in policy.avoided or system.is_differentiated or not factors_here:
            costs = replace(costs, panels=())
        elif "panels" in policy.insisted:
            width = min(max(widest // _PANELS_IF_INSISTED, 1), *PANELS)
            costs = replace(costs, panels=(width,), whole=False)
        elif not policy.accelerator and widest >= _LEAST_FOR_CPU_PANELS:
            costs = replace(costs, panels=CPU_PANELS)
        made = system.workspace.inverses
        return cls(system, sensing, costs, {} if made is None else {Complement.name: made.elements})

    def reserving(self, *routes: Route) -> "_Pricing":
        """With no room for tiles where these routes keep what they share."""
        shared = {route.name: route.shared_elements(self.system) for route in routes}
        reserved = self.reserved | {name: size for name, size in shared.items() if size}
        return self if reserved == self.reserved else replace(self, reserved=reserved)

    def tile(self, sizes: np.ndarray, owners: np.ndarray | None) -> Tile:
        matrices = self.sensing.matrices
        first, stop = (0, len(matrices.raw)) if owners is None else (owners[0], owners[-1] + 1)
        load = Load(len(sizes), int(stop - first), int(sizes.max()), int(sizes.min()))
        return Tile(load, self.costs, matrices, slice(int(first), int(stop)))

    def pieces(self, route: Route, load: Load) -> Any:
        """Into how many tiles memory cuts these problems."""
        elements = route.elements(self.costs, load)
        reserved = sum(self.reserved.values())
        most = self.system.policy.problems_per_tile(elements, not route.is_iterative, reserved)
        return -(-load.count // most)

    def cheapest(self, sizes: np.ndarray, routes: Sequence[Route]) -> list[tuple[Route, slice]]:
        """The runs into which to cut the decreasing `sizes`, each with its route."""
        costs, is_wide = self.costs, sizes > self.costs.m
        count, widest = len(sizes), int(sizes[0])
        padded = costs.factors(count * fit_flops(costs.m, widest))
        # No plan can save more than the plainest one takes.
        is_quick = not routes[0].is_iterative and padded < PLANNING / _FIT_OVER_FACTOR
        if is_quick or (len(routes) == 1 and widest == sizes[-1]):
            cuts = sorted({0, int(np.count_nonzero(is_wide)), count})
            return [(routes[0], slice(*pair)) for pair in itertools.pairwise(cuts)]

        by_size = np.floor(_CLASSES_BY_SIZE * np.log(sizes + _SMALL))
        by_gap = np.floor(_CLASSES_NEAR_SQUARE * np.log(abs(sizes - costs.m) + 1))
        changes = (np.diff(by_size) != 0) | (np.diff(by_gap) != 0) | np.diff(is_wide)
        edges = np.r_[0, changes.nonzero()[0] + 1, len(sizes)]
        first, last = np.triu_indices(len(edges), 1)
        start, stop = edges[first], edges[last]
        load = Load(stop - start, 1, sizes[start], sizes[stop - 1])
        prices = np.stack([self._seconds(route, load) for route in routes])
        table, chosen = np.full((len(edges),) * 2, np.inf), np.zeros((len(edges),) * 2, int)
        table[first, last] = np.where(is_wide[start] == is_wide[stop - 1], prices.min(0), np.inf)
        chosen[first, last] = prices.argmin(0)
        return [
            (routes[chosen[i, j]], slice(int(edges[i]), int(edges[j])))
            for i, j in itertools.pairwise(_shortest_path(table))
        ]

    def _seconds(self, route: Route, load: Load) -> np.ndarray:
        """A route that has been failing in this chunk costs more for each fit that holds."""
        pieces, workspace = self.reserving(route).pieces(route, load), self.system.workspace
        everyone = len(self.sensing.matrices.raw)
        matrices = np.minimum(everyone, (everyone - 1) / pieces + 1)
        each = load._replace(count=load.count / pieces, matrices=matrices)
        seconds = pieces * (
            route.seconds(self.costs, each) + self.costs.launches(_LAUNCHES_PER_TILE)
        )
        failed = workspace.failed[route.name] if route.may_fail else 0
        holding = 1 - failed / (workspace.tried[route.name] + 1)
        return (seconds + route.set_up(self.system, self.costs)) / holding


def _shortest_path(table: np.ndarray) -> list[int]:
    """From the first node to the last, where table[i, j] is the cost of going from i to j > i."""
    best, before = np.zeros(len(table)), [0]
    for node in range(1, len(table)):
        totals = best[:node] + table[:node, node]
        before.append(int(totals.argmin()))
        best[node] = totals[before[-1]]
    path = [len(table) - 1]
    while path[-1]:
        path.append(before[path[-1]])
    return path[::-1]
