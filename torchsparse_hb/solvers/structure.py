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
    # NumPy would convert a list to one type, in which 1 and "1" are equal, or two large integers.
    labels = np.asarray(given, None if hasattr(given, "dtype") else object)
    if labels.shape != (n,):
        raise ValueError(f"{wanted}; got shape {labels.shape}")
    if labels.dtype == object:
        missing = np.array([_is_missing(_as_python(label)) for label in labels])
    else:
        missing = labels != labels
    if np.ma.isMA(given):
        missing |= np.ma.getmaskarray(given)
    if missing.any():
        raise ValueError(f"{wanted}; that of column {missing.argmax()} is NaN or missing")
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)[1]
    try:
        return _ranks([_as_python(label) for label in labels])
    except TypeError:
        raise ValueError(f"{wanted}, each a number or text") from None


def _ranks(labels: list[Any]) -> np.ndarray:
    """Number the distinct labels in their order, with numbers before text."""
    distinct = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    ranks = {label: rank for rank, label in enumerate(distinct)}
    return np.array([ranks[label] for label in labels], np.int64)


def _as_python(label: Any) -> Any:
    """Unlike NumPy and torch, Python compares an integer with a float exactly."""
    return label.item() if isinstance(label, np.number | np.str_ | Tensor) else label


def _is_missing(label: Any) -> bool:
    """None, or anything that is not equal to itself: NaN, and pandas's NA and NaT."""
    is_equal = label == label
    return label is None or not (isinstance(is_equal, bool | np.bool_) and is_equal)
