"""Batches of sparse vectors as (index, value) pairs, and the choice of their supports."""

import math
from typing import Any, NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import squared_magnitude, whole_number
from ..core.tracing import cached_constant
from .policy import is_accelerator

T = TypeVar("T")
_WORTH_SCREENING, _SMALLEST_SCREEN = 2**16, 3  # scores in all, and in a group
_RUN = 32  # `amax` is vectorised in runs of so many


class Count(NamedTuple):
    """A number per problem, with what the host knows of them without asking the device."""

    each: Tensor
    least: int
    most: int

    def times(self, factor: int, limit: int) -> "Count":
        least, most = min(factor * self.least, limit), min(factor * self.most, limit)
        return Count((factor * self.each).clamp_max(limit), least, most)

    @classmethod
    def of(cls, size: "Size", like: Tensor, limit: int) -> "Count":
        """For the rows of `like`. A plain size is cut to the `limit`."""
        if isinstance(size, Count):
            return size
        if isinstance(size, Tensor) and not (size.is_floating_point() or size.is_complex()):
            each = size.to(like.device).clamp(0, limit).expand(len(like))
            return cls(each, int(each.min()), int(each.max()))
        if isinstance(size, tuple):
            raise TypeError("k is a tuple, so for a multiple of it write k.times(2, system.n)")
        size = min(whole_number(size, "the size of a support", 0), limit)
        return cls(like.new_full((len(like),), size, dtype=torch.int64), size, size)


Size = Count | int | Tensor  # a tensor has one for each problem


class Support(NamedTuple):
    """(B, width) column numbers. Where sizes differ, `valid` marks each row's leading slots."""

    columns: Tensor
    valid: Tensor | None = None

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    def masked(self, values: Tensor) -> Tensor:
        return values if self.valid is None else values.where(self.valid, zero_like(values))

    def pick(self, dense: Tensor) -> Tensor:
        return self.masked(dense.gather(1, self.columns))

    def cropped(self, width: int) -> "Support":
        valid = None if self.valid is None else self.valid[:, :width]
        return Support(self.columns[:, :width], valid)

    def mask(self) -> Tensor:
        if self.valid is None:
            return torch.ones_like(self.columns, dtype=torch.bool)
        return self.valid


class Sparse(NamedTuple):
    """Unused slots hold the value zero, so adding them anywhere is harmless and deterministic."""

    support: Support
    values: Tensor

    @classmethod
    def zero(cls, like: Tensor) -> "Sparse":
        columns = like.new_zeros(len(like), 0, dtype=torch.int64)
        return cls(Support(columns), like.new_zeros(len(like), 0))

    def dense(self, n: int) -> Tensor:
        return spread(self.support.columns, self.values, n)

    def add_to(self, dense: Tensor, scale: Tensor | None = None) -> Tensor:
        """Add `scale` times these vectors to `dense`, in place."""
        if self.support.width == 0:
            return dense
        values = self.values if scale is None else scale * self.values
        return dense.scatter_add_(1, self.support.columns, values)


def spread(columns: Tensor, values: Tensor, n: int) -> Tensor:
    """Dense vectors, from (B, width) or (B, L, width) `values` on (B, width) `columns`."""
    columns = columns if values.ndim == 2 else columns[:, None].expand_as(values)
    return zero_like(values).expand(*values.shape[:-1], n).scatter_add(-1, columns, values)


def zero_like(tensor: Tensor) -> Tensor:
    """A number that is already on the device, where a new one would take an operation."""
    return _zero(tensor.dtype, tensor.device)


