"""What "k-sparse" means: which entries go together, and which signs they may have.

k counts units. A unit is a column or a group of columns, in each of the L channels of a joint
problem. A solver sees such a problem as flat vectors, one channel after another, and its supports
list each column's L entries side by side.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import HOST, squared_magnitude
from ..core.tracing import cached_constant
from ..core.transfers import as_index
from .sparse import Count, Size, Sparse, Support, largest, magnitude, packed, prune


@dataclass(frozen=True, eq=False)
class Groups:
    members: Tensor  # (g, G): the columns of each group, padded to the largest with column 0
    present: Tensor  # (g, G): False for the padding
    numbers: Tensor  # (n,): each column's group
    widths: np.ndarray = field(repr=False)  # [k]: the columns in the k largest groups

    @classmethod
    def of(cls, numbers: np.ndarray, device: torch.device) -> "Groups":
        """`numbers` gives each column's group, from 0 with none left out."""
        sizes, order = np.bincount(numbers), np.argsort(numbers, kind="stable")
        present = np.arange(sizes.max())[:, None] < sizes
        members = np.zeros(present.shape, dtype=np.int64)
        members.T[present.T] = order
        widths = np.concatenate([[0], np.sort(sizes)[::-1].cumsum()])
        mask = torch.from_numpy(present).to(device)
        return cls(as_index(members, device), mask, as_index(numbers, device), widths)

    def on(self, device: torch.device) -> "Groups":
        members, present, numbers = (
            t.to(device) for t in (self.members, self.present, self.numbers)
        )
        return Groups(members, present, numbers, self.widths)

    @cached_property
    def by_size(self) -> tuple[list["Groups"], Tensor]:
        """In classes that padding at most doubles, and each group's place when those are joined."""
        sizes = self.present.sum(0)
        ranks = np.ceil(np.log2(sizes.cpu().numpy()))
        classes = []
        for rank in np.unique(ranks):
            own = as_index(np.flatnonzero(ranks == rank), sizes.device)
            members, present = (
                t[: int(sizes[own].max()), own] for t in (self.members, self.present)
            )
            classes.append(replace(self, members=members, present=present))
        return classes, as_index(ranks.argsort(kind="stable").argsort(), sizes.device)

    def of_columns(self, columns: Tensor) -> Tensor:
        """(..., n) as (..., g, G), with zeros for the padding."""
        return torch.where(self.present, columns[..., self.members], 0)

    @property
    def even(self) -> bool:
        return bool(self.widths[-1] == self.members.numel())


