"""Seeded batches of the kinds that users have, with a random choice of a solver's options."""

import dataclasses
import inspect
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch

from tests.helpers import FINDS_K
from torchsparse_hb.solvers.api import Options
from torchsparse_hb.solvers.registry import SOLVERS

BATCH_SIZE = 7


def normal(rng, m, n):
    return rng.standard_normal((m, n))


def signs(rng, m, n):
    return rng.choice([-1.0, 1.0], (m, n))


def sparse(rng, m, n, each=6):
    indices = rng.integers(0, m, each * n), np.repeat(np.arange(n), each)
    return scipy.sparse.csr_array((rng.standard_normal(each * n), indices), shape=(m, n))


def pulses(rng, m, n):
    lag = np.subtract.outer(np.arange(m), np.sort(rng.uniform(0, m, n)))
    return np.exp(-(lag**2) / 3) + 0.03 * normal(rng, m, n)


# Each kind has the function that draws it, a typical m and n, and its largest k.
MATRICES = {
    "normal": (normal, 40, 90, 9),
    "signs": (signs, 60, 110, 9),
    "zeros and ones": (lambda rng, m, n: 1.0 * (rng.random((m, n)) < 0.4), 70, 100, 5),
    "tall": (normal, 300, 20, 6),
    "tall signs": (signs, 3000, 24, 6),
    "repeated": (signs, 500, 30, 4),
    "rescaled": (lambda rng, m, n: normal(rng, m, n) * 10 ** rng.uniform(-4, 4, n), 40, 70, 7),
    "coherent": (pulses, 60, 50, 4),
    "complex": (lambda rng, m, n: normal(rng, m, n) + 1j * normal(rng, m, n), 30, 70, 7),
    "low rank": (lambda rng, m, n: normal(rng, m, m // 2) @ normal(rng, m // 2, n), 50, 70, 4),
    "sparse": (sparse, 80, 120, 4),
    "sparse and wide": (sparse, 700, 10_000, 4),
}


@dataclass(frozen=True)
class Case:
    name: str  # This is the solver's name.
    kind: str
    A: object  # (m, n)
    y: np.ndarray  # (BATCH_SIZE, m) or (BATCH_SIZE, L, m)
    per_problem: dict  # These arguments, k among them, have a value for each problem.
    options: dict
    # Multiplying x by this adds up the entries of repeated columns, each times its column's norm.
    merge_copies: object
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (it is immutable)
    is_slow: bool = False  # If each problem is slow, the properties add only a few to a batch.

    def __repr__(self):
        given = ", ".join([*self.per_problem, *(f"{k}={v!r:.20}" for k, v in self.options.items())])
        return f"{self.name} on {self.kind}, {self.A.shape} {self.y.dtype}, with {given}"

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def rows(self, rows):
        return self.replace(
            y=self.y[rows], per_problem={name: v[rows] for name, v in self.per_problem.items()}
        )

    @property
    def weight_roots(self):
        return np.sqrt(self.per_problem.get("weights", 1.0))

    @property
    def eps(self):
        return np.finfo(self.y.dtype).eps

    @property
    def is_normalized(self):
        normalize = self.options.get("normalize")
        if self.name == "basis_pursuit":
            return bool(normalize)
        return self.name in FINDS_K or (
            "alpha" not in self.per_problem if normalize is None else normalize
        )


def starts(rng, x, y):
    return (x * rng.uniform(0.5, 1.5, x.shape) * (rng.random(x.shape) < 0.6)).astype(y.dtype)


def norms_of(y):
    return np.linalg.norm(y.reshape(len(y), -1), axis=1)


def weights(rng, x, y):
    """Every other problem has the same weights in all their channels."""
    drawn = rng.uniform(0.3, 3, y.shape) * (rng.random(y.shape) > 0.15)
    drawn[::2] = drawn[::2, :1] if y.ndim == 3 else drawn[::2]
    return drawn


# These draw each option from the true x and y. A test fails if a solver has any other option.
PER_PROBLEM_OPTIONS = {
    "alpha": lambda rng, x, y: rng.uniform(0.4, 1.2, len(y)),
    "beta": lambda rng, x, y: rng.uniform(0, 0.5, len(y)),
    "x0": starts,
    "x1": starts,
    "noise_level": lambda rng, x, y: 0.012 * norms_of(y) / y[0].size ** 0.5,
    "weights": weights,
    "ridge": lambda rng, x, y: rng.choice([0, 1e-3, 0.05, 1], len(y)),
}
SHARED_OPTIONS = {
    "max_iter": lambda rng, x, y: int(rng.integers(1, 12)),
    "max_size": lambda rng, x, y: 10,
    "tol": lambda rng, x, y: float(rng.choice([1e-4, 0.05, 0.37])),
    "atol": lambda rng, x, y: 0.1 * float(np.median(norms_of(y))),
    "keep": lambda rng, x, y: "last",
    "normalize": lambda rng, x, y: bool(rng.integers(2)),
    "layout": lambda rng, x, y: torch.sparse_coo,
    "callback": lambda rng, x, y: lambda progress: progress.iteration >= 3,
    "include": lambda rng, x, y: [int(rng.integers(x.shape[-1]))],
    "memory_budget": lambda rng, x, y: 2**26,
}
STRUCTURE = ("nonnegative", "joint", "groups")


def options_of(name):
    parameters = list(inspect.signature(SOLVERS[name]).parameters.values())[3:]
    takes_all = parameters[-1].kind is inspect.Parameter.VAR_KEYWORD
    names = [p.name for p in parameters if p.kind is not inspect.Parameter.VAR_KEYWORD]
    if takes_all:
        names += list(Options.__annotations__)
    return names


def draw_case(name, seed, kind=None):
    rng = np.random.default_rng([seed, *name.encode()])
    kind = kind or list(MATRICES)[(seed + sum(name.encode())) % len(MATRICES)]
    if name == "basis_pursuit" and kind == "sparse and wide":
        kind = "sparse"  # As the manual says, its steps would depend on an estimated norm.
    make, m, n, max_k = MATRICES[kind]
    m, n = (side + int(rng.integers(0, 17)) for side in (m, n))
    A = make(rng, m, n)
    chosen = [option for option in options_of(name) if rng.random() < 0.15]
    if n > 1000:  # Structure would take too long, and stepwise needs memory for a dense A.
        chosen = [option for option in chosen if option not in (*STRUCTURE, "memory_budget")]
        if "max_iter" in options_of(name) and name != "stepwise":
            chosen.append("max_iter")
    originals, factors = np.arange(n), np.ones(n)
    if kind == "repeated" and "groups" not in chosen:
        originals = np.r_[originals, rng.integers(0, n, n)]
        factors = np.r_[factors, rng.uniform(0.3, 3, n)]
        A = A[:, originals] * factors
    norms = np.sqrt(np.asarray((abs(A) ** 2).sum(0)).ravel())
    if "alpha" in chosen or "normalize" in chosen:  # A step of about 1 must then be stable.
        A, norms = A / norms.max(), norms / norms.max()

    k = rng.integers(1, max_k + 1, BATCH_SIZE)
    labels = rng.permutation(A.shape[1]) // 2 if "groups" in chosen else np.arange(A.shape[1])
    k = -(-k // 2) if "groups" in chosen else k
    x = np.zeros((BATCH_SIZE, 2 if "joint" in chosen else 1, A.shape[1]))
    for row, size in zip(x, k, strict=True):
        support = np.isin(labels, rng.choice(labels[:n].max(), size, replace=False))
        values = rng.uniform(0.3, 2, (len(row), support.sum())) / norms[support]
        row[:, support] = values * (
            1 if "nonnegative" in chosen else rng.choice([-1, 1], values.shape)
        )
    y = (A @ x.reshape(-1, A.shape[1]).T).T.reshape(BATCH_SIZE, -1, m)
    noise = rng.choice([0, 0, 0.01], BATCH_SIZE) * norms_of(y) / y[0].size ** 0.5
    y = y + noise[:, None, None] * rng.standard_normal(y.shape)
    x, y = (x, y) if "joint" in chosen else (x[:, 0], y[:, 0])

    dtype = np.result_type(
        np.complex64 if kind == "complex" else np.float32, str(rng.choice(["f4", "f8"]))
    )
    A, y = A.astype(dtype), y.astype(dtype)
    like = y.real if "nonnegative" in chosen else y
    per_problem = {
        o: PER_PROBLEM_OPTIONS[o](rng, x, like) for o in chosen if o in PER_PROBLEM_OPTIONS
    }
    if name not in FINDS_K or rng.random() < 0.5:
        per_problem["k"] = k + rng.choice([0, 0, 0, 1], BATCH_SIZE)
    options = {o: SHARED_OPTIONS[o](rng, x, y) for o in chosen if o in SHARED_OPTIONS}
    options |= {o: labels if o == "groups" else True for o in chosen if o in STRUCTURE}
    merge_copies = scipy.sparse.csr_array((norms, (np.arange(len(norms)), originals)))
    return Case(name, kind, A, y, per_problem, options, merge_copies, is_slow=n > 1000)
