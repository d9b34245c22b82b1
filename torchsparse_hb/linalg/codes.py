"""Converting sparse codes to tables of columns and values that have the same width in every row."""

import torch
from torch import Tensor

from ..core.tracing import inside_transform, is_traced


def slots_of(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For entries sorted by their `rows`, return each one's slot in its row, and the row sizes."""
    bounds = torch.searchsorted(rows.contiguous(), torch.arange(count + 1, device=rows.device))
    return torch.arange(len(rows), device=rows.device) - bounds[rows], bounds.diff()


def as_table(x: Tensor, width: int | None) -> tuple[Tensor, Tensor]:
    """Return the (..., width) columns and values of a dense or coalesced x, nonzeros first.

    The padding uses columns in which x is zero, so scattering a row overwrites nothing. The
    default `width` is the largest number of nonzeros in a row that has no NaN.
    """
    *batch, n = x.shape
    if width is None and inside_transform():
        raise ValueError("under torch.func, call a function such as hb.omp with a plain integer k")
    if x.is_sparse:
        columns, values = _coo_as_table(x, width)
        return columns.view(*batch, columns.shape[1]), values.view(*batch, columns.shape[1])
    if width is not None and is_traced():
        # No shape may depend on the data here. The keys rank nonzeros first, and then by column.
        keys = n * (x != 0) - torch.arange(n, device=x.device)
        columns = keys.topk(width).indices
    else:
        columns = _coo_as_table(x.detach().reshape(-1, n).to_sparse(), width)[0]
        columns = columns.view(*batch, columns.shape[1])
    return columns, x.gather(-1, columns)


def _coo_as_table(x: Tensor, width: int | None) -> tuple[Tensor, Tensor]:
    """Do the work of `as_table` for a coalesced x, whose batch dimensions it flattens."""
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
    return column_table[:, :width].contiguous(), value_table[:, :width].contiguous()


def _padding_columns(rows: Tensor, columns: Tensor, sizes: Tensor, width: int) -> Tensor:
    """Return a (rows, width + 1) table with each row's unused columns, from slot `sizes` on."""
    # The first `width` columns always include enough unused ones.
    is_used = rows.new_zeros(len(sizes), width + 1)
    is_used.index_put_((rows, columns.clamp_max(width)), rows.new_ones(()))
    unused_first = is_used[:, :width].argsort(dim=1, stable=True)
    padding_rank = torch.arange(width + 1, device=rows.device) - sizes[:, None]
    padding_rank = padding_rank.clamp(0, max(width - 1, 0))
    return unused_first.gather(1, padding_rank) if width else is_used
