"""Random problems. Each depends only on the seed and its own coordinates."""

import dataclasses
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from ...core.tensors import whole_number
from .ensembles import complex_gaussian, law_of_matrices, law_of_nonzeros

MatrixId = tuple[int, int]  # its family (0 if shared) and number
CHOICES: dict[str, Collection[str]] = {
    "dtype": ("float32", "float64"),
    "support": ("exact", "with-replacement"),
    "matrices": ("shared", "fresh"),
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
    ensemble: Any = "gaussian"  # these two become `Law`s
    nonzeros: Any = "gaussian"
    nonnegative: bool = False
    joint: int = 1  # signals that share each support
    group_size: int = 1
    is_complex: bool = False  # `sampled` finds out
    has_relative_noise: bool = False  # whether a job's noise is ||e|| / ||A x||, and not eps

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
        object.__setattr__(self, "ensemble", law_of_matrices(self.ensemble))
        object.__setattr__(self, "nonzeros", law_of_nonzeros(self.nonzeros))
        if (shape := self.ensemble.shape) and shape[1] != self.n:
            raise ValueError(f"the ensemble has {shape[1]} columns, but n is {self.n}; leave n out")

    @property
    def most_rows(self) -> int:
        return self.ensemble.shape[0] if self.ensemble.shape else self.n

    @property
    def numpy_dtype(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64 if self.is_complex else np.float32)

    def rows(self, m: Any) -> int:
        """`m`, if the ensemble has that many."""
        if whole_number(m, "m", 1) > self.most_rows:
            limit = "the rows of the ensemble, " if self.ensemble.shape else "n = "
            raise ValueError(f"m must be at most {limit}{self.most_rows}, got {m}")
        return int(m)

    def sampled(self, sizes: Iterable[tuple[int, int]]) -> tuple["Design", dict[str, str]]:
        """Told whether it is complex; and marks of what a user's functions draw at these (m, k)."""
        sizes, marks, kinds = list(sizes), {}, set()
        samples: dict[str, list[tuple[int, ...]]] = {
            "ensemble": [(m, self.n) for m in sorted({m for m, _ in sizes})],
            "nonzeros": [(k,) for k in sorted({self._entries(k) for _, k in sizes})],
        }
        for name, shapes in samples.items():
            law = getattr(self, name)
            for shape in shapes if law.is_function else [(1, self.n)[: len(shapes[0])]]:
                drawn = law.draw(self._generator(2), *shape)
                kinds.add(drawn.dtype.kind)
                if not law.is_function:
                    continue
                if not np.array_equal(drawn, law.draw(self._generator(2), *shape)):
                    raise ValueError(
                        f"{name} must draw its random numbers from the rng that it is given, "
                        "or the algorithms would meet different problems"
                    )
                # Not a hash, which another machine's rounding would change.
                mark = (self._generator(3).standard_normal(shape) * drawn).sum()
                marks[f"{name} drawn at {' x '.join(map(str, shape))}"] = f"{mark:.5g}"
        return dataclasses.replace(self, is_complex="c" in kinds), marks

    def settings(self) -> dict[str, Any]:
        """As stored. Structure joins `nonzeros`, so that no release mixes it with plain trials."""
        words = ["non-negative"] if self.nonnegative else []
        if self.joint > 1:
            words.append(f"{self.joint} joint")
        if self.group_size > 1:
            words.append(f"groups of {self.group_size}")
        plain = {name: getattr(self, name) for name in ("n", "pool", "seed", *CHOICES)}
        laws = {"ensemble": self.ensemble.name, "nonzeros": ", ".join([self.nonzeros.name, *words])}
        return plain | laws

    def structure_options(self) -> dict[str, Any]:
        """What the built-in solvers are told."""
        told: dict[str, Any] = {"nonnegative": True} if self.nonnegative else {}
        told |= {"joint": True} if self.joint > 1 else {}
        told |= {"groups": np.arange(self.n) // self.group_size} if self.group_size > 1 else {}
        return told

    def solver_k(self, k: int) -> int:
        """The k that a solver is given: the number of groups nearest to k nonzeros."""
        return max(1, round(k / self.group_size))

    def matrix_id(self, k: int, trial: int) -> MatrixId:
        return (0, trial % self.pool) if self.matrices == "shared" else (k, trial)

    def matrix(self, m: int, family: int, number: int) -> np.ndarray:
        """With entries of mean square 1."""
        return self._checked(self.ensemble.draw(self._generator(0, m, family, number), m, self.n))

    def signal(self, m: int, k: int, trial: int) -> tuple[np.ndarray, np.ndarray]:
        """x, and the standard normal vector that the noise is a multiple of; channel by channel."""
        rng, count, size = self._generator(1, m, k, trial), self.solver_k(k), self.group_size
        kind = np.complex64 if self.is_complex else np.float32
        x = np.zeros((self.joint, self.n // size, size), dtype=kind)
        positions = rng.choice(self.n // size, count, replace=self.support == "with-replacement")
        values = self._checked(self.nonzeros.draw(rng, self._entries(k)))
        x[:, positions] = (abs(values) if self.nonnegative else values).reshape(-1, count, size)
        if self.is_complex:
            return x.ravel(), complex_gaussian(rng, self.joint * m)
        return x.ravel(), rng.standard_normal(self.joint * m, dtype=np.float32)

    def _entries(self, k: int) -> int:
        return self.joint * self.solver_k(k) * self.group_size

    def _checked(self, drawn: np.ndarray) -> np.ndarray:
        if drawn.dtype.kind == "c" and not self.is_complex:
            raise ValueError("ensemble and nonzeros must each be always real or always complex")
        return drawn

    def _generator(self, *coordinates: int) -> Generator:
        # NumPy keeps 128 bits of a seed and draws alike for every device; torch does neither.
        sequence = np.random.SeedSequence(self.seed, spawn_key=(self.n, *coordinates))
        return np.random.default_rng(sequence)
