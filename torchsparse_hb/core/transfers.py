"""Transfers between the host and a device, each of which makes the host wait."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors import numpy_dtype


def as_index(array: np.ndarray, device: torch.device) -> Tensor:
    """Return an int64 tensor on `device`. NumPy 1 on Windows makes 32-bit integers by default."""
    return torch.from_numpy(np.asarray(array, np.int64)).to(device)


def read(tensors: dict[str, Tensor], at_once: bool) -> dict[str, np.ndarray]:
    """Return vectors of any dtypes as NumPy arrays, which the caller must not write to.

    With `at_once`, their bytes are packed together and reach the host in one transfer. Without it,
    they must be on the host already.
    """
    if not at_once:
        return {name: tensor.numpy() for name, tensor in tensors.items()}
    # The widest dtypes come first, so that every vector stays aligned.
    names = sorted(tensors, key=lambda name: -tensors[name].itemsize)
    packed = torch.cat([_as_bytes(tensors[name]) for name in names]).cpu().numpy()
    arrays = {}
    start = 0
    for name in names:
        dtype = numpy_dtype(tensors[name].dtype)
        stop = start + dtype.itemsize * tensors[name].shape[0]
        arrays[name] = packed[start:stop].view(dtype)
        start = stop
    return arrays


def _as_bytes(vector: Tensor) -> Tensor:
    if vector.stride(0) != 1:  # `contiguous` would not fix the stride of a single entry
        vector = vector.clone(memory_format=torch.contiguous_format)
    return vector.view(torch.uint8)


def called_anywhere(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a user's function. If it turns out to use NumPy, retry with its tensors on the host."""
    try:
        return function(*args, **kwargs)
    except TypeError as error:
        if "device type tensor to numpy" not in str(error):  # torch's message, for any device
            raise
    host_args = [arg.cpu() if isinstance(arg, Tensor) else arg for arg in args]
    return function(*host_args, **kwargs)
