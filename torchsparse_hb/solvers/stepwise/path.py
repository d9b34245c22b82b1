"""The best support of each size, from one run of `stepwise`."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Fits(NamedTuple):
    """The fits of some of a batch's problems, for each size that their searches reached."""

    rows: Tensor  # in the flattened batch
    residual_norm: Tensor  # (B, sizes)
    entries: Tensor  # (B, sizes, width): indices into the flattened x
    values: Tensor  # zero in unused slots


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """`path[size]` is a support, shaped like x, and `path.x(size)` is the fit on it.

    Sizes run from 0 to `len(path) - 1`. Where a search ended early, or a larger support did no
    better, the entry repeats the best smaller one.

    Attributes:
        residual_norm: (..., len(path)) ||y - A x|| for each size.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> path = hb.stepwise(torch.eye(3), [3, 0, 4], k=2).path
        >>> path.x(1), path.residual_norm[:3]
        (tensor([0., 0., 4.]), tensor([5., 3., 0.]))
    """

    residual_norm: Tensor
    _fits: tuple[Fits, ...]  # a later one replaces an earlier one for the same problem
    _zero: Tensor  # zeros in the shape of one problem's x

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_entries" in state:  # An earlier release pickled it with one table for all problems.
            norms = state["residual_norm"].reshape(-1, state["residual_norm"].shape[-1])
            entries = state.pop("_entries").reshape(*norms.shape, -1)
            values = state.pop("_values").reshape(*norms.shape, -1)
            rows = torch.arange(len(norms), device=norms.device)
            state["_fits"] = (Fits(rows, norms, entries, values),)
            state["_zero"] = values.new_zeros(state.pop("_signal_shape"))
        vars(self).update(state)

    def __len__(self) -> int:
        return self.residual_norm.shape[-1]

    def __getitem__(self, size: int) -> Tensor:
        return self.x(size) != 0

    def x(self, size: int) -> Tensor:
        if not -len(self) <= size < len(self):
            raise IndexError(f"this path has sizes 0 to {len(self) - 1}, not {size}")
        batch, length = self.residual_norm.shape[:-1], self._zero.numel()
        flat = self._zero.new_zeros(math.prod(batch), length)
        for rows, _, entries, values in self._fits:
            reached = min(size % len(self), entries.shape[1] - 1)
            zeros = flat.new_zeros(len(rows), length)
            flat[rows] = zeros.scatter_add_(1, entries[:, reached], values[:, reached])
        return flat.view(*batch, *self._zero.shape)

    def __repr__(self) -> str:
        return f"Path(sizes 0 to {len(self) - 1}, batch {tuple(self.residual_norm.shape[:-1])})"
