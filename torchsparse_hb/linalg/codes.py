"""Sparse vectors as the places of their nonzeros, and as tables of equal width."""

import torch
from torch import Tensor

from ..core.tracing import inside_transform, is_traced


def slots_of(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For entries in order of their `rows`: the place of each in its row, and each row's size."""
    bounds = torch.searchsorted(rows.contiguous(), torch.arange(count + 1, device=rows.device))
    return torch.arange(len(rows), device=rows.device) - bounds[rows], bounds.diff()


def as_table(x: Tensor, width: int | None) -> tuple[Tensor, Tensor]:
    """(..., width) columns and values of a dense or coalesced x, whose nonzeros come first.

    The padding has columns of its own, so that scattering a row overwrites nothing. Without a
    `width`, it is that of the fullest row that has no NaN.
    """
    *batch, n = x.shape
    if width is None and inside_transform():
        raise ValueError("under torch.func, call a function such as hb.omp with a plain integer k")
    if x.is_sparse:
        columns, values = _of_entries(x, width)
        return columns.view(*batch, columns.shape[1]), values.view(*batch, columns.shape[1])
    if width is not None and is_traced():  # where no shape may depend on the numbers
        columns = (n * (x != 0) - torch.arange(n, device=x.device)).topk(width).indices
    else:
        rows = x.detach().reshape(-1, n)
        columns = _of_entries(rows.to_sparse(), width)[0]
        columns = columns.view(*batch, columns.shape[1])
    return columns, x.gather(-1, columns)


def _of_entries(x: Tensor, width: int | None) -> tuple[Tensor, Tensor]:
    (*leading, columns), values, count = x.indices(), x.values(), x.shape[:-1].numel()
    rows = torch.zeros_like(columns)
    for side, index in zip(x.shape, leading, strict=False):
        rows = rows * side + index
    slots, sizes = slots_of(rows, count)
    if width is None:
        sound = sizes.index_fill(0, rows[values.isnan()], 1)
        width = int(sound.max()) if count else 0
    places = rows, slots.clamp_max(width)  # what does not fit lands in a column that is cut off
    used = rows.new_zeros(count, width + 1).index_put_(
        (rows, columns.clamp_max(width)), rows.new_ones(())
    )
    unused = used[:, :width].argsort(dim=1, stable=True)
    spare = (torch.arange(width + 1, device=rows.device) - sizes[:, None]).clamp(
        0, max(width - 1, 0)
    )
    table = unused.gather(1, spare) if width else used
    filled = values.new_zeros(count, width + 1).index_put(places, values)
    return table.index_put_(places, columns)[:, :width].contiguous(), filled[:, :width].contiguous()
