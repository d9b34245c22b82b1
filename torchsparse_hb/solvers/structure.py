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
    try:
        labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
        numbers = np.unique(labels, return_inverse=True)[1]
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, all numbers or all text") from None
    if labels.shape != (n,):
        raise ValueError(f"{wanted}; got shape {labels.shape}")
    if (missing := labels != labels).any():
        raise ValueError(f"{wanted}; that of column {missing.argmax()} is NaN")
    return numbers
