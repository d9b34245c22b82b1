"""Checking what a caller knows of x: its sign, a support shared by signals, groups of columns."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg.model import Groups, SparsityModel

STRUCTURE = ("nonnegative", "joint", "groups")


def check_structure(
    n: int, y: Tensor, device: torch.device, nonnegative: Any, joint: Any, groups: Any
) -> SparsityModel:
    for name, flag in (("nonnegative", nonnegative), ("joint", joint)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}")
    if joint and (y.ndim < 2 or y.shape[-2] == 0):
        raise ValueError(
            "joint=True needs y of shape (..., L, m), with L >= 1 signals that share a support; "
            f"got {tuple(y.shape)}"
        )
    grouped = None if groups is None else Groups.of(group_numbers(groups, n), device)
    return SparsityModel(n, y.shape[-2] if joint else 1, grouped, bool(nonnegative))


def group_numbers(groups: Any, n: int) -> np.ndarray:
    """Each column's group, numbered from 0 in the order of the labels."""
    wanted = f"groups must hold one label for each of the {n} columns of A, such as [0, 0, 1, ...]"
    if isinstance(groups, Tensor) and groups.is_meta:
        raise ValueError(f"{wanted}; a tensor on the meta device holds none, so pass a list")
    given = groups.cpu().numpy() if isinstance(groups, Tensor) else groups
    try:
        labels = np.asarray(given)
    except ValueError:
        raise ValueError(f"{wanted}, all numbers or all text") from None
    if labels.shape != (n,):
        raise ValueError(f"{wanted}; got shape {labels.shape}")
    # Among text, NumPy would have written a missing label as "nan".
    if labels.dtype.kind in "OUS":
        missing = np.array([_is_missing(label) for label in np.array(given, object)])
    else:
        missing = labels != labels
    if np.ma.isMA(given):
        missing |= np.ma.getmaskarray(given)
    if missing.any():
        raise ValueError(f"{wanted}; that of column {missing.argmax()} is NaN or missing")
    try:
        return np.unique(labels, return_inverse=True)[1]
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, all numbers or all text") from None


def _is_missing(label: Any) -> bool:
    """None, or anything that is not equal to itself: NaN, and pandas's NA and NaT."""
    is_equal = label == label
    return label is None or not (isinstance(is_equal, bool | np.bool_) and is_equal)
