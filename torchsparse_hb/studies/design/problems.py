"""Random problems. Each depends only on the seed and its own coordinates."""

import dataclasses
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from ...core.tensors import whole_number

MatrixName = tuple[int, int]  # its family (0 if shared) and number


def _subsampled_dct(rng: Generator, m: int, n: int) -> np.ndarray:
    rows = rng.choice(n, m, replace=False)[:, None]
    weights = np.where(rows == 0, 1, math.sqrt(2))
    return (weights * np.cos(np.pi * rows * (np.arange(n) + 0.5) / n)).astype(np.float32)


# Entries have mean square 1. They are drawn in single precision so that dtype changes no problem.
MATRIX_ENSEMBLES: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    "gaussian": lambda rng, m, n: rng.standard_normal((m, n), dtype=np.float32),
    "rademacher": lambda rng, m, n: 2 * rng.integers(2, size=(m, n), dtype=np.int8) - np.float32(1),
    "dct": _subsampled_dct,
}
NONZERO_ENSEMBLES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "gaussian": lambda rng, k: rng.standard_normal(k),
    "signs": lambda rng, k: rng.choice([-1.0, 1.0], k),
    "uniform": lambda rng, k: rng.uniform(-1, 1, k),
}
CHOICES: dict[str, Collection[str]] = {
    "dtype": ("float32", "float64"),
    "support": ("exact", "with-replacement"),
    "matrices": ("shared", "fresh"),
    "ensemble": MATRIX_ENSEMBLES,
    "nonzeros": NONZERO_ENSEMBLES,
}


def one_of(value: Any, name: str, choices: Collection[str]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


@dataclass(frozen=True)
class Design:
    """How a study's problems are drawn. With shared matrices, trial t uses matrix t mod `pool`."""

    n: int
    pool: int
    seed: int = 0
    dtype: str = "float32"
    support: str = "exact"
    matrices: str = "shared"
    ensemble: str = "gaussian"
    nonzeros: str = "gaussian"
    nonnegative: bool = False
    joint: int = 1  # signals that share each support
    group_size: int = 1

    def __post_init__(self) -> None:
        for field, least in (("n", 2), ("pool", 1), ("seed", 0), ("joint", 1), ("group_size", 1)):
            name = "trials" if field == "pool" else field
            object.__setattr__(self, field, whole_number(getattr(self, field), name, least))
        if not isinstance(self.nonnegative, bool):
            raise TypeError(f"nonnegative must be True or False, got {self.nonnegative!r}")
        if self.n % self.group_size:
            raise ValueError(f"group_size must divide n = {self.n}, got {self.group_size}")
        object.__setattr__(self, "dtype", str(self.dtype).removeprefix("torch."))
        for name, choices in CHOICES.items():
            one_of(getattr(self, name), name, choices)

    def settings(self) -> dict[str, Any]:
        """As stored. Structure joins `nonzeros`, so that no release mixes it with plain trials."""
        stored = dataclasses.asdict(self)
        nonnegative, joint, size = map(stored.pop, ("nonnegative", "joint", "group_size"))
        words = ["non-negative"] * nonnegative + [f"{joint} joint"] * (joint > 1)
        words += [f"groups of {size}"] * (size > 1)
        return stored | {"nonzeros": ", ".join([self.nonzeros, *words])}

    def structure(self) -> dict[str, Any]:
        """What the built-in solvers are told."""
        told: dict[str, Any] = {"nonnegative": True} if self.nonnegative else {}
        told |= {"joint": True} if self.joint > 1 else {}
        told |= {"groups": np.arange(self.n) // self.group_size} if self.group_size > 1 else {}
        return told

    def units(self, k: int) -> int:
        """The k that a solver is given: the number of groups nearest to k nonzeros."""
        return max(1, round(k / self.group_size))

    def matrix_of(self, k: int, trial: int) -> MatrixName:
        return (0, trial % self.pool) if self.matrices == "shared" else (k, trial)

    def matrix(self, m: int, family: int, number: int) -> np.ndarray:
        return MATRIX_ENSEMBLES[self.ensemble](self._generator(0, m, family, number), m, self.n)

    def signal(self, m: int, k: int, trial: int) -> tuple[np.ndarray, np.ndarray]:
        """x, and the standard normal vector that the noise is a multiple of; channel by channel."""
        rng, count, size = self._generator(1, m, k, trial), self.units(k), self.group_size
        x = np.zeros((self.joint, self.n // size, size), dtype=np.float32)
        positions = rng.choice(self.n // size, count, replace=self.support == "with-replacement")
        values = NONZERO_ENSEMBLES[self.nonzeros](rng, self.joint * count * size)
        x[:, positions] = (abs(values) if self.nonnegative else values).reshape(-1, count, size)
        return x.ravel(), rng.standard_normal(self.joint * m, dtype=np.float32)

    def _generator(self, *coordinates: int) -> Generator:
        # NumPy keeps 128 bits of a seed and draws alike for every device; torch does neither.
        sequence = np.random.SeedSequence(self.seed, spawn_key=(self.n, *coordinates))
        return np.random.default_rng(sequence)