@dataclass(frozen=True)
class SparsityModel:
    n: int  # the columns of A
    channels: int = 1
    groups: Groups | None = None
    nonnegative: bool = False
    included: tuple[int, ...] = ()  # units that are always chosen

    @property
    def entrywise(self) -> bool:
        """Whether each unit is a single entry of x."""
        return self.channels == 1 and self.groups is None

    @property
    def units(self) -> int:
        return self.n if self.groups is None else self.groups.members.shape[1]

    @property
    def unit_width(self) -> int:
        return 1 if self.groups is None else len(self.groups.members)

    @property
    def repeats(self) -> str:
        """Which multiples of a column are of no use beside it."""
        return "none" if self.groups else "positive" if self.nonnegative else "all"

    def width(self, k: int) -> int:
        """The most columns that k units can have."""
        k = min(k, self.units)
        return k if self.groups is None else int(self.groups.widths[k])

    def on(self, device: torch.device) -> "SparsityModel":
        return self if self.groups is None else replace(self, groups=self.groups.on(device))

    def as_one_channel(self) -> "SparsityModel":
        """The same units, as groups in one long signal."""
        numbers = np.arange(self.n) if self.groups is None else self.groups.numbers.cpu().numpy()
        groups = Groups.of(np.tile(numbers, self.channels), HOST)
        return replace(self, n=self.channels * self.n, channels=1, groups=groups)

    def with_included(self, units: Tensor, value: float = torch.inf) -> Tensor:
        """(B, units) numbers, with `value` for the units that are always chosen."""
        if not self.included:
            return units
        return units.index_fill(1, _index_of(self.included, units.device), value)

    def allowed(self, values: Tensor) -> Tensor:
        return values.clamp_min(0) if self.nonnegative else values

    def by_unit(self, columns: Tensor) -> Tensor:
        """(..., n) as (..., g, units), with zeros for the padding."""
        return columns[..., None, :] if self.groups is None else self.groups.of_columns(columns)

    def pooled(self, entries: Tensor) -> Tensor:
        """(B, units): the sum of each unit's entries."""
        if self.entrywise:
            return entries
        return self.by_unit(entries.view(len(entries), self.channels, self.n).sum(1)).sum(1)

    def spread(self, units: Tensor) -> Tensor:
        """Each entry gets the value of its unit."""
        columns = units if self.groups is None else units[:, self.groups.numbers]
        return columns.repeat(1, self.channels)

    def scores(self, u: Tensor) -> Tensor:
        """(B, units): ranks units by how much of `u` they can keep."""
        if self.entrywise:
            return u.detach() if self.nonnegative else magnitude(u)
        return self.pooled(squared_magnitude(self.allowed(u.detach())))

    def count(self, x: Tensor) -> Tensor:
        """(B,): how many units of the dense `x` are not zero, or are always chosen."""
        sums = x if self.entrywise else self.pooled((x != 0).to(torch.int32))
        return self.with_included(sums, 1).count_nonzero(1)

    def columns_of(self, units: Support) -> Support:
        if self.groups is None:
            return units
        columns = self.groups.members.T[units.columns].flatten(1)
        if self.groups.even and units.valid is None:
            return Support(columns)
        wanted = self.groups.present.T[units.columns] & units.mask()[:, :, None]
        return packed(columns, wanted.flatten(1), self.width(units.width))

    def in_every_channel(self, support: Support) -> Support:
        if self.channels == 1:
            return support
        starts = self.n * torch.arange(self.channels, device=support.columns.device)
        entries = support.columns[:, :, None] + starts
        valid = None if support.valid is None else support.valid[:, :, None].expand_as(entries)
        return Support(entries.flatten(1), None if valid is None else valid.flatten(1))

    def in_one_channel(self, support: Support) -> Support:
        if self.channels == 1:
            return support
        valid = None if support.valid is None else support.valid[:, :: self.channels]
        return Support(support.columns[:, :: self.channels], valid)

    def entries_of(self, units: Support) -> Support:
        return self.in_every_channel(self.columns_of(units))

    def largest(self, u: Tensor, k: Size) -> Support:
        """The paper's L_k: the entries of the k units that keep most of `u`."""
        return self.entries_of(largest(self.with_included(self.scores(u)), k))

    def threshold(self, u: Tensor, k: Size) -> Sparse:
        """The paper's H_k: the k-sparse vector nearest to `u`."""
        support = self.largest(u, k)
        return Sparse(support, self.allowed(support.pick(u)))

    def prune(self, x: Sparse, k: Size) -> Sparse:
        """H_k of a fit on at least k units.

        Units that a non-negative fit leaves at zero are dropped, or ties would choose among them.
        """
        if self.entrywise and not (self.included or self.nonnegative):
            return prune(x, k)
        dense = x.dense(self.channels * self.n)
        if not self.nonnegative:
            return self.threshold(dense, k)
        scores = self.with_included(self.scores(dense))
        units = largest(scores, k)
        support = self.entries_of(packed(units.columns, units.pick(scores) > 0, units.width))
        return Sparse(support, support.pick(dense))

    def nonzero_units(self, x: Tensor) -> Support:
        """The units of the dense `x` that are not zero, largest first."""
        x = self.allowed(x.detach())
        counts = self.count(x)
        return largest(self.with_included(self.scores(x)), Count(counts, -1, int(counts.max())))

    def sparse(self, x: Tensor) -> Sparse:
        support = self.entries_of(self.nonzero_units(x))
        return Sparse(support, self.allowed(support.pick(x)))


@cached_constant
def _index_of(units: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(units, device=HOST).to(device)
