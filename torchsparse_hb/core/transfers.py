"""Numbers on their way between the host and a device. Each trip makes the host wait."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_index(array: np.ndarray, device: torch.device) -> Tensor:
    """In 64 bits, which NumPy 1 on Windows does not use by default."""
    return torch.from_numpy(np.asarray(array, np.int64)).to(device)


def read(tensors: dict[str, Tensor], at_once: bool) -> dict[str, np.ndarray]:
    """Vectors of any dtypes as arrays, which callers must not write to. `at_once` is one trip."""
    if not at_once:
        return {name: tensor.numpy() for name, tensor in tensors.items()}
    # The widest come first, so that all stay aligned.
    names = sorted(tensors, key=lambda name: -tensors[name].itemsize)
    raw = torch.cat([_as_bytes(tensors[name]) for name in names]).cpu().numpy()
    arrays, first = {}, 0
    for name in names:
        dtype = _in_numpy(tensors[name].dtype)
        last = first + dtype.itemsize * tensors[name].shape[0]
        arrays[name], first = raw[first:last].view(dtype), last
    return arrays


def _as_bytes(vector: Tensor) -> Tensor:
    if vector.stride(0) != 1:  # which `contiguous` leaves as it is if there is one entry
        vector = vector.clone(memory_format=torch.contiguous_format)
    return vector.view(torch.uint8)


@functools.cache
def _in_numpy(dtype: torch.dtype) -> np.dtype:
    return np.dtype(str(dtype).removeprefix("torch."))


def called_anywhere(function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    """Call a user's function. One that is written with NumPy gets its tensors on the host."""
    try:
        return function(*arguments, **named)
    except TypeError as error:
        if "device type tensor to numpy" not in str(error):  # torch's words, for any device
            raise
    return function(*(a.cpu() if isinstance(a, Tensor) else a for a in arguments), **named)
