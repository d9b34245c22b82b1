"""The best support of each size that a search has found, and their conversion to a `Path`."""

import dataclasses
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import cast_like, norm
from ...linalg.least_squares import least_squares, project
from ...linalg.model import SparsityModel
from ...linalg.nonnegative import fit_nonnegative
from ...linalg.sparse import Count, Sparse, Support, largest, take
from ...linalg.system import Iterate, System
from ..algorithm import Chunk
from ..problems import Problems
from .criterion import is_smooth
from .path import Fits, Path
from .rules import INSIGNIFICANT, MIN_PROGRESS


def as_sparse(model: SparsityModel, units: Tensor, values: Tensor) -> Sparse:
    """Return the vectors that have the (B, s g L) `values`, padding included, on (B, s) `units`."""
    columns = units if model.groups is None else model.groups.members.T[units].flatten(1)
    return Sparse(model.in_every_channel(Support(columns)), values)


def may_have_negative_records(model: SparsityModel) -> bool:
    """The search checks only the sign of each unit's sum, and not that of an included unit."""
    return model.nonnegative and (len(model.included) > 0 or not model.entrywise)


class Records(NamedTuple):
    """The best fit of each size, for each problem. Each field is (B, sizes, ...)."""

    rss: Tensor  # ||y - A x||^2, or infinity for a size that was not reached
    units: Tensor
    values: Tensor
    smooth: Tensor  # whether the residual `is_smooth`
    nearest: Tensor  # the least squared distance of any other unit from the span

    @classmethod
    def empty(cls, system: System, max_size: int) -> "Records":
        y, model = system.y, system.model
        shape = (len(y), max_size + 1)
        rss = y.real.new_full(shape, torch.inf)
        rss[:, 0] = norm(y).square()
        return cls(
            rss=rss,
            units=y.new_zeros(*shape, max_size, dtype=torch.int64),
            values=y.new_zeros(*shape, max_size * model.unit_width * model.channels),
            smooth=torch.zeros_like(rss, dtype=torch.bool),
            nearest=torch.ones_like(rss),
        )

    def rss_at(self, size: Tensor) -> Tensor:
        return self.rss.gather(1, size[:, None])[:, 0]

    def unpenalized_rss(self, system: System) -> Tensor:
        """Return `rss` without a ridge's penalty, which is the same for each unit-norm column."""
        diagonal = system.operator.adjustments.diagonal
        if diagonal is None:
            return self.rss
        penalty = (diagonal.amax(1, keepdim=True) * norm(self.values)).square()
        return (self.rss - penalty).clamp_min(0)

    def best_sizes(self, exact_rss: Tensor, included: int) -> Tensor:
        """Return (B, sizes), whose entry s is the size of the best record of at most s units.

        Exact fits tie, and the smaller size wins a tie, except that all `included` units count.
        """
        rss = torch.maximum(self.rss, exact_rss[:, None])
        sizes = torch.arange(rss.shape[1], device=rss.device)
        best_of_smaller = F.pad(rss.cummin(1).values[:, :-1], (1, 0), value=torch.inf)
        improves = rss < best_of_smaller
        improves |= (sizes <= included) & rss.isfinite()
        return (sizes * improves).cummax(1).values

    def refit(self, system: System, size: Tensor) -> Iterate:
        """Fit y afresh on each problem's record of this (B,) size. A missing one gives 0."""
        rows = torch.arange(len(size), device=size.device)
        slots = max(int(size.max()), 1)
        valid = torch.arange(slots, device=size.device) < size[:, None]
        valid &= self.rss_at(size).isfinite()[:, None]
        support = system.model.entries_of(Support(self.units[rows, size, :slots], valid))
        return project(system, support, Sparse.zero(system.y))

    def update(self, is_better: Tensor, size: Tensor, fit: "Records") -> None:
        """Store `fit`, which has no dimension for sizes, at `size` where `is_better`."""
        rows = torch.arange(len(size), device=size.device)
        for table, new in zip(self, fit, strict=True):
            if new.ndim == 1:
                table[rows, size] = torch.where(is_better, new, table[rows, size])
            else:
                new = F.pad(new, (0, table.shape[2] - new.shape[1]))
                table[rows, size] = torch.where(is_better[:, None], new, table[rows, size])

    def try_support(self, system: System, rows: Tensor, units: Support, nearest: Tensor) -> None:
        """Fit on `units`, and store the fits that beat their records.

        `system`, `units` and `nearest` hold only the problems whose records are in `rows`.
        """
        model = system.model
        records = take(self, rows)
        size = units.mask().sum(1)
        fit = project(system, model.entries_of(units), Sparse.zero(system.y))
        # Records list their values by slot, with zeros for empty slots and for a group's padding.
        entries = as_sparse(model, units.columns, system.y).support
        values = entries.pick(fit.x.dense(system.n))
        present = units.mask()[:, :, None]
        if model.groups is not None:
            present = present & model.groups.present.T[units.columns]
        values = (values.view(*present.shape, -1) * present[..., None]).flatten(1)
        rss = norm(fit.residual).square()
        is_better = rss < records.rss_at(size) * (1 - MIN_PROGRESS)
        smooth = is_smooth(system, fit.residual)
        records.update(is_better, size, Records(rss, units.columns, values, smooth, nearest))
        for table, updated in zip(self, records, strict=True):
            table[rows] = updated

    def try_nonnegative_fit(self, system: System, max_size: Tensor, exact_rss: Tensor) -> None:
        """Try the `max_size` largest units of non-negative least squares on all of the columns.

        A search moves one unit at a time and keeps every sign, so it can stall where several units
        would have to leave at once. Problems that already have an exact fit are skipped.
        """
        model = system.model
        best_sizes = self.best_sizes(exact_rss, len(model.included))
        best_rss = self.rss_at(best_sizes.gather(1, max_size[:, None])[:, 0])
        rows = (best_rss > exact_rss).nonzero()[:, 0]
        if len(rows) == 0:
            return
        system = system.narrowed(rows)
        max_size, exact_rss, best_size = take((max_size, exact_rss, best_sizes[:, -1]), rows)
        start = as_sparse(model, self.units[rows, best_size], self.values[rows, best_size])
        columns = torch.arange(model.n, device=rows.device).expand(len(rows), -1)
        everything = model.in_every_channel(Support(columns))
        x = fit_nonnegative(system, everything, start, least_squares, warm=True).x.dense(system.n)
        x = x * (x > INSIGNIFICANT * exact_rss.sqrt()[:, None])
        size = model.count(x).minimum(max_size)
        scores = model.with_included(model.scores(x))
        units = largest(scores, Count(size, -1, max(int(size.max()), 1)))
        # The distances of the other units are not known, so this fit cannot be confirmed as unique.
        self.try_support(system, rows, units, nearest=torch.zeros_like(exact_rss))


