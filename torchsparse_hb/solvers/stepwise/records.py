"""The best subset of each size that a search has met, and how a batch of them becomes a `Path`."""

import dataclasses
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import norm, stored_as
from ...linalg.least_squares import project
from ...linalg.model import SparsityModel
from ...linalg.sparse import Sparse, Support, take
from ...linalg.system import Iterate, System
from ..algorithm import Chunk
from ..problems import Problems
from .criterion import is_smooth
from .path import Fits, Path
from .rules import PROGRESS


def in_slots(model: SparsityModel, units: Tensor, values: Tensor) -> Sparse:
    """Vectors from (B, s) units and the (B, s g L) values of their slots, padding included."""
    columns = units if model.groups is None else model.groups.members.T[units].flatten(1)
    return Sparse(model.in_every_channel(Support(columns)), values)


class Records(NamedTuple):
    """Each field is (B, sizes, ...)."""

    rss: Tensor  # infinite for a size that was not reached
    units: Tensor
    values: Tensor
    smooth: Tensor  # whether the residual is
    nearest: Tensor  # the squared distance from the span of the nearest other unit

    @classmethod
    def empty(cls, system: System, most: int) -> "Records":
        y, model = system.y, system.model
        rss = y.real.new_full((len(y), most + 1), torch.inf)
        rss[:, 0] = norm(y).square()
        units = y.new_zeros(len(y), most + 1, most, dtype=torch.int64)
        values = y.new_zeros(len(y), most + 1, most * model.unit_width * model.channels)
        return cls(
            rss, units, values, torch.zeros_like(rss, dtype=torch.bool), torch.ones_like(rss)
        )

    def keep(self, better: Tensor, size: Tensor, *fields: Tensor) -> None:
        rows = torch.arange(len(size), device=size.device)
        for table, new in zip(self, fields, strict=True):
            if new.ndim == 1:
                table[rows, size] = torch.where(better, new, table[rows, size])
            else:
                new = F.pad(new, (0, table.shape[2] - new.shape[1]))
                table[rows, size] = torch.where(better[:, None], new, table[rows, size])

    def offer(self, system: System, rows: Tensor, units: Support, nearest: Tensor) -> None:
        """The fits on these units become records, if they are better. `system` has these `rows`."""
        model, own, size = system.model, take(self, rows), units.mask().sum(1)
        fit = project(system, model.entries_of(units), Sparse.zero(system.y))
        values = in_slots(model, units.columns, system.y).support.pick(fit.x.dense(system.n))
        present = units.mask()[:, :, None]
        if model.groups is not None:
            present = present & model.groups.present.T[units.columns]
        values = (values.view(*present.shape, -1) * present[..., None]).flatten(1)
        rss = norm(fit.residual).square()
        better = rss < own.rss.gather(1, size[:, None])[:, 0] * (1 - PROGRESS)
        smooth = is_smooth(system.by_channel(system.measured(fit.residual)))
        own.keep(better, size, rss, units.columns, values, smooth, nearest)
        for table, part in zip(self, own, strict=True):
            table[rows] = part

    def misfit(self, system: System) -> Tensor:
        """`rss` without a ridge's penalty, which is the same for each column of unit norm."""
        if (diagonal := system.operator.changes.diagonal) is None:
            return self.rss
        penalty = (diagonal.amax(1, keepdim=True) * norm(self.values)).square()
        return (self.rss - penalty).clamp_min(0)

    def best_up_to(self, goal: Tensor, included: int) -> Tensor:
        """(B, sizes): the best size up to each. None is better than the first to meet `goal`."""
        rss = torch.maximum(self.rss, goal[:, None])
        sizes = torch.arange(rss.shape[1], device=rss.device)
        gains = rss < F.pad(rss.cummin(1).values[:, :-1], (1, 0), value=torch.inf)
        gains |= (sizes <= included) & rss.isfinite()
        return (sizes * gains).cummax(1).values

    def fit(self, system: System, size: Tensor) -> Sparse:
        rows = torch.arange(len(size), device=size.device)
        return in_slots(system.model, self.units[rows, size], self.values[rows, size])

    def refit(self, system: System, size: Tensor) -> Iterate:
        rows, most = torch.arange(len(size), device=size.device), max(int(size.max()), 1)
        valid = torch.arange(most, device=size.device) < size[:, None]
        support = system.model.entries_of(Support(self.units[rows, size, :most], valid))
        return project(system, support, Sparse.zero(system.y))


@dataclasses.dataclass
class PathWriter:
    """Collects the records of problems as they finish. A later entry replaces an earlier one."""

    like: Tensor  # the caller's y
    rows: Tensor | None = None  # in the call, of the problems that are being solved
    fits: list[Fits] = dataclasses.field(default_factory=list)

    def add(self, system: System, chunk: Chunk, records: Records, sizes: Tensor) -> None:
        model, rows = system.model, torch.arange(len(sizes), device=sizes.device)[:, None]
        sizes = sizes[:, : int(sizes.max()) + 1]
        most = max(sizes.shape[1] - 1, 1)
        width = most * model.unit_width * model.channels
        places = (rows * records.rss.shape[1] + sizes).flatten()
        units, values = (
            table.flatten(0, 1)[:, :length].index_select(0, places).view(len(sizes), -1)
            for table, length in ((records.units, most), (records.values, width))
        )
        # The search watched only the signs of sums, and none of the included units.
        if model.nonnegative and (model.included or not model.entrywise):
            fits = [records.refit(system, size) for size in sizes.unbind(1)]
            columns, values = (
                torch.cat([F.pad(t, (0, width - t.shape[1])) for t in parts], 1)
                for parts in zip(*((f.x.support.columns, f.x.values) for f in fits), strict=True)
            )
            x = Sparse(Support(columns), values)
            norms = torch.stack([norm(system.measured(f.residual)) for f in fits], 1)
        else:
            x, norms = in_slots(model, units, values), records.rss[rows, sizes].sqrt()
        x = chunk.unscaled(system, x)
        entries, values = (t.view(*sizes.shape, width) for t in (x.support.columns, x.values))
        like, problems = self.like, chunk.problems.to(self.like.device)
        self.fits.append(
            Fits(
                problems if self.rows is None else self.rows[problems],
                stored_as(like.real, (norms * chunk.scale).detach()),
                entries.to(like.device),
                stored_as(like, values.detach()),
            )
        )

    def path(self, problems: Problems, residual_norm: Tensor, least_sizes: int) -> Path:
        """Problems that never moved keep x = 0, with their `residual_norm`, at every size."""
        sizes = max([least_sizes, *(fits.entries.shape[1] for fits in self.fits)])
        norms = residual_norm[:, None].repeat(1, sizes)
        for rows, reached, _, _ in self.fits:
            norms[rows] = reached[:, -1:]
            norms[rows, : reached.shape[1]] = reached
        zero = self.like.new_zeros(problems.signal_shape)
        return Path(norms.view(*problems.batch_shape, sizes), tuple(self.fits), zero)
