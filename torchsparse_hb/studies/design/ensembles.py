"""The distributions of matrices and of nonzeros: the built-in ones, and a user's own."""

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

from ...core.context import user_stacklevel
from ...core.memory import require_memory
from ...core.tensors import HOST, as_tensor
from ...io.arrays import read_labelled_array
from ...io.cells import TextHints
from ...operators import Operator
from ...operators.stored import to_dense_operator
from ..fingerprints import Fingerprint, fingerprint

_NONZEROS_PER_COLUMN = 8
_CORRELATION = 0.8


def _gaussian(rng: Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape, dtype=np.float32)


def complex_gaussian(rng: Generator, *shape: int) -> np.ndarray:
    return _gaussian(rng, *shape, 2).view(np.complex64)[..., 0] / np.float32(math.sqrt(2))


def _rademacher(rng: Generator, m: int, n: int) -> np.ndarray:
    return 2 * rng.integers(2, size=(m, n), dtype=np.int8) - np.float32(1)


def _dct(rng: Generator, m: int, n: int) -> np.ndarray:
    rows = rng.choice(n, m, replace=False)[:, None]
    weights = np.where(rows == 0, 1, math.sqrt(2))
    return (weights * np.cos(np.pi * rows * (np.arange(n) + 0.5) / n)).astype(np.float32)


def _fourier(rng: Generator, m: int, n: int) -> np.ndarray:
    roots = np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64)
    rows = rng.choice(n, m, replace=False)[:, None]
    return roots[rows * np.arange(n) % n]


def _circulant(rng: Generator, m: int, n: int) -> np.ndarray:
    first_row = _gaussian(rng, n)
    shifts = rng.choice(n, m, replace=False)[:, None]
    return first_row[np.arange(n) - shifts]


def _sparse(rng: Generator, m: int, n: int) -> np.ndarray:
    """Draw a matrix with a few equal entries at random places in each column."""
    count = min(_NONZEROS_PER_COLUMN, math.ceil(m / 2))
    top_rows = np.tile(np.arange(m)[:, None] < count, n)
    return rng.permuted(top_rows, axis=0) * np.float32(math.sqrt(m / count))


def _correlated(rng: Generator, m: int, n: int) -> np.ndarray:
    """Draw Gaussian columns, of which i and j have the correlation 0.8^|i - j|."""
    columns = _gaussian(rng, n, m)
    columns[1:] *= math.sqrt(1 - _CORRELATION**2)
    for j in range(1, n):
        columns[j] += _CORRELATION * columns[j - 1]
    return np.ascontiguousarray(columns.T)


# Entries have mean square 1. They are drawn in single precision so that dtype changes no problem.
MATRIX_ENSEMBLES: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    "gaussian": _gaussian,
    "rademacher": _rademacher,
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
class Distribution:
    """A distribution of matrices, `draw(rng, m, n)`, or of nonzeros, `draw(rng, k)`.

    A study stores the name and the fingerprint. A fixed matrix's name ends in # and a hash.
    """

    name: str
    draw: Callable[..., np.ndarray] = field(compare=False)
    fingerprint: Fingerprint | None = None  # Only a user's function has one.
    shape: tuple[int, int] | None = None  # Only a fixed matrix has one.


def nonzero_distribution(given: Any) -> Distribution:
    """Interpret a study's `nonzeros`, which is a name or a function."""
    if isinstance(given, Distribution):
        return given
    if callable(given):
        draw = partial(_draw_user_nonzeros, given)
        return Distribution(_function_name(given), draw, fingerprint(given))
    return _look_up(given, "nonzeros", NONZERO_ENSEMBLES, "a function of (rng, k)")


def matrix_distribution(given: Any) -> Distribution:
    """Interpret a study's `ensemble`, which is a name, a function, a matrix or a matrix's file."""
    if isinstance(given, Distribution):
        return given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and Path(given).suffix):
        table = read_labelled_array(Path(given), None, TextHints())
        if account := "; ".join(table.account.sentences()):
            warnings.warn(f"{given}: {account}", stacklevel=user_stacklevel())
        return fixed_matrix(table.values)
    if isinstance(given, str):
        others = "a matrix, its file, or a function of (rng, m, n)"
        return _look_up(given, "ensemble", MATRIX_ENSEMBLES, others)
    if callable(given) and not hasattr(given, "shape"):
        draw = partial(_draw_user_matrix, given)
        return Distribution(_function_name(given), draw, fingerprint(given))
    return fixed_matrix(given)


def fixed_matrix(given: Any) -> Distribution:
    """Return the distribution that takes m random rows of one matrix."""
    matrix = _as_dense_array(given, "the ensemble")
    if matrix.ndim != 2 or matrix.shape[1] < 2:
        raise ValueError(f"the ensemble must be one m x n matrix, got shape {matrix.shape}")
    m, n = matrix.shape
    digest = hashlib.sha256(matrix.tobytes()).hexdigest()[:12]
    return Distribution(f"fixed {m} x {n}#{digest}", partial(_draw_rows, matrix), shape=(m, n))


def _look_up(name: Any, argument: str, choices: dict[str, Any], others: str) -> Distribution:
    if not isinstance(name, str) or name not in choices:
        raise ValueError(
            f"unknown {argument} {name!r:.60}; choose from {', '.join(choices)}, or give {others}"
        )
    return Distribution(name, choices[name])


def _function_name(function: Any) -> str:
    function = getattr(function, "func", function)  # This unwraps a `partial`.
    name = getattr(function, "__name__", type(function).__name__)
    return name.strip("<>") + "()"


def _draw_rows(matrix: np.ndarray, rng: Generator, m: int, n: int) -> np.ndarray:
    rows = np.sort(rng.choice(len(matrix), m, replace=False))
    return _scale_to_unit_mean_square(matrix[rows])


def _draw_user_matrix(function: Callable[..., Any], rng: Generator, m: int, n: int) -> np.ndarray:
    matrix = _as_dense_array(function(rng, m, n), "the ensemble's matrix", (m, n))
    return _scale_to_unit_mean_square(matrix)


def _draw_user_nonzeros(function: Callable[..., Any], rng: Generator, k: int) -> np.ndarray:
    values = _as_dense_array(function(rng, k), "what nonzeros drew", (k,))
    largest = abs(values).max()
    if not 1e-15 < largest < 1e15:  # Its square must be in the range of single precision.
        raise ValueError(f"nonzeros drew values of size {largest:.1e}; scale them nearer to 1")
    return values


def _scale_to_unit_mean_square(matrix: np.ndarray) -> np.ndarray:
    matrix = matrix / (abs(matrix).max() or 1)  # This keeps the squares from overflowing.
    return matrix / (math.sqrt(np.mean(abs(matrix) ** 2)) or 1)


def _as_dense_array(given: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Return a checked, dense copy in double precision."""
    if len(sides := getattr(given, "shape", ())) == 2:
        require_memory(32 * math.prod(sides), name, "a study holds it as a dense matrix")
    if isinstance(given, Operator):
        dtype = torch.complex64 if given.is_complex else torch.float32
        given = to_dense_operator(
            given, torch.empty(0, dtype=dtype, device=given.device or HOST)
        ).matrix
    tensor = as_tensor(given.toarray() if scipy.sparse.issparse(given) else given, name)
    tensor = tensor.detach().to_dense().cpu().resolve_conj()
    array = tensor.to(torch.promote_types(tensor.dtype, torch.float64), copy=True).numpy()
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, expected {shape}")
    if not (np.isfinite(array).all() and array.any()):
        raise ValueError(f"{name} must be finite, and not all zeros")
    return array
