"""Batches of sparse vectors as (index, value) pairs, and the choice of their supports.

A batch of B supports is a (B, width) tensor of column numbers. Each of the `width` positions in a
row is a slot. A support with fewer columns uses the leading slots, and the rest are padding.
"""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import checked_int, squared_magnitude
from ..core.tracing import cached_constant, inside_func_transform, is_traced
from .policy import is_accelerator

T = TypeVar("T")

# `_screened_topk` is faster than `topk` only from these sizes on.
_MIN_SCORES_TO_SCREEN = 2**16
_MIN_GROUP_SIZE = 3
_VECTOR_LENGTH = 32  # `amax` is vectorised over this many numbers at a time.


class Count(NamedTuple):
    """An integer for each problem, with bounds that are known without reading from the device."""

    each: Tensor  # (B,)
    least: int
    most: int

    def times(self, factor: int, limit: int) -> "Count":
        """Return min(factor * count, limit) for each problem."""
        least = min(factor * self.least, limit)
        most = min(factor * self.most, limit)
        return Count((factor * self.each).clamp_max(limit), least, most)

    @classmethod
    def of(cls, size: "Size", like: Tensor, limit: int) -> "Count":
        """Return a count for each row of `like`. An integer or a tensor is clamped to `limit`."""
        if isinstance(size, Count):
            return size
        if isinstance(size, Tensor) and not (size.is_floating_point() or size.is_complex()):
            sizes = size.to(like.device).clamp(0, limit).expand(len(like))
            return cls(sizes, int(sizes.min()), int(sizes.max()))
        if isinstance(size, tuple):
            raise TypeError("k is a tuple, so for a multiple of it write k.times(2, system.n)")
        size = min(checked_int(size, "the size of a support", 0), limit)
        return cls(like.new_full((len(like),), size, dtype=torch.int64), size, size)


Size = Count | int | Tensor  # A tensor holds one size for each problem.


class Support(NamedTuple):
    """The chosen columns of each problem."""

    columns: Tensor  # (B, width)
    valid: Tensor | None = None  # (B, width): False for padding, or None if there is no padding

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    def masked(self, values: Tensor) -> Tensor:
        """Return the (B, width) `values` with zeros in the padding."""
        return values if self.valid is None else values.where(self.valid, zero_like(values))

    def pick(self, dense: Tensor) -> Tensor:
        """Gather the entries of the (B, n) `dense` on the support, with zeros in the padding."""
        return self.masked(dense.gather(1, self.columns))

    def cropped(self, width: int) -> "Support":
        valid = None if self.valid is None else self.valid[:, :width]
        return Support(self.columns[:, :width], valid)

    def mask(self) -> Tensor:
        """Return `valid` as a tensor, even if there is no padding."""
        if self.valid is None:
            return torch.ones_like(self.columns, dtype=torch.bool)
        return self.valid


class Sparse(NamedTuple):
    """A sparse vector for each problem.

    Padding holds the value zero, so adding it at any column is harmless and deterministic.
    """

    support: Support
    values: Tensor  # (B, width)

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
    """Scatter (B, width) or (B, L, width) `values` on `columns` into vectors of length n."""
    if values.ndim != 2:
        columns = columns[:, None].expand_as(values)
    return zero_like(values).expand(*values.shape[:-1], n).scatter_add(-1, columns, values)


def zero_like(tensor: Tensor) -> Tensor:
    """Return a scalar zero on the device. It is cached, since making one costs an operation."""
    return _zero(tensor.dtype, tensor.device)


