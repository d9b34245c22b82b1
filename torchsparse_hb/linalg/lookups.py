"""Reading a few rows or entries of a table for each problem, in the ways that suit a CPU."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tracing import is_tracked

# What a row costs in a sum, in rows of a large product: from the cache, and from memory.
_CACHED_ROW, _UNCACHED_ROW, _CACHE = 3, 10, 12 * 2**20
_FEW_VECTORS = 4  # on one matrix: their product only waits for it to be read
_ONE_CORE = 2**18  # entries: a lone sum of more is cut in two


def sum_pays(tables: Tensor, values: Tensor, rows_of_product: int) -> bool:
    """Whether `sum_rows` of the (T, n, length) `tables` beats a product with so many rows."""
    # Only single precision has a tuned kernel, and none has every kind of derivative.
    if values.dtype != torch.float32 or is_tracked(values) or is_tracked(tables):
        return False
    vectors, width = values.shape[:-1].numel(), values.shape[-1]
    cost = _CACHED_ROW if tables[0].nbytes <= _CACHE else _UNCACHED_ROW
    return 0 < min(cost, max(vectors / len(tables) / _FEW_VECTORS, 1)) * width <= rows_of_product


def sum_rows(table: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """sum_j values[b, ..., j] * table[rows[b, j]], without gathering the rows."""
    width, parts = rows.shape[1], 1
    if values.numel() == width > 1 and width * table.shape[1] >= _ONE_CORE:
        parts = 2
    rows = rows if values.ndim == 2 else rows[:, None].expand_as(values)
    starts = torch.arange(0, values.numel(), -(-width // parts), device=rows.device)
    sums = F.embedding_bag(
        rows.reshape(-1), table, starts, per_sample_weights=values.reshape(-1), mode="sum"
    )
    return (sums if parts == 1 else sums.sum(0)).view(*values.shape[:-1], -1)


def gathered(flat: Tensor, places: Tensor) -> Tensor:
    """flat[places], for (B, i, j) places. Unlike `index_select`, it uses every core."""
    rows = places.flatten(0, 1)
    return flat.expand(len(rows), -1).gather(1, rows).view(places.shape)
