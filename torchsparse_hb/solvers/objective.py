"""Checking what a caller says of the fit: the weights of measurements, and columns to keep."""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.context import user_stacklevel
from ..core.tensors import as_tensor, column_names, safe_sqrt
from ..linalg.model import SparsityModel


class FitOptions(NamedTuple):
    """These are passed apart, since a user's algorithm may have parameters of the same names."""

    weights: Any = None
    ridge: Any = None
    include: Any = None


def unmasked(y: Any) -> tuple[Any, Tensor | None]:
    """The numbers of a masked array, and True where they were measured."""
    masked = sys.modules.get("torch.masked")
    if masked is not None and isinstance(y, masked.MaskedTensor):
        return y.get_data(), y.get_mask()
    if isinstance(y, list | tuple) and any(np.ma.isMaskedArray(row) for row in y):
        y = np.ma.stack(y)
    if not np.ma.is_masked(y):
        return y, None
    return np.ma.getdata(y), torch.from_numpy(~np.ma.getmaskarray(y))


def row_scales(weights: Any, measured: Tensor | None, y: Tensor, joint: bool) -> Tensor | None:
    """The roots of the weights: (..., m), or for joint signals (..., L or 1, m)."""
    problem_dims = 2 if joint else 1  # the dimensions of one problem's y
    scales = measured
    if weights is not None:
        scales = _roots(as_tensor(weights, "weights"))
        _check_shape(scales.shape, y.shape, problem_dims)
        if measured is not None:
            scales = torch.where(measured.to(scales.device), scales, 0)
    if scales is None:
        return None
    while scales.ndim < problem_dims:
        scales = scales[None]
    return scales.expand(*scales.shape[:-1], y.shape[-1])


def _roots(weights: Tensor) -> Tensor:
    if weights.is_complex() or weights.layout != torch.strided:
        raise TypeError(f"weights must be a dense array of real numbers, got {weights.dtype}")
    if weights.dtype == torch.bool:
        return weights
    if not weights.is_floating_point() or weights.element_size() < 4:
        weights = weights.float() if weights.device.type == "mps" else weights.double()
    if (wrong := ~((weights >= 0) & (weights < torch.inf))).any():
        place = wrong.nonzero()[0].tolist()
        raise ValueError(
            f"weights must be finite and at least 0, got {float(weights.detach()[tuple(place)]):g} "
            f"at {place}; a weight of 0 marks a missing measurement"
        )
    return safe_sqrt(weights) if weights.requires_grad else weights.sqrt()


def _check_shape(given: torch.Size, y_shape: torch.Size, problem_dims: int) -> None:
    """Weights may enlarge the batch, as folds do, but only with one weight per measurement."""
    pairs = list(zip(reversed(given), reversed(y_shape), strict=False))
    fits = [side in (1, wanted) for side, wanted in pairs]
    if given and given[-1] == y_shape[-1]:
        is_valid = all(fits[:problem_dims]) and all(
            1 in pair or len(set(pair)) == 1 for pair in pairs
        )
    else:
        is_valid = all(fits) and len(given) <= len(y_shape)
    if not is_valid:
        raise ValueError(
            f"weights has shape {tuple(given)}, which does not broadcast to y's {tuple(y_shape)}; "
            "give one weight for each measurement, along the last dimension"
        )


def included_units(include: Any, A: Any, model: SparsityModel) -> tuple[int, ...]:
    """The columns or groups that `include` names, by number, by a DataFrame's names or by a mask.

    Naming one column of a group includes the whole group.
    """
    n = model.n
    listed = np.atleast_1d(include.cpu() if isinstance(include, Tensor) else _as_list(include))
    if listed.ndim > 1:
        raise ValueError(
            f"include must be one list of columns for all problems, got {listed.shape}"
        )
    if _is_a_mask(listed, n):
        if len(listed) != n:
            raise ValueError(f"include as a mask needs {n} entries, got {len(listed)}")
        columns = np.flatnonzero(listed).tolist()
    else:
        columns = [_column(each, n, column_names(A)) for each in listed.tolist()]
        _warn_if_also_names(listed.tolist(), column_names(A) or ())
    units = columns if model.groups is None else model.groups.numbers[columns].tolist()
    return tuple(sorted(set(units)))


def _is_a_mask(listed: np.ndarray, n: int) -> bool:
    """Booleans are a mask. So are zeros and ones that are too many to be column numbers."""
    is_binary = all(isinstance(each, int | float) and each in (0, 1) for each in listed.tolist())
    return listed.dtype == bool or (is_binary and (len(listed) == n > 2 or len(listed) > 4))


def _warn_if_also_names(given: list[Any], names: tuple[Any, ...]) -> None:
    for each in given:
        if not isinstance(each, str) and each in names and names.index(each) != each:
            return warnings.warn(
                f"include takes {each} as a position, but the column named {each} is at position "
                f"{names.index(each)}; a mask such as A.columns == {each} is not ambiguous",
                stacklevel=user_stacklevel(),
            )


def _as_list(include: Any) -> Any:
    """Convert a collection to an array, without turning numbers that are among names into text."""
    if not isinstance(include, list | tuple | set | frozenset):
        return include
    has_names = any(isinstance(each, str) for each in include)
    return np.array(list(include), dtype=object if has_names else None)


def _column(given: Any, n: int, names: tuple[Any, ...] | None) -> int:
    if isinstance(given, str):
        if names is None:
            raise ValueError(f"include names {given!r}, but A is no DataFrame; give its number")
        if names.count(given) != 1:
            raise ValueError(f"include names {given!r}; A has {names.count(given)} such columns")
        return names.index(given)
    if not isinstance(given, int | np.integer) or not -n <= given < n:
        raise ValueError(f"include must hold column numbers from 0 to {n - 1}, got {given!r}")
    return int(given) % n