@cached_constant
def _zero(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.zeros((), dtype=dtype, device=device)


@cached_constant
def _slot_numbers(width: int, device: torch.device) -> Tensor:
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
    """Take `chosen` where the (B, 1) `condition` holds, and `other` elsewhere.

    The vectors are exact, but the result does not mark which of its slots are padding.
    """
    width = max(chosen.support.width, other.support.width)

    def padded_where(first: Tensor, second: Tensor) -> Tensor:
        if first.shape != second.shape:
            first = F.pad(first, (0, width - first.shape[1]))
            second = F.pad(second, (0, width - second.shape[1]))
        return torch.where(condition, first, second)

    columns = padded_where(chosen.support.columns, other.support.columns)
    return Sparse(Support(columns), padded_where(chosen.values, other.values))


def magnitude(x: Tensor) -> Tensor:
    """Return scores that rank entries by absolute value: |x| if x is real, and |x|^2 if complex."""
    return squared_magnitude(x.detach()) if x.is_complex() else x.detach().abs()


def largest(scores: Tensor, k: Size) -> Support:
    """Return the support of the k highest scores in each row, which is the paper's L_k."""
    k = Count.of(k, scores, scores.shape[1])
    if k.least == k.most:
        return Support(top(scores, k.most))
    valid = _slot_numbers(k.most, scores.device) < k.each[:, None]
    return Support(top(scores, k.most, ordered=True), valid)


def top(scores: Tensor, k: int, ordered: bool = False) -> Tensor:
    """Return the (B, k) indices of the highest scores in each row, highest first if `ordered`."""
    count, n = scores.shape
    if count * n < _MIN_SCORES_TO_SCREEN or is_accelerator(scores.device):
        return _topk(scores, k, ordered)
    return _screened_topk(scores, k, ordered)


def _screened_topk(scores: Tensor, k: int, ordered: bool) -> Tensor:
    """Select the k groups of columns with the highest maxima, and then the k highest in those.

    On a CPU `amax` is vectorised and `topk` is not, so two short selections beat one long one.
    """
    count, n = scores.shape
    group_size = min(math.isqrt(n // max(k, 1)), n // _VECTOR_LENGTH)
    if k > _VECTOR_LENGTH:  # At least k groups must remain after rounding down.
        group_size = min(group_size, n // (k + _VECTOR_LENGTH))
    if group_size < _MIN_GROUP_SIZE:
        return _topk(scores, k, ordered)

    # Group g has the columns g, g + groups, g + 2 groups and so on, up to `grouped`.
    groups = n // group_size // _VECTOR_LENGTH * _VECTOR_LENGTH
    grouped = n // groups * groups
    best_groups = _topk(scores[:, :grouped].unflatten(1, (-1, groups)).amax(1), k, ordered=False)
    offsets = torch.arange(0, grouped, groups, device=scores.device)
    ungrouped = torch.arange(grouped, n, device=scores.device)
    candidates = (best_groups[:, None] + offsets[:, None]).flatten(1)
    if grouped < n:
        candidates = torch.cat([candidates, ungrouped.expand(count, -1)], 1)
    return candidates.gather(1, _topk(scores.gather(1, candidates), k, ordered))


def _topk(scores: Tensor, k: int, ordered: bool) -> Tensor:
    return scores.argmax(1, keepdim=True) if k == 1 else scores.topk(k, sorted=ordered).indices


def prune(x: Sparse, k: Size) -> Sparse:
    """Keep the k largest entries of sparse vectors that have at least k valid slots each."""
    scores = magnitude(x.values)
    if x.support.valid is not None:  # Padding gets the score -1, so that it loses to a true zero.
        scores = scores.add(x.support.valid.logical_not(), alpha=-1)
    slots = largest(scores, k)
    support = Support(x.support.columns.gather(1, slots.columns), slots.valid)
    return Sparse(support, slots.pick(x.values))


def union(first: Support, second: Support, n: int) -> Support:
    """Return the columns of `first`, followed by those of `second` that are new."""
    if second.width == 0:
        return first
    first_valid = first.mask()
    is_new = spread(first.columns, first_valid.view(torch.int8), n).gather(1, second.columns) == 0
    if second.valid is not None:
        is_new = is_new & second.valid
    wanted = torch.cat([first_valid, is_new], 1)
    columns = torch.cat([first.columns, second.columns], 1)
    return packed(columns, wanted, min(first.width + second.width, n))


def packed(columns: Tensor, wanted: Tensor, width: int) -> Support:
    """Move the `wanted` columns to the leading slots, in order. No row may have over `width`."""
    ranks = wanted.cumsum(1)
    # Wanted columns go to the slots from 1 on. All others go to slot 0, which is then cut off.
    slots = zero_like(ranks).expand(len(ranks), width + 1).scatter(1, ranks * wanted, columns)
    return Support(slots[:, 1:], _slot_numbers(width, ranks.device) < ranks[:, -1:])


def complement(support: Support, n: int, width: int) -> Support:
    """Return the columns outside each support, in increasing order. They must fit in `width`."""
    is_outside = spread(support.columns, support.mask().view(torch.int8), n) == 0
    columns = torch.arange(n, device=is_outside.device).expand_as(is_outside)
    return packed(columns, is_outside, width)


def fingerprint(support: Support, n: int) -> Tensor:
    """Return a 64-bit hash of each support that ignores the order of its slots."""
    return support.masked(_hash_keys(n, support.columns.device)[support.columns]).sum(1)


@cached_constant
def _hash_keys(n: int, device: torch.device) -> Tensor:
    generator = torch.Generator("cpu").manual_seed(0)
    return torch.randint(-(2**62), 2**62, (n,), generator=generator, device="cpu").to(device)


def slots_of(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For entries sorted by their `rows`, return each one's slot in its row, and the row sizes."""
    bounds = torch.searchsorted(rows.contiguous(), torch.arange(count + 1, device=rows.device))
    return torch.arange(len(rows), device=rows.device) - bounds[rows], bounds.diff()


def table_columns(x: Tensor, width: int | None) -> Tensor:
    """Return the (..., width) columns of the nonzeros of a dense or coalesced x, and then padding.

    The padding uses columns in which x is zero, so scattering a row overwrites nothing. The
    default `width` is the largest number of nonzeros in a row that has no NaN.
    """
    if _is_host_vector(x):
        return torch.from_numpy(_vector_columns(x.numpy(force=True), width))
    if x.is_sparse:
        return _coo_as_table(x.detach(), width)[0]
    *batch, n = x.shape
    if width is None and inside_func_transform():
        raise ValueError("under torch.func, call a function such as hb.omp with a plain integer k")
    if width is not None and is_traced():
        # No shape may depend on the data here. The keys rank nonzeros first, and then by column.
        keys = n * (x != 0) - torch.arange(n, device=x.device)
        return keys.topk(width).indices
    columns = _coo_as_table(x.detach().reshape(-1, n).to_sparse(), width)[0]
    return columns.view(*batch, columns.shape[1])


def table_values(x: Tensor, width: int | None) -> Tensor:
    """Return the (..., width) entries of x at its `table_columns`, with their gradient."""
    if _is_host_vector(x) and not x.requires_grad:
        entries = x.numpy(force=True)
        return torch.from_numpy(entries[_vector_columns(entries, width)])
    if x.is_sparse:
        return _coo_as_table(x, width)[1]
    return x.gather(-1, table_columns(x, width))


def _is_host_vector(x: Tensor) -> bool:
    """NumPy reads such an x, since tensor operations would take longer than solving for it."""
    return x.ndim == 1 and x.is_cpu and not x.is_sparse and not is_traced()


def _vector_columns(x: np.ndarray, width: int | None) -> np.ndarray:
    is_nonzero = x.astype(bool)
    columns = is_nonzero.nonzero()[0]
    if width is None:
        return columns[:1] if np.isnan(x).any() else columns
    if len(columns) == width:
        return columns
    # The first `width` columns always include enough unused ones.
    unused = (~is_nonzero[:width]).nonzero()[0]
    return np.concatenate((columns, unused))[:width]


def _coo_as_table(x: Tensor, width: int | None) -> tuple[Tensor, Tensor]:
    """Return the `table_columns` and the `table_values` of a coalesced x."""
    *batch_indices, columns = x.indices()
    values = x.values()
    count = x.shape[:-1].numel()
    rows = torch.zeros_like(columns)
    for size, index in zip(x.shape[:-1], batch_indices, strict=False):
        rows = rows * size + index
    slots, sizes = slots_of(rows, count)
    if width is None:
        sizes_without_nan = sizes.index_fill(0, rows[values.isnan()], 1)
        width = int(sizes_without_nan.max()) if count else 0

    # The tables have one more slot, which takes the entries that do not fit and is then cut off.
    positions = rows, slots.clamp_max(width)
    column_table = _padding_columns(rows, columns, sizes, width)
    value_table = values.new_zeros(count, width + 1).index_put(positions, values)
    column_table.index_put_(positions, columns)
    columns, values = column_table[:, :width].contiguous(), value_table[:, :width].contiguous()
    return columns.view(*x.shape[:-1], width), values.view(*x.shape[:-1], width)


def _padding_columns(rows: Tensor, columns: Tensor, sizes: Tensor, width: int) -> Tensor:
    """Return a (rows, width + 1) table with each row's unused columns, from slot `sizes` on."""
    # The first `width` columns always include enough unused ones.
    is_used = rows.new_zeros(len(sizes), width + 1)
    is_used.index_put_((rows, columns.clamp_max(width)), rows.new_ones(()))
    unused_first = is_used[:, :width].argsort(dim=1, stable=True)
    padding_rank = torch.arange(width + 1, device=rows.device) - sizes[:, None]
    padding_rank = padding_rank.clamp(0, max(width - 1, 0))
    return unused_first.gather(1, padding_rank) if width else is_used