@cached_constant
def _zero(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.zeros((), dtype=dtype, device=device)


@cached_constant
def _slots(width: int, device: torch.device) -> Tensor:
    return torch.arange(width, device=device)


def take(batch: T, rows: Tensor | slice) -> T:
    """Select problems from a tensor, or from every tensor in nested tuples."""
    item: Any = batch
    if isinstance(item, Tensor):
        item = item[rows] if isinstance(rows, slice) else item.index_select(0, rows)
    elif isinstance(item, tuple):
        fields = [take(field, rows) for field in item]
        item = type(item)(*fields) if hasattr(item, "_fields") else tuple(fields)
    return item


def choose(condition: Tensor, chosen: Sparse, other: Sparse) -> Sparse:
    """`chosen` for the problems where `condition` (B, 1) holds, else `other`; values only."""
    width = max(chosen.support.width, other.support.width)

    def merge(first: Tensor, second: Tensor) -> Tensor:
        if first.shape != second.shape:
            first, second = (F.pad(t, (0, width - t.shape[1])) for t in (first, second))
        return torch.where(condition, first, second)

    columns = merge(chosen.support.columns, other.support.columns)
    return Sparse(Support(columns), merge(chosen.values, other.values))


def magnitude(x: Tensor) -> Tensor:
    """Scores that rank entries by absolute value."""
    return squared_magnitude(x.detach()) if x.is_complex() else x.detach().abs()


def largest(scores: Tensor, k: Size, ordered: bool = False) -> Support:
    """The positions of the k highest scores in each row: the paper's L_k."""
    k = Count.of(k, scores, scores.shape[1])
    if k.least == k.most:
        return Support(top(scores, k.most, ordered=ordered))
    valid = _slots(k.most, scores.device) < k.each[:, None]
    return Support(top(scores, k.most, ordered=True), valid)


def top(scores: Tensor, k: int, ordered: bool = False) -> Tensor:
    count, n = scores.shape
    screens = count * n >= _WORTH_SCREENING and not is_accelerator(scores.device)
    size = _screening_size(n, k) if screens else 1
    if size < _SMALLEST_SCREEN:
        return _top(scores, k, ordered)
    # The k highest lie in the k groups with the highest maxima, or in the columns left over. On a
    # CPU maxima are vectorised and topk is not, so two short selections beat a long one.
    groups = n // size // _RUN * _RUN
    whole = n // groups * groups
    chosen = _top(scores[:, :whole].unflatten(1, (-1, groups)).amax(1), k, False)
    starts, rest = (
        torch.arange(*span, device=scores.device) for span in ((0, whole, groups), (whole, n))
    )
    members = (chosen[:, None] + starts[:, None]).flatten(1)
    members = torch.cat([members, rest.expand(count, -1)], 1) if whole < n else members
    return members.gather(1, _top(scores.gather(1, members), k, ordered))


def _screening_size(n: int, k: int) -> int:
    return min(math.isqrt(n // max(k, 1)), n // _RUN, n // (k + _RUN) if k > _RUN else n)


def _top(scores: Tensor, k: int, ordered: bool) -> Tensor:
    return scores.argmax(1, keepdim=True) if k == 1 else scores.topk(k, sorted=ordered).indices


def prune(x: Sparse, k: Size) -> Sparse:
    """H_k of vectors that are already sparse, with at least k valid slots each."""
    scores = magnitude(x.values)
    if x.support.valid is not None:
        scores = scores.add(x.support.valid.logical_not(), alpha=-1)  # their values are 0
    slots = largest(scores, k)
    return Sparse(
        Support(x.support.columns.gather(1, slots.columns), slots.valid), slots.pick(x.values)
    )


def union(first: Support, second: Support, n: int) -> Support:
    if second.width == 0:
        return first
    is_first = first.mask()
    is_new = spread(first.columns, is_first.view(torch.int8), n).gather(1, second.columns) == 0
    wanted = torch.cat([is_first, is_new if second.valid is None else is_new & second.valid], 1)
    columns = torch.cat([first.columns, second.columns], 1)
    return packed(columns, wanted, min(first.width + second.width, n))


def packed(columns: Tensor, wanted: Tensor, width: int) -> Support:
    """The `wanted` columns, at most `width` in a row, moved in order to the leading slots."""
    place = wanted.cumsum(1)
    # Unwanted slots all land in column 0, which is then cut off.
    slots = zero_like(place).expand(len(place), width + 1).scatter(1, place * wanted, columns)
    return Support(slots[:, 1:], _slots(width, place.device) < place[:, -1:])


def complement(support: Support, n: int, width: int | None = None) -> Support:
    """The columns that each support leaves out, in increasing order; at least one slot wide.

    A `width` that is known to hold them saves asking the device.
    """
    absent = spread(support.columns, support.mask().view(torch.int8), n) == 0
    columns = torch.arange(n, device=absent.device).expand_as(absent)
    return packed(columns, absent, width or max(1, int(absent.sum(1).max())))


def fingerprint(support: Support, n: int) -> Tensor:
    """A 64-bit hash of each support that ignores the order of its slots."""
    return support.masked(_hash_keys(n, support.columns.device)[support.columns]).sum(1)


@cached_constant
def _hash_keys(n: int, device: torch.device) -> Tensor:
    generator = torch.Generator("cpu").manual_seed(0)
    return torch.randint(-(2**62), 2**62, (n,), generator=generator, device="cpu").to(device)
