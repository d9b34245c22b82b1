"""The algorithms that a study compares: built-in ones and users' own."""

import functools
import hashlib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import HOST, as_tensor
from ...core.transfers import called_anywhere
from ...linalg.policy import fit_flops
from ...solvers.algorithms.heavy_ball import PAPER_PARAMETERS
from ...solvers.api import FINDS_K, solver_named
from ...solvers.backends import tallying
from ...solvers.backends.cpu import Kernel
from ...solvers.result import Result, StopNear
from ..design.trials import SUCCESS

MAX_ITER = 50  # the paper's
RAW = "raw:"
_WITH_MOMENTUM = {"htp": "hbhtp", "iht": "hbht"}
# In k. Many of CoSaMP's 2k newcomers are in its support already, and OMP updates its one fit.
_FIT_WIDTHS = {"sp": (2, 1), "cosamp": (2.6,)} | dict.fromkeys(
    ("hbht", "iht", "niht", "cgiht", "omp"), ()
)

Solver = Callable[..., Any]
Algorithms = Sequence[str | Solver] | Mapping[str, str | Solver]
Parameters = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Contender:
    solver: str | Solver
    parameters: dict[str, Any]
    raw: bool = False  # whether it meets matrices with entries of variance 1, not 1/m

    @property
    def batched(self) -> bool:
        return isinstance(self.solver, str)

    @property
    def steps(self) -> dict[str, float]:
        """A heavy-ball solver's alpha and beta, which can differ within a call; else nothing."""
        plain = all(isinstance(v, bool | int | float | str) for v in self.parameters.values())
        if not (plain and isinstance(self.solver, str) and self.solver in PAPER_PARAMETERS):
            return {}
        usual = zip(("alpha", "beta"), PAPER_PARAMETERS[self.solver], strict=True)
        return {name: float(self.parameters.get(name, value)) for name, value in usual}

    @functools.cached_property
    def runs_in_kernel(self) -> bool:
        """Whether the compiled kernel takes its whole solves on a CPU, as an empty batch shows."""
        with tallying() as tally:
            checked(self)
        return self.solver not in FINDS_K and list(tally) == [Kernel.name]

    def generalized(self) -> "Contender":
        """The contender that this one is a case of, given its `steps`."""
        if not self.steps:
            return self
        others = {name: v for name, v in self.parameters.items() if name not in self.steps}
        return Contender(_WITH_MOMENTUM.get(str(self.solver), self.solver), others, self.raw)

    def widths(self, n: int, k: Any) -> list[Any]:
        """Those of the fits in one iteration, roughly."""
        shares = _FIT_WIDTHS.get(str(self.solver), (1,))
        return [np.minimum(np.round(share * k), n) for share in shares]

    def flops(self, m: int, n: int, k: Any) -> Any:
        """The arithmetic of one iteration, roughly: products with A, and least squares."""
        product = 2 * m * n
        return 2 * product + sum(3 * product + fit_flops(m, width) for width in self.widths(n, k))

    def identity(self) -> dict[str, Any]:
        """What must stay the same for stored trials to be reused."""
        name = self.solver if isinstance(self.solver, str) else _fingerprint(self.solver)
        return {"solver": name, **{key: _plain(v) for key, v in self.parameters.items()}}

    def solve_batch(self, A: Any, y: Tensor, k: Any, truth: Tensor, **options: Any) -> Result:
        """Run a built-in solver as the paper does: to the letter, until the error is small."""
        assert isinstance(self.solver, str)
        recovered = StopNear(truth.reshape(-1, truth.shape[-1]), SUCCESS)
        arguments: dict[str, Any] = {"k": k}
        if self.solver not in FINDS_K:  # those are judged as users call them
            arguments |= {"normalize": False, "keep": "last", "tol": 0.0}
        if self.solver not in (*FINDS_K, "omp"):  # the paper runs OMP for exactly k steps
            arguments |= {"max_iter": MAX_ITER, "callback": recovered}
        return solver_named(self.solver)(A, y, **arguments | options | self.parameters)

    def solve_one(self, A: Tensor, y: Tensor, k: int) -> Result:
        """Run a user's solver on one problem. Iterations are -1 unless it returns a `Result`."""
        assert not isinstance(self.solver, str)
        answer = called_anywhere(self.solver, A, y, k, **self.parameters)
        name = f"the answer of {getattr(self.solver, '__name__', self.solver)}"
        x = as_tensor(answer.x if isinstance(answer, Result) else answer, name).detach()
        shape = (*y.shape[:-1], A.shape[1])
        if x.numel() != math.prod(shape):
            raise ValueError(f"{name} has shape {tuple(x.shape)}, expected {shape}")
        if isinstance(answer, Result):
            return answer
        unknown = torch.tensor(-1, device=HOST)
        return Result(x, iterations=unknown, residual_norm=unknown, status=unknown)


def contenders_from(algorithms: Algorithms, parameters: Parameters | None) -> dict[str, Contender]:
    """Name each algorithm, attach its parameters, and check both before any work."""
    if isinstance(algorithms, Mapping):
        pairs = list(algorithms.items())
    else:
        listed = [algorithms] if isinstance(algorithms, str) or callable(algorithms) else algorithms
        pairs = [
            (a.lower() if isinstance(a, str) else getattr(a, "__name__", ""), a) for a in listed
        ]
    names = [name for name, _ in pairs]
    usable = all(isinstance(n, str) and n.strip() == n and n.isprintable() and n for n in names)
    if not names or not usable or len(set(names)) < len(names):
        raise ValueError(
            f"algorithms need distinct, printable names, got {names}; "
            "name them with a dict, as in {'mine': my_solver, 'hbhtp': 'hbhtp'}"
        )
    parameters = parameters or {}
    if stray := [name for name in parameters if name not in names]:
        raise ValueError(f"parameters are set for {stray[0]!r}, but the study runs only {names}")
    return {
        name: checked(
            Contender(s if callable(s) else str(s).lower(), dict(parameters.get(name, {})))
        )
        for name, s in pairs
    }


def checked(contender: Contender) -> Contender:
    if contender.batched:  # an empty batch meets every check of the arguments, and takes no time
        nothing = torch.zeros(0, 2, device=HOST)
        contender.solve_batch(torch.eye(2, device=HOST), nothing, 1, nothing)
    return contender


def _plain(value: Any) -> Any:
    if isinstance(value, bool | int | float | str | None):
        return value
    return _fingerprint(value) if callable(value) else repr(value)


def _fingerprint(function: Solver) -> str:
    """The function's name and a hash of its source, so that an edited solver counts as new."""
    if isinstance(function, functools.partial):
        keywords = {name: _plain(value) for name, value in function.keywords.items()}
        return f"{_fingerprint(function.func)}{list(map(_plain, function.args))}{keywords}"
    name = getattr(function, "__qualname__", type(function).__qualname__)
    try:
        return f"{name}#{hashlib.sha256(inspect.getsource(function).encode()).hexdigest()[:12]}"
    except (OSError, TypeError, SyntaxError, TokenError):  # no file, or one that is not Python
        return name