@dataclasses.dataclass
class PathWriter:
    """Collects the records of problems as they finish. A later entry replaces an earlier one."""

    like: Tensor  # the caller's y, whose device and precision the path gets
    rows: Tensor | None = None  # the rows in the whole call of the problems being solved
    fits: list[Fits] = dataclasses.field(default_factory=list)

    def add(self, system: System, chunk: Chunk, records: Records, best_sizes: Tensor) -> None:
        """Store the records that `best_sizes` names, in the caller's units."""
        sizes = best_sizes[:, : int(best_sizes.max()) + 1]
        slots = max(sizes.shape[1] - 1, 1)
        width = slots * system.model.unit_width * system.model.channels
        if may_have_negative_records(system.model):
            x, norms = _refitted_path(system, records, sizes, width)
        else:
            x, norms = _recorded_path(system, records, sizes, slots, width)
        x = chunk.unscaled(system, x)
        problems = chunk.problems.to(self.like.device)
        fits = Fits(
            rows=problems if self.rows is None else self.rows[problems],
            residual_norm=cast_like(self.like.real, (norms * chunk.scale).detach()),
            entries=x.support.columns.view(*sizes.shape, width).to(self.like.device),
            values=cast_like(self.like, x.values.view(*sizes.shape, width).detach()),
        )
        self.fits.append(fits)

    def path(self, problems: Problems, residual_norm: Tensor, min_length: int) -> Path:
        """Return the path. A problem that made no move keeps x = 0 and its `residual_norm`."""
        length = max([min_length, *(fits.entries.shape[1] for fits in self.fits)])
        norms = residual_norm[:, None].repeat(1, length)
        for rows, reached, _, _ in self.fits:
            norms[rows] = reached[:, -1:]
            norms[rows, : reached.shape[1]] = reached
        zero = self.like.new_zeros(problems.signal_shape)
        return Path(norms.view(*problems.batch_shape, length), tuple(self.fits), zero)


def _recorded_path(
    system: System, records: Records, sizes: Tensor, slots: int, width: int
) -> tuple[Sparse, Tensor]:
    """Return the fits of these sizes side by side, `width` entries each, and their residuals."""
    rows = torch.arange(len(sizes), device=sizes.device)[:, None]
    index = (rows * records.rss.shape[1] + sizes).flatten()
    units = records.units.flatten(0, 1)[:, :slots].index_select(0, index).view(len(sizes), -1)
    values = records.values.flatten(0, 1)[:, :width].index_select(0, index).view(len(sizes), -1)
    return as_sparse(system.model, units, values), records.rss[rows, sizes].sqrt()


def _refitted_path(
    system: System, records: Records, sizes: Tensor, width: int
) -> tuple[Sparse, Tensor]:
    """Like `_recorded_path`, but fit each support afresh, which enforces the signs."""

    def side_by_side(tensors: list[Tensor]) -> Tensor:
        return torch.cat([F.pad(tensor, (0, width - tensor.shape[1])) for tensor in tensors], 1)

    fits = [records.refit(system, size) for size in sizes.unbind(1)]
    columns = side_by_side([fit.x.support.columns for fit in fits])
    values = side_by_side([fit.x.values for fit in fits])
    norms = torch.stack([norm(system.measured(fit.residual)) for fit in fits], 1)
    return Sparse(Support(columns), values), norms
