"""How the imaging operators take the tensors that they are given."""

import math

import torch
from torch import Tensor

from ...core.tracing import inside_transform, is_tracked, outside_autograd


def is_on_grid(y: Tensor, grid: tuple[int, ...], m: int) -> bool:
    """If it could also be a batch of flat vectors, the shape of a whole image is no accident."""
    is_an_image = math.prod(grid[:-1]) > 1 and m < math.prod(grid)
    return y.shape[-len(grid) :] == grid and (y.shape[-1] != m or is_an_image)


def held(tensor: Tensor) -> Tensor:
    """What is being learned, or may be, stays the caller's own. Anything else is copied."""
    tied = isinstance(tensor, torch.nn.Parameter) or is_tracked(tensor)
    return tensor if tied else outside_autograd(tensor.clone)


def is_finite(tensor: Tensor) -> bool:
    """Under `torch.vmap` nothing can be read, and a solve will give the status NON_FINITE."""
    return inside_transform() or bool(tensor.isfinite().all())
