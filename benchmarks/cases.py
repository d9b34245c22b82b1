"""The problems that every contestant meets."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Problems:
    """With unit-norm columns, since some peers assume them."""

    A: np.ndarray  # (m, n) or (B, m, n)
    x: np.ndarray
    y: np.ndarray
    k: np.ndarray

    @classmethod
    def draw(
        cls, m: int, n: int, k: np.ndarray, own_matrices: bool = False, seed: int = 0
    ) -> "Problems":
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((len(k), m, n) if own_matrices else (m, n), dtype=np.float32)
        A /= np.linalg.norm(A, axis=-2, keepdims=True)
        x = rng.standard_normal((len(k), n), dtype=np.float32)
        x *= rng.random((len(k), n), dtype=np.float32).argsort(1) < k[:, None]
        return cls(A, x, (A @ x[:, :, None])[:, :, 0] if own_matrices else x @ A.T, k)

    def subset(self, rows: np.ndarray) -> "Problems":
        A = self.A if self.A.ndim == 2 else self.A[rows]
        return Problems(A, self.x[rows], self.y[rows], self.k[rows])

    def sample(self, count: int) -> "Problems":
        """At most `count` evenly spaced problems, for a peer that loops over them anyway."""
        if count >= len(self.k):
            return self
        return self.subset(((np.arange(count) + 0.5) * len(self.k) / count).astype(int))

    def recovered(self, x: np.ndarray) -> float:
        errors = np.linalg.norm(x - self.x, axis=1) / np.linalg.norm(self.x, axis=1)
        return float((errors <= 1e-3).mean())


@dataclass(frozen=True)
class Case:
    m: int
    n: int
    k: tuple[int, int]  # the least and the most
    count: int
    sample: int  # how many of them a looping peer solves
    own_matrices: bool = False
    double: bool = False

    @property
    def only_for_spams(self) -> bool:
        """Too wide for the other peers, or in a precision that they are not set up for."""
        return self.double or self.n >= 16 * self.m

    @property
    def is_shared_batch(self) -> bool:
        return self.count >= 1000

    def draw(self) -> Problems:
        k = np.linspace(*self.k, self.count).round().astype(int)
        drawn = Problems.draw(self.m, self.n, k, self.own_matrices)
        if not self.double:
            return drawn
        A, x = drawn.A.astype(float), drawn.x.astype(float)
        return Problems(A, x, x @ A.T, k)


CASES = {
    "shared-64": Case(64, 256, (8, 8), 20_000, 1000),
    "shared-256": Case(256, 1024, (32, 32), 5000, 200),
    "shared-380": Case(380, 820, (70, 70), 1000, 100),
    "shared-400": Case(400, 800, (80, 80), 1000, 100),
    "double-64": Case(64, 256, (8, 8), 20_000, 0, double=True),
    "double-256": Case(256, 1024, (32, 32), 5000, 0, double=True),
    "double-400": Case(400, 800, (80, 80), 1000, 0, double=True),
    "wide-4096": Case(128, 4096, (8, 8), 10_000, 0),
    "wide-32000": Case(256, 32_000, (32, 32), 1000, 0),
    "own-400": Case(400, 800, (80, 80), 100, 100, own_matrices=True),
    "sweep-4096": Case(2048, 4096, (940, 1040), 51, 4),
    "alone-64": Case(64, 256, (8, 8), 1, 1),
    "alone-256": Case(256, 1024, (32, 32), 1, 1),
    "alone-400": Case(400, 800, (80, 80), 1, 1),
    "alone-4096": Case(2048, 4096, (600, 600), 1, 1),
}
