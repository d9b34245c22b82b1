"""How the imaging operators take the tensors that they are given."""

import math

import torch
from torch import Tensor

from ...core.tracing import inside_func_transform, is_tracked, outside_autograd


def is_on_grid(y: Tensor, grid: tuple[int, ...], m: int) -> bool:
    """Return whether y holds full arrays of shape `grid`, rather than vectors of m measurements.

    If the last side of the grid is m, it could be either. It then counts as an image, provided that
    the grid has several rows, and more than m entries.
    """
    if y.shape[-len(grid) :] != grid:
        return False
    return y.shape[-1] != m or (math.prod(grid[:-1]) > 1 and m < math.prod(grid))


def copy_unless_learnable(tensor: Tensor) -> Tensor:
    """Share a parameter or a tensor that autograd tracks with the caller, and copy any other."""
    if isinstance(tensor, torch.nn.Parameter) or is_tracked(tensor):
        return tensor
    return outside_autograd(tensor.clone)


def is_finite(tensor: Tensor) -> bool:
    """Check the entries, except under `torch.vmap`, where a solve reports NON_FINITE instead."""
    return inside_func_transform() or bool(tensor.isfinite().all())
