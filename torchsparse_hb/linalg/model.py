"""What "k-sparse" means: which entries are chosen together, and which signs they may have.

k counts units. A unit is a column or a group of columns, in all of the L channels of a joint
problem. The dense x of a joint problem is flat, with one channel after another. Its support is
interleaved instead: it lists the L entries of one column, then those of the next.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..core.devices import as_index
from ..core.tensors import HOST, squared_magnitude
from ..core.tracing import cached_constant
from .sparse import Count, Size, Sparse, Support, largest, magnitude, packed, prune


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the n columns into G groups, of which the largest has g columns."""

    members: Tensor  # (g, G): the columns of each group, padded with column 0
    present: Tensor  # (g, G): False for the padding
    numbers: Tensor  # (n,): each column's group
    widths: np.ndarray = field(repr=False)  # (G + 1,): entry k is the size of the k largest groups

    @classmethod
    def of(cls, numbers: np.ndarray, device: torch.device) -> "Groups":
        """Build the groups from each column's group number. The numbers run from 0 with no gap."""
        sizes = np.bincount(numbers)
        present = np.arange(sizes.max())[:, None] < sizes
        members = np.zeros(present.shape, dtype=np.int64)
        members.T[present.T] = np.argsort(numbers, kind="stable")
        widths = np.concatenate([[0], np.sort(sizes)[::-1].cumsum()])
        mask = torch.from_numpy(present).to(device)
        return cls(as_index(members, device), mask, as_index(numbers, device), widths)

    def on(self, device: torch.device) -> "Groups":
        members, present = self.members.to(device), self.present.to(device)
        return Groups(members, present, self.numbers.to(device), self.widths)

    @cached_property
    def by_size(self) -> tuple[list["Groups"], Tensor]:
        """The groups in buckets of similar size, and each group's position in the joined buckets.

        Sizes in a bucket round up to the same power of two, so padding at most doubles them.
        """
        sizes = self.present.sum(0)
        exponents = np.ceil(np.log2(sizes.cpu().numpy()))
        buckets = []
        for exponent in np.unique(exponents):
            in_bucket = as_index(np.flatnonzero(exponents == exponent), sizes.device)
            max_size = int(sizes[in_bucket].max())
            members = self.members[:max_size, in_bucket]
            present = self.present[:max_size, in_bucket]
            buckets.append(replace(self, members=members, present=present))
        return buckets, as_index(exponents.argsort(kind="stable").argsort(), sizes.device)

    def of_columns(self, columns: Tensor) -> Tensor:
        """Arrange (..., n) values by group, as (..., g, G) with zeros for the padding."""
        return torch.where(self.present, columns[..., self.members], 0)

    @property
    def have_equal_sizes(self) -> bool:
        return bool(self.widths[-1] == self.members.numel())


