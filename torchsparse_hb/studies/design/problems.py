"""A study's random problems. Each depends only on the seed and on its own coordinates."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from ...core.tensors import checked_int
from ..fingerprints import SOURCE_KEY
from .ensembles import complex_gaussian, matrix_distribution, nonzero_distribution
from .grids import MAX_TRIALS, check_at_most, check_choice

MatrixId = tuple[int, int]  # It is (0, place in the pool) if shared, and (k, trial) if fresh.
CHOICES: dict[str, Collection[str]] = {
    "dtype": ("float32", "float64"),
    "support": ("exact", "with-replacement"),
    "matrices": ("shared", "fresh"),
}
DISTRIBUTIONS = ("ensemble", "nonzeros")
# Each use of random numbers has its own stream.
_MATRIX_STREAM, _SIGNAL_STREAM, _PROBE_STREAM = range(3)
_MAX_SIGNAL_ENTRIES = 10**8  # A trial holds a hundred vectors of this size.


@dataclass(frozen=True)
class Design:
    """How a study's problems are drawn. With shared matrices, trial t uses matrix t mod `pool`."""

    n: int
    pool: int
    seed: int = 0
    dtype: str = "float32"
    support: str = "exact"
    matrices: str = "shared"
    ensemble: Any = "gaussian"  # This and `nonzeros` are each converted to a `Distribution`.
    nonzeros: Any = "gaussian"
    nonnegative: bool = False
    joint: int = 1  # This many signals share each support.
    group_size: int = 1
    is_complex: bool = False  # `probe` sets this.
    has_relative_noise: bool = False  # If so, a job's noise is ||e|| / ||A x||, and not eps.

    def __post_init__(self) -> None:
        for field, least in (("n", 2), ("pool", 1), ("seed", 0), ("joint", 1), ("group_size", 1)):
            name = "trials" if field == "pool" else field
            object.__setattr__(self, field, checked_int(getattr(self, field), name, least))
        check_at_most(self.pool, "trials", MAX_TRIALS)
        check_at_most(self.n, "n", _MAX_SIGNAL_ENTRIES)
        check_at_most(self.joint, f"joint at n = {self.n}", _MAX_SIGNAL_ENTRIES // self.n)
        if not isinstance(self.nonnegative, bool):
            raise TypeError(f"nonnegative must be True or False, got {self.nonnegative!r}")
        if self.n % self.group_size:
            raise ValueError(f"group_size must divide n = {self.n}, got {self.group_size}")
        object.__setattr__(self, "dtype", str(self.dtype).removeprefix("torch."))
        for name, choices in CHOICES.items():
            check_choice(getattr(self, name), name, choices)
        object.__setattr__(self, "ensemble", matrix_distribution(self.ensemble))
        object.__setattr__(self, "nonzeros", nonzero_distribution(self.nonzeros))
        if (shape := self.ensemble.shape) and shape[1] != self.n:
            raise ValueError(f"the ensemble has {shape[1]} columns, but n is {self.n}; leave n out")

    @property
    def max_rows(self) -> int:
        return self.ensemble.shape[0] if self.ensemble.shape else self.n

    @property
    def numpy_dtype(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64 if self.is_complex else np.float32)

    def probe(self, m: int, k: int) -> "Design":
        """Check a draw from each distribution, and return this design with `is_complex` set."""
        rows = m if self.ensemble.fingerprint else 1  # A built-in one is alike at every size.
        shapes = {"ensemble": (rows, self.n), "nonzeros": (self._nonzero_count(k),)}
        is_complex = False
        for name, shape in shapes.items():
            draw = getattr(self, name).draw
            sample, repeated = (draw(self._generator(_PROBE_STREAM), *shape) for _ in range(2))
            if not np.array_equal(sample, repeated):
                raise ValueError(
                    f"{name} must draw its random numbers from the rng that it is given, "
                    "or the algorithms would get different problems"
                )
            is_complex |= np.iscomplexobj(sample)
        return dataclasses.replace(self, is_complex=is_complex)

    def settings(self) -> dict[str, Any]:
        """Return the design as it is stored.

        The signals' structure is written into `nonzeros`, which every release compares, so that
        none mixes structured trials with plain ones.
        """
        nonzeros = [self.nonzeros.name]
        if self.nonnegative:
            nonzeros.append("non-negative")
        if self.joint > 1:
            nonzeros.append(f"{self.joint} joint")
        if self.group_size > 1:
            nonzeros.append(f"groups of {self.group_size}")
        settings = {name: getattr(self, name) for name in ("n", "pool", "seed", *CHOICES)}
        settings |= {"ensemble": self.ensemble.name, "nonzeros": ", ".join(nonzeros)}
        for name in DISTRIBUTIONS:
            if (fingerprint := getattr(self, name).fingerprint) is not None:
                settings[f"{name} function"] = {SOURCE_KEY: fingerprint.stored()}
        return settings

    def structure_options(self) -> dict[str, Any]:
        """Return the arguments that tell a registered solver of the signals' structure."""
        options: dict[str, Any] = {}
        if self.nonnegative:
            options["nonnegative"] = True
        if self.joint > 1:
            options["joint"] = True
        if self.group_size > 1:
            options["groups"] = np.arange(self.n) // self.group_size
        return options

    def solver_k(self, k: int) -> int:
        """Return the k that a solver is given: the number of groups nearest to k entries."""
        return max(1, round(k / self.group_size))

    def matrix_id(self, k: int, trial: int) -> MatrixId:
        return (0, trial % self.pool) if self.matrices == "shared" else (k, trial)

    def matrix(self, m: int, family: int, number: int) -> np.ndarray:
        """Draw the m x n matrix with the id (family, number). Its entries have mean square 1."""
        matrix = self.ensemble.draw(self._generator(_MATRIX_STREAM, m, family, number), m, self.n)
        self._check_not_unexpectedly_complex(matrix)
        return matrix

    def signal(self, m: int, k: int, trial: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw x, and the standard normal vector h of which the noise is a multiple.

        Both are flat. The `joint` channels follow each other, with n entries in x and m in h.
        """
        rng = self._generator(_SIGNAL_STREAM, m, k, trial)
        groups, active = self.n // self.group_size, self.solver_k(k)
        positions = rng.choice(groups, active, replace=self.support == "with-replacement")
        values = self.nonzeros.draw(rng, self._nonzero_count(k))
        self._check_not_unexpectedly_complex(values)
        if self.nonnegative:
            values = abs(values)
        dtype = np.complex64 if self.is_complex else np.float32
        x = np.zeros((self.joint, groups, self.group_size), dtype=dtype)
        x[:, positions] = values.reshape(self.joint, active, self.group_size)
        if self.is_complex:
            return x.ravel(), complex_gaussian(rng, self.joint * m)
        return x.ravel(), rng.standard_normal(self.joint * m, dtype=np.float32)

    def _nonzero_count(self, k: int) -> int:
        return self.joint * self.solver_k(k) * self.group_size

    def _check_not_unexpectedly_complex(self, sample: np.ndarray) -> None:
        if sample.dtype.kind == "c" and not self.is_complex:
            raise ValueError("ensemble and nonzeros must each be always real or always complex")

    def _generator(self, *coordinates: int) -> Generator:
        # NumPy keeps 128 bits of a seed and draws alike for every device; torch does neither.
        sequence = np.random.SeedSequence(self.seed, spawn_key=(self.n, *coordinates))
        return np.random.default_rng(sequence)
