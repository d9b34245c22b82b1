"""The best support of each size, from one run of `stepwise`."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """`path[size]` is a support, shaped like x, and `path.x(size)` is the fit on it.

    Sizes run from 0 to `len(path) - 1`. Where a search ended early, or a larger support did no
    better, the entry repeats the best smaller one.

    Attributes:
        residual_norm: (..., len(path)) ||y - A x|| for each size.
    """

    residual_norm: Tensor
    _entries: Tensor  # (..., sizes, width): places in the flattened x
    _values: Tensor  # zero in unused slots
    _signal_shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.residual_norm.shape[-1]

    def __getitem__(self, size: int) -> Tensor:
        return self.x(size) != 0

    def x(self, size: int) -> Tensor:
        if not -len(self) <= size < len(self):
            raise IndexError(f"this path has sizes 0 to {len(self) - 1}, not {size}")
        entries, values = self._entries[..., size, :], self._values[..., size, :]
        flat = values.new_zeros(*values.shape[:-1], torch.Size(self._signal_shape).numel())
        return flat.scatter_add_(-1, entries, values).unflatten(-1, self._signal_shape)

    def __repr__(self) -> str:
        return f"Path(sizes 0 to {len(self) - 1}, batch {tuple(self.residual_norm.shape[:-1])})"
