"""A solver's parameters, in a form in which equal values are stored alike."""

import math
from typing import Any

import numpy as np
import torch

from .surroundings import named_files
from .values import fingerprint

_MAX_LISTED = 100  # A longer list is stored as a fingerprint, since messages quote it.
_MAX_CONVERTED = 100_000  # A larger array is hashed as it is, which is far quicker.


def stored_value(value: Any) -> Any:
    """Return a number, a text or a short list of them as it is, and else a fingerprint."""
    value = _plain(value)
    items = value if isinstance(value, list) else [value]
    if len(items) <= _MAX_LISTED and all(map(_is_scalar, items)):
        return value
    return fingerprint(value).stored()


def _is_scalar(value: Any) -> bool:
    if type(value) is str:
        return not named_files({value})
    return type(value) in (bool, int, float, type(None))


def _plain(value: Any) -> Any:
    """Convert NumPy's and torch's numbers to Python's, and every kind of sequence to a list."""
    if isinstance(value, np.generic):
        return value.item()
    is_dense_tensor = isinstance(value, torch.Tensor) and value.layout == torch.strided
    if (is_dense_tensor or type(value) is np.ndarray) and math.prod(value.shape) <= _MAX_CONVERTED:
        return value.tolist()
    if type(value) in (list, tuple, range) and len(value) <= _MAX_CONVERTED:
        return [_plain(item) for item in value]
    if type(value) is dict:
        return {key: _plain(value[key]) for key in sorted(value, key=str)}
    return value
