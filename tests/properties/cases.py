"""Seeded batches of the kinds that users have, with a random choice of a solver's options."""

import dataclasses
import inspect
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch

from torchsparse_hb.solvers.api import FINDS_K, SOLVERS, Options

COUNT = 7  # problems in a batch


def normal(rng, m, n):
    return rng.standard_normal((m, n))


def signs(rng, m, n):
    return rng.choice([-1.0, 1.0], (m, n))


def sparse(rng, m, n, each=6):
    places = rng.integers(0, m, each * n), np.repeat(np.arange(n), each)
    return scipy.sparse.csr_array((rng.standard_normal(each * n), places), shape=(m, n))


def pulses(rng, m, n):
    lag = np.subtract.outer(np.arange(m), np.sort(rng.uniform(0, m, n)))
    return np.exp(-(lag**2) / 3) + 0.03 * normal(rng, m, n)


# With a typical m, n and largest k.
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
    name: str  # of the solver
    kind: str
    A: object  # (m, n)
    y: np.ndarray  # (COUNT, m) or (COUNT, L, m)
    each: dict  # the arguments that have a value for each problem, k among them
    options: dict
    merged: object  # (n, columns): adds up multiples of a column, as shares of y
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (it is immutable)
    is_slow: bool = False  # for each problem, so that laws add few to a batch

    def __repr__(self):
        given = ", ".join([*self.each, *(f"{k}={v!r:.20}" for k, v in self.options.items())])
        return f"{self.name} on {self.kind}, {self.A.shape} {self.y.dtype}, with {given}"

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def rows(self, rows):
        return self.but(y=self.y[rows], each={name: v[rows] for name, v in self.each.items()})

    @property
    def roots(self):
        return np.sqrt(self.each.get("weights", 1.0))

    @property
    def eps(self):
        return np.finfo(self.y.dtype).eps

    @property
    def is_normalized(self):
        normalize = self.options.get("normalize")
        if self.name == "basis_pursuit":
            return bool(normalize)
        return self.name in FINDS_K or (
            "alpha" not in self.each if normalize is None else normalize
        )


def starts(rng, x, y):
    return (x * rng.uniform(0.5, 1.5, x.shape) * (rng.random(x.shape) < 0.6)).astype(y.dtype)


def sizes(y):
    return np.linalg.norm(y.reshape(len(y), -1), axis=1)


def weights(rng, x, y):
    """Some problems have the same ones in all their channels."""
    drawn = rng.uniform(0.3, 3, y.shape) * (rng.random(y.shape) > 0.15)
    drawn[::2] = drawn[::2, :1] if y.ndim == 3 else drawn[::2]
    return drawn


# How to draw each option from the true x and y. `test_laws.py` fails if a solver has another.
FOR_EACH_PROBLEM = {
    "alpha": lambda rng, x, y: rng.uniform(0.4, 1.2, len(y)),
    "beta": lambda rng, x, y: rng.uniform(0, 0.5, len(y)),
    "x0": starts,
    "x1": starts,
    "noise_level": lambda rng, x, y: 0.012 * sizes(y) / y[0].size ** 0.5,
    "weights": weights,
    "ridge": lambda rng, x, y: rng.choice([0, 1e-3, 0.05, 1], len(y)),
}
FOR_ALL = {
    "max_iter": lambda rng, x, y: int(rng.integers(1, 12)),
    "max_size": lambda rng, x, y: 10,
    "tol": lambda rng, x, y: float(rng.choice([1e-4, 0.05, 0.37])),
    "atol": lambda rng, x, y: 0.1 * float(np.median(sizes(y))),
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
    named = [each.name for each in parameters if each.kind is not inspect.Parameter.VAR_KEYWORD]
    return named + list(Options.__annotations__) * takes_all


def draw_case(name, seed, kind=None):
    rng = np.random.default_rng([seed, *name.encode()])
    kind = kind or list(MATRICES)[(seed + sum(name.encode())) % len(MATRICES)]
    if name == "basis_pursuit" and kind == "sparse and wide":
        kind = "sparse"  # the manual's exception: its steps would follow an estimate of a norm
    make, m, n, most = MATRICES[kind]
    m, n = (side + int(rng.integers(0, 17)) for side in (m, n))
    A = make(rng, m, n)
    chosen = [option for option in options_of(name) if rng.random() < 0.15]
    if n > 1000:  # where more would take too long, and stepwise needs room to write A out
        chosen = [option for option in chosen if option not in (*STRUCTURE, "memory_budget")]
        chosen += ["max_iter"] * ("max_iter" in options_of(name) and name != "stepwise")
    originals, factors = np.arange(n), np.ones(n)
    if kind == "repeated" and "groups" not in chosen:
        originals = np.r_[originals, rng.integers(0, n, n)]
        factors = np.r_[factors, rng.uniform(0.3, 3, n)]
        A = A[:, originals] * factors
    norms = np.sqrt(np.asarray((abs(A) ** 2).sum(0)).ravel())
    if "alpha" in chosen or "normalize" in chosen:  # so that a step of about 1 makes sense
        A, norms = A / norms.max(), norms / norms.max()

    k = rng.integers(1, most + 1, COUNT)
    labels = rng.permutation(A.shape[1]) // 2 if "groups" in chosen else np.arange(A.shape[1])
    k = -(-k // 2) if "groups" in chosen else k
    x = np.zeros((COUNT, 2 if "joint" in chosen else 1, A.shape[1]))
    for row, size in zip(x, k, strict=True):
        support = np.isin(labels, rng.choice(labels[:n].max(), size, replace=False))
        values = rng.uniform(0.3, 2, (len(row), support.sum())) / norms[support]
        row[:, support] = values * (
            1 if "nonnegative" in chosen else rng.choice([-1, 1], values.shape)
        )
    y = (A @ x.reshape(-1, A.shape[1]).T).T.reshape(COUNT, -1, m)
    noise = rng.choice([0, 0, 0.01], COUNT) * sizes(y) / y[0].size ** 0.5
    y = y + noise[:, None, None] * rng.standard_normal(y.shape)
    x, y = (x, y) if "joint" in chosen else (x[:, 0], y[:, 0])

    dtype = np.result_type(
        np.complex64 if kind == "complex" else np.float32, str(rng.choice(["f4", "f8"]))
    )
    A, y = A.astype(dtype), y.astype(dtype)
    like = y.real if "nonnegative" in chosen else y
    each = {o: FOR_EACH_PROBLEM[o](rng, x, like) for o in chosen if o in FOR_EACH_PROBLEM}
    if name not in FINDS_K or rng.random() < 0.5:
        each["k"] = k + rng.choice([0, 0, 0, 1], COUNT)
    options = {o: FOR_ALL[o](rng, x, y) for o in chosen if o in FOR_ALL}
    options |= {o: labels if o == "groups" else True for o in chosen if o in STRUCTURE}
    merged = scipy.sparse.csr_array((norms, (np.arange(len(norms)), originals)))
    return Case(name, kind, A, y, each, options, merged, is_slow=n > 1000)
