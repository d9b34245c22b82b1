"""Cutting a chunk's least-squares problems into sub-batches of similar size that fit in memory."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F

from ..core.transfers import as_index
from .batched import BatchedMatrix, places_of
from .methods.base import Fit, Method, SubBatch, matrices_of
from .rule import choose_methods
from .sparse import Support, take
from .system import System


class SubBatches:
    """The device is asked once for all the sizes, and told once where every problem goes."""

    def __init__(self, system: System, support: Support, tried: Collection[str] = ()) -> None:
        self._system, self._support = system, support
        self._widths, self._owners = _read_sizes(system, support)
        self.methods = list(choose_methods(system, self._widths, tried))
        shared = {method.name: method.shared_numbers(system) for method, _ in self.methods}
        if system.workspace.inverses is not None:
            shared["complement"] = system.workspace.inverses.numbers
        self._reserved = sum(shared.values())
        self.batches = [
            (method, batch)
            for method, rows in self.methods
            for similar in self._by_size(method, rows)
            for batch in self._within_memory(method, similar)
        ]

    def fit(self) -> Fit:
        """The fits of all the problems, in their own order."""
        method = self.batches[0][0]
        # Iterative methods make many products, for which it is worth packing the problems closely.
        if len(self.batches) == 1 and (self._owners is None or not method.is_iterative):
            return self._fit_one(*self.batches[0], self._system, self._support, slice(None))
        fits = [self._fit_one(*batch) for batch in self._sorted()]
        joined = fits[0] if len(fits) == 1 else Fit(*map(torch.cat, zip(*fits, strict=True)))
        order = np.concatenate([rows for _, rows in self.batches])
        return take(joined, as_index(order.argsort(), joined.values.device))

    def _by_size(self, method: Method, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Groups that are all wide or all narrow, and in which little is padded."""
        (m, n), widths = self._system.operator.shape, self._widths[rows]
        if widths.min() == widths.max():
            yield rows
            return
        for alike in (rows[widths > m], rows[widths <= m]):
            flops = method.factor_flops(m, n, self._widths[alike])
            order = np.argsort(-flops, kind="stable")
            while len(order):
                wasted = np.cumsum(flops[order[0]] - flops[order])
                count = np.searchsorted(wasted, self._system.policy.flops_of_a_split, side="right")
                yield alike[order[:count]]
                order = order[count:]

    def _within_memory(self, method: Method, rows: np.ndarray) -> list[np.ndarray]:
        system, widths = self._system, self._widths[rows]
        numbers = method.numbers_per_problem(system, int(widths.max()), int(widths.min()))
        # The steps of an iterative method read whole matrices, which no cache would hold.
        most = system.policy.problems_per_sub_batch(
            numbers, not method.is_iterative, self._reserved
        )
        if self._owners is not None:  # so that each sub-batch reads few matrices
            rows = rows[np.argsort(self._owners[rows], kind="stable")]
        return [rows] if len(rows) <= most else np.array_split(rows, math.ceil(len(rows) / most))

    def _sorted(self) -> Iterator[tuple[Method, np.ndarray, System, Support, slice]]:
        """Each sub-batch with its own problems, and a view of only the matrices that it uses."""
        system, owners = self._system, self._owners
        table = np.concatenate([rows for _, rows in self.batches])[None]
        if owners is not None:
            layouts = [places_of(owners[rows] - owners[rows[0]]) for _, rows in self.batches]
            table = np.vstack([table, np.hstack([places for places, _ in layouts])])
        sent = as_index(table, system.y.device)
        y, correlation, support = take((system.y, system.correlation, self._support), sent[0])
        stop = 0
        for number, (method, rows) in enumerate(self.batches):
            own = slice(stop, stop + len(rows))
            stop = own.stop
            if owners is None:
                operator, span = system.operator.take(sent[0, own]), slice(None)
            else:
                span = slice(int(owners[rows[0]]), int(owners[rows[-1]]) + 1)
                owner, place = sent[1:, own] if span.stop - span.start > 1 else (None, None)
                matrices, slots = matrices_of(system).subset(span), layouts[number][1]
                operator = BatchedMatrix(matrices, system.policy, owner, place, slots)
            part = replace(system, operator=operator, y=y[own], correlation=correlation[own])
            yield method, rows, part, take(support, own), span

    def _fit_one(
        self, method: Method, rows: np.ndarray, system: System, support: Support, span: slice
    ) -> Fit:
        widths = self._widths[rows]
        unused = support.width - int(widths.max())
        if unused:
            support = support.cropped(support.width - unused)
        batch = SubBatch(system, support, int(widths.min()), matrices_of(self._system), span)
        fit = method.fit(batch)
        return fit._replace(values=F.pad(fit.values, (0, unused))) if unused else fit


def _read_sizes(system: System, support: Support) -> tuple[np.ndarray, np.ndarray | None]:
    """Each support's size and each problem's matrix, as far as that is worth a wait."""
    assert isinstance(system.operator, BatchedMatrix)
    owner, padded = system.operator.owner, np.full(len(support.columns), support.width)
    if system.workspace.deferring or (support.valid is None and owner is None):
        return padded, None
    if support.valid is None:
        assert owner is not None
        return padded, owner.cpu().numpy()
    widths = support.valid.sum(1)
    if owner is None:
        return widths.cpu().numpy().clip(1), None
    widths_on_host, owners = torch.stack([widths, owner]).cpu().numpy()
    return widths_on_host.clip(1), owners
