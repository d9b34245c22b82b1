"""The laws that matrices and nonzeros are drawn from: ours by name, and a user's own."""

import hashlib
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.random import Generator

from ...core.callers import depth_in_package
from ...core.memory import require_memory
from ...core.tensors import HOST, as_tensor
from ...io.arrays import read_labelled
from ...io.cells import TextHints
from ...operators import Operator
from ...operators.stored import written_out

_ONES_IN_A_COLUMN, _CORRELATION = 8, 0.8


def _gaussian(rng: Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape, dtype=np.float32)


def complex_gaussian(rng: Generator, *shape: int) -> np.ndarray:
    return _gaussian(rng, *shape, 2).view(np.complex64)[..., 0] / np.float32(math.sqrt(2))


def _dct(rng: Generator, m: int, n: int) -> np.ndarray:
    rows = rng.choice(n, m, replace=False)[:, None]
    weights = np.where(rows == 0, 1, math.sqrt(2))
    return (weights * np.cos(np.pi * rows * (np.arange(n) + 0.5) / n)).astype(np.float32)


def _fourier(rng: Generator, m: int, n: int) -> np.ndarray:
    roots = np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64)
    return roots[rng.choice(n, m, replace=False)[:, None] * np.arange(n) % n]


def _circulant(rng: Generator, m: int, n: int) -> np.ndarray:
    return _gaussian(rng, n)[np.arange(n) - rng.choice(n, m, replace=False)[:, None]]


def _sparse(rng: Generator, m: int, n: int) -> np.ndarray:
    ones = min(_ONES_IN_A_COLUMN, -(-m // 2))
    first = np.tile(np.arange(m)[:, None] < ones, n)
    return rng.permuted(first, axis=0) * np.float32(math.sqrt(m / ones))


def _correlated(rng: Generator, m: int, n: int) -> np.ndarray:
    columns = _gaussian(rng, n, m)
    columns[1:] *= math.sqrt(1 - _CORRELATION**2)
    for j in range(1, n):
        columns[j] += _CORRELATION * columns[j - 1]
    return np.ascontiguousarray(columns.T)


# Entries have mean square 1. They are drawn in single precision so that dtype changes no problem.
MATRIX_ENSEMBLES: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    "gaussian": _gaussian,
    "rademacher": lambda rng, m, n: 2 * rng.integers(2, size=(m, n), dtype=np.int8) - np.float32(1),
    "dct": _dct,
    "fourier": _fourier,
    "circulant": _circulant,
    "sparse": _sparse,
    "correlated": _correlated,
    "complex": complex_gaussian,
}
NONZERO_ENSEMBLES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "gaussian": lambda rng, k: rng.standard_normal(k),
    "signs": lambda rng, k: rng.choice([-1.0, 1.0], k),
    "uniform": lambda rng, k: rng.uniform(-1, 1, k),
    "decaying": lambda rng, k: rng.choice([-1.0, 1.0], k) / (1 + rng.permutation(k)),
    "complex": complex_gaussian,
}


@dataclass(frozen=True)
class Law:
    """Laws are compared by name, which for a fixed matrix ends in # and a hash of its entries."""

    name: str
    draw: Callable[..., np.ndarray] = field(compare=False)
    is_function: bool = False  # a user's, which may have been edited since a study was stored
    shape: tuple[int, int] | None = None  # of a fixed matrix


def law_of_nonzeros(given: Any) -> Law:
    if isinstance(given, Law):
        return given
    if callable(given):
        return Law(_name_of(given), partial(_own_nonzeros, given), is_function=True)
    return _named(given, "nonzeros", NONZERO_ENSEMBLES, "a function of (rng, k)")


def law_of_matrices(given: Any) -> Law:
    if isinstance(given, Law):
        return given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and Path(given).suffix):
        table = read_labelled(Path(given), None, TextHints())
        if account := "; ".join(table.account.sentences()):
            warnings.warn(f"{given}: {account}", stacklevel=depth_in_package())
        return fixed_matrix(table.values)
    if isinstance(given, str):
        others = "a matrix, its file, or a function of (rng, m, n)"
        return _named(given, "ensemble", MATRIX_ENSEMBLES, others)
    if callable(given) and not hasattr(given, "shape"):
        return Law(_name_of(given), partial(_own_matrix, given), is_function=True)
    return fixed_matrix(given)


def fixed_matrix(given: Any) -> Law:
    matrix = _numbers(given, "the ensemble")
    if matrix.ndim != 2 or matrix.shape[1] < 2:
        raise ValueError(f"the ensemble must be one m x n matrix, got shape {matrix.shape}")
    (m, n), digest = matrix.shape, hashlib.sha256(matrix.tobytes()).hexdigest()[:12]
    return Law(f"fixed {m} x {n}#{digest}", partial(_rows_of, matrix), shape=(m, n))


def _named(name: Any, argument: str, choices: dict[str, Any], others: str) -> Law:
    if not isinstance(name, str) or name not in choices:
        raise ValueError(
            f"unknown {argument} {name!r:.60}; choose from {', '.join(choices)}, or give {others}"
        )
    return Law(name, choices[name])


def _name_of(function: Any) -> str:
    function = getattr(function, "func", function)
    return f"{getattr(function, '__name__', type(function).__name__).strip('<>')}()"


def _rows_of(matrix: np.ndarray, rng: Generator, m: int, n: int) -> np.ndarray:
    return _at_unit_power(matrix[np.sort(rng.choice(len(matrix), m, replace=False))])


def _own_matrix(function: Callable[..., Any], rng: Generator, m: int, n: int) -> np.ndarray:
    return _at_unit_power(_numbers(function(rng, m, n), "the ensemble's matrix", (m, n)))


def _own_nonzeros(function: Callable[..., Any], rng: Generator, k: int) -> np.ndarray:
    values = _numbers(function(rng, k), "what nonzeros drew", (k,))
    if not 1e-15 < (largest := abs(values).max()) < 1e15:  # whose squares are in range
        raise ValueError(f"nonzeros drew values of size {largest:.1e}; scale them nearer to 1")
    return values


def _at_unit_power(matrix: np.ndarray) -> np.ndarray:
    matrix = matrix / (abs(matrix).max() or 1)
    return matrix / (math.sqrt(np.mean(abs(matrix) ** 2)) or 1)


def _numbers(given: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A dense copy in double precision."""
    if len(sides := getattr(given, "shape", ())) == 2:
        require_memory(32 * math.prod(sides), name, "a study holds it as a dense matrix")
    if isinstance(given, Operator):
        kind = torch.complex64 if given.is_complex else torch.float32
        given = written_out(given, torch.empty(0, dtype=kind, device=given.device or HOST)).matrix
    tensor = as_tensor(given.toarray() if scipy.sparse.issparse(given) else given, name)
    tensor = tensor.detach().to_dense().cpu().resolve_conj()
    array = tensor.to(torch.promote_types(tensor.dtype, torch.float64), copy=True).numpy()
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, expected {shape}")
    if not (np.isfinite(array).all() and array.any()):
        raise ValueError(f"{name} must be finite, and not all zeros")
    return array
