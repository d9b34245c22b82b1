"""The algorithms that a study compares: built-in ones and users' own."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.tensors import HOST, as_tensor
from ..solvers.api import solver_named
from ..solvers.result import Progress, Result, Status

SUCCESS = 1e-3  # the largest relative error that counts as a recovery
MAX_ITER = 50
RAW = "raw:"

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

    def identity(self) -> dict[str, Any]:
        """What must stay the same for stored trials to be reused."""
        name = self.solver if isinstance(self.solver, str) else _fingerprint(self.solver)
        return {"solver": name, **{key: _plain(v) for key, v in self.parameters.items()}}

    def solve_batch(self, A: Any, y: Tensor, k: Any, truth: Tensor, **per_problem: Any) -> Result:
        """Run a built-in solver as the paper does: to the letter, until the error is small."""
        assert isinstance(self.solver, str)
        flat_truth = truth.flatten(0, -2) if truth.ndim > 1 else truth[None]

        def recovered(progress: Progress) -> Tensor:
            return relative_error(progress.x, flat_truth[progress.problems]) <= SUCCESS

        arguments: dict[str, Any] = {"k": k}
        if self.solver != "recover":  # which is judged as users call it
            arguments |= {"normalize": False, "keep": "last", "tol": 0.0}
        if self.solver not in ("recover", "omp"):  # the paper runs OMP for exactly k steps
            arguments |= {"max_iter": MAX_ITER, "callback": recovered}
        return solver_named(self.solver)(A, y, **arguments | self.parameters | per_problem)

    def solve_one(self, A: Tensor, y: Tensor, k: int) -> Result:
        """Run a user's solver on one problem. Iterations are -1 unless it returns a `Result`."""
        assert not isinstance(self.solver, str)
        answer = self.solver(A, y, k, **self.parameters)
        name = f"the answer of {getattr(self.solver, '__name__', self.solver)}"
        x = as_tensor(answer.x if isinstance(answer, Result) else answer, name).detach()
        if x.numel() != A.shape[1]:
            raise ValueError(f"{name} has shape {tuple(x.shape)}, expected ({A.shape[1]},)")
        if isinstance(answer, Result):
            return answer
        unknown = torch.tensor(-1, device=HOST)
        return Result(x, iterations=unknown, residual_norm=unknown, status=unknown)


def relative_error(x: Tensor, truth: Tensor) -> Tensor:
    return (x - truth).norm(dim=-1) / truth.norm(dim=-1)


def status_name(code: int) -> str:
    return "" if code < 0 else Status(code).name.lower()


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
    except (OSError, TypeError):
        return name