@dataclass(frozen=True)
class SparsityModel:
    """The structure that a call asks of x, and hard thresholding under that structure."""

    n: int  # the number of columns of A
    channels: int = 1
    groups: Groups | None = None
    nonnegative: bool = False
    included: tuple[int, ...] = ()  # the units that are always chosen

    @property
    def entrywise(self) -> bool:
        """Whether each unit is a single entry of x."""
        return self.channels == 1 and self.groups is None

    @property
    def units(self) -> int:
        return self.n if self.groups is None else self.groups.members.shape[1]

    @property
    def unit_width(self) -> int:
        """The number of columns in the largest unit."""
        return 1 if self.groups is None else len(self.groups.members)

    @property
    def repeats(self) -> str:
        """Which multiples of a column are redundant beside it, as a `Repeats.kind`."""
        if self.groups is not None:
            return "none"
        return "positive" if self.nonnegative else "all"

    def width(self, k: int) -> int:
        """Return the largest number of columns that k units can have."""
        k = min(k, self.units)
        return k if self.groups is None else int(self.groups.widths[k])

    def on(self, device: torch.device) -> "SparsityModel":
        return self if self.groups is None else replace(self, groups=self.groups.on(device))

    def as_one_channel(self) -> "SparsityModel":
        """Return a model with the same units, as groups in one long signal."""
        numbers = np.arange(self.n) if self.groups is None else self.groups.numbers.cpu().numpy()
        groups = Groups.of(np.tile(numbers, self.channels), HOST)
        return replace(self, n=self.channels * self.n, channels=1, groups=groups)

    def with_included(self, units: Tensor, value: float = torch.inf) -> Tensor:
        """Return the (B, units) numbers with `value` at the units that are always chosen."""
        if not self.included:
            return units
        return units.index_fill(1, _cached_index(self.included, units.device), value)

    def allowed(self, values: Tensor) -> Tensor:
        """Return the nearest values that have an allowed sign."""
        return values.clamp_min(0) if self.nonnegative else values

    def by_unit(self, columns: Tensor) -> Tensor:
        """Arrange (..., n) values as (..., unit_width, units), with zeros for the padding."""
        return columns[..., None, :] if self.groups is None else self.groups.of_columns(columns)

    def pooled(self, entries: Tensor) -> Tensor:
        """Sum the entries of each unit, from (B, L n) to (B, units)."""
        if self.entrywise:
            return entries
        return self.by_unit(entries.view(len(entries), self.channels, self.n).sum(1)).sum(1)

    def spread(self, units: Tensor) -> Tensor:
        """Give each entry the value of its unit, from (B, units) to (B, L n)."""
        columns = units if self.groups is None else units[:, self.groups.numbers]
        return columns.repeat(1, self.channels)

    def scores(self, u: Tensor) -> Tensor:
        """Return (B, units) scores that rank the units by how much of `u` they can keep."""
        if self.entrywise:
            return u.detach() if self.nonnegative else magnitude(u)
        return self.pooled(squared_magnitude(self.allowed(u.detach())))

    def count(self, x: Tensor) -> Tensor:
        """Count the units of each dense x that are nonzero or always chosen."""
        by_unit = x if self.entrywise else self.pooled((x != 0).to(torch.int32))
        return self.with_included(by_unit, 1).count_nonzero(1)

    def columns_of(self, units: Support) -> Support:
        """Turn a support of units into a support of columns."""
        if self.groups is None:
            return units
        columns = self.groups.members.T[units.columns].flatten(1)
        if self.groups.have_equal_sizes and units.valid is None:
            return Support(columns)
        wanted = self.groups.present.T[units.columns] & units.mask()[:, :, None]
        return packed(columns, wanted.flatten(1), self.width(units.width))

    def in_every_channel(self, support: Support) -> Support:
        """Turn a support of columns into a support of entries of x."""
        if self.channels == 1:
            return support
        starts = self.n * torch.arange(self.channels, device=support.columns.device)
        entries = support.columns[:, :, None] + starts
        if support.valid is None:
            return Support(entries.flatten(1))
        valid = support.valid[:, :, None].expand_as(entries)
        return Support(entries.flatten(1), valid.flatten(1))

    def in_one_channel(self, support: Support) -> Support:
        """Turn a support of entries of x into a support of columns."""
        if self.channels == 1:
            return support
        valid = None if support.valid is None else support.valid[:, :: self.channels]
        return Support(support.columns[:, :: self.channels], valid)

    def entries_of(self, units: Support) -> Support:
        """Turn a support of units into a support of entries of x."""
        return self.in_every_channel(self.columns_of(units))

    def largest(self, u: Tensor, k: Size) -> Support:
        """Return the paper's L_k(u): the entries of the k units that keep most of `u`."""
        return self.entries_of(largest(self.with_included(self.scores(u)), k))

    def threshold(self, u: Tensor, k: Size) -> Sparse:
        """Return the paper's H_k(u): the k-sparse vector nearest to `u`."""
        support = self.largest(u, k)
        return Sparse(support, self.allowed(support.pick(u)))

    def prune(self, x: Sparse, k: Size) -> Sparse:
        """Return H_k(x) for a least-squares fit x on at least k units.

        Units that a non-negative fit leaves at zero are dropped, or ties would choose among them.
        """
        if self.entrywise and not (self.included or self.nonnegative):
            return prune(x, k)
        dense = x.dense(self.channels * self.n)
        if not self.nonnegative:
            return self.threshold(dense, k)
        scores = self.with_included(self.scores(dense))
        units = largest(scores, k)
        positive_units = packed(units.columns, units.pick(scores) > 0, units.width)
        support = self.entries_of(positive_units)
        return Sparse(support, support.pick(dense))

    def nonzero_units(self, x: Tensor) -> Support:
        """Return the units of the dense `x` that are nonzero or always chosen, largest first."""
        x = self.allowed(x.detach())
        counts = self.count(x)
        scores = self.with_included(self.scores(x))
        # `largest` always sorts and masks if the bounds differ, which the lower bound -1 ensures.
        return largest(scores, Count(counts, least=-1, most=int(counts.max())))

    def sparse(self, x: Tensor) -> Sparse:
        """Convert the dense `x` to (index, value) pairs, without values of a forbidden sign."""
        support = self.entries_of(self.nonzero_units(x))
        return Sparse(support, self.allowed(support.pick(x)))


@cached_constant
def _cached_index(units: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(units, device=HOST).to(device)
