"""The algorithms that a study compares: built-in ones and users' own."""

import functools
import hashlib
import inspect
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from tokenize import TokenError
from typing import Any

import torch
from torch import Tensor

from ...core.tensors import HOST, as_tensor
from ...core.transfers import called_anywhere
from ...linalg.policy import fit_flops
from ...solvers.algorithms.heavy_ball import PAPER_PARAMETERS
from ...solvers.api import FINDS_K, is_ours, solver_named
from ...solvers.result import Result, StopNear
from ..design.trials import Rules

MAX_ITER, MOST_ITERATIONS = 50, 1000  # the paper's, and for a solver that runs to its own end
RAW = "raw:"
SOURCE = "source of the solver"  # a key that no parameter can have
_WITH_MOMENTUM = {"htp": "hbhtp", "iht": "hbht"}
# In k. Many of CoSaMP's 2k newcomers are in its support already, and OMP updates its one fit.
_FIT_WIDTHS = {"sp": (2, 1), "cosamp": (2.6,)} | dict.fromkeys(
    ("hbht", "iht", "niht", "cgiht", "omp"), ()
)

Solver = Callable[..., Any]
Algorithms = Sequence[str | Solver] | Mapping[str, str | Solver]
Parameters = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class StudyAlgorithm:
    solver: str | Solver
    parameters: dict[str, Any]
    raw: bool = False  # whether it meets matrices with entries of variance 1, not 1/m
    rules: Rules = field(default_factory=Rules)
    is_cut_off: bool = False  # a registered solver whose stored trials had the paper's stopping

    @property
    def batched(self) -> bool:
        return isinstance(self.solver, str)

    @property
    def function(self) -> Solver:
        return solver_named(self.solver) if isinstance(self.solver, str) else self.solver

    @functools.cached_property
    def is_builtin(self) -> bool:
        return self.batched and is_ours(self.function)

    @property
    def stops_as_in_paper(self) -> bool:
        """At the first iterate that succeeds, or after 50. The paper runs OMP for k steps."""
        is_held = self.rules.stopping == "paper" and (self.is_builtin or self.is_cut_off)
        return is_held and self.solver not in (*FINDS_K, "omp")

    @functools.cached_property
    def _arguments(self) -> set[str] | None:
        """Those that it takes after A, y and k, or None for any."""
        try:
            listed = list(inspect.signature(self.function).parameters.values())
        except (TypeError, ValueError):  # it is compiled
            return None
        if any(each.kind is each.VAR_KEYWORD for each in listed):
            return None
        return {
            each.name for i, each in enumerate(listed) if i > 2 or each.kind > each.VAR_POSITIONAL
        }

    def takes(self, argument: str) -> bool:
        return self._arguments is None or argument in self._arguments

    def with_setting(self, setting: str) -> "StudyAlgorithm":
        return replace(self, parameters=self.parameters | json.loads(setting)) if setting else self

    @property
    def whitens(self) -> bool:
        """Whether it keeps a whitened form of each matrix."""
        return self.solver in ("recover", "basis_pursuit")

    def noise_options(self, norms: Callable[[], Tensor]) -> dict[str, Any]:
        """Basis pursuit is not told k. Its counterpart is how large the noise is."""
        return {"atol": norms(), "k": None} if self.solver == "basis_pursuit" else {}

    def check_structure(self, structure: dict[str, Any]) -> None:
        if self.batched and (lacking := [name for name in structure if not self.takes(name)]):
            raise ValueError(
                f"{self.solver} has no option {lacking[0]}; leave it out of this study"
            )

    @property
    def step_parameters(self) -> dict[str, float]:
        """A heavy-ball solver's alpha and beta, which can differ within a call; else nothing."""
        plain = all(isinstance(v, bool | int | float | str) for v in self.parameters.values())
        if not (plain and isinstance(self.solver, str) and self.solver in PAPER_PARAMETERS):
            return {}
        usual = zip(("alpha", "beta"), PAPER_PARAMETERS[self.solver], strict=True)
        return {name: float(self.parameters.get(name, value)) for name, value in usual}

    def as_heavy_ball(self) -> "StudyAlgorithm":
        """The algorithm that this one is a case of, given its `step_parameters`."""
        if not self.step_parameters:
            return self
        others = {
            name: v for name, v in self.parameters.items() if name not in self.step_parameters
        }
        if self.rules.stopping == "own":  # which the steps that it is then given would switch off
            others.setdefault("normalize", "alpha" not in self.parameters)
        general = _WITH_MOMENTUM.get(str(self.solver), self.solver)
        return replace(self, solver=general, parameters=others)

    def widths(self, n: int, k: int) -> list[int]:
        """Those of the fits in one iteration, roughly."""
        shares = _FIT_WIDTHS.get(str(self.solver), (1,))
        return [min(round(share * k), n) for share in shares]

    def flops(self, m: int, n: int, k: int) -> float:
        """The arithmetic of one iteration, roughly: products with A, and least squares."""
        product = 2 * m * n
        return 2 * product + sum(3 * product + fit_flops(m, width) for width in self.widths(n, k))

    def identity(self) -> dict[str, Any]:
        """What must stay the same for stored trials to be reused."""
        name = self.solver if isinstance(self.solver, str) else _fingerprint(self.solver)
        source = (
            {SOURCE: _fingerprint(self.function)} if self.batched and not self.is_builtin else {}
        )
        return {"solver": name, **source, **{key: _plain(v) for key, v in self.parameters.items()}}

    def solve_batch(self, A: Any, y: Tensor, k: Any, truth: Tensor, /, **options: Any) -> Result:
        """Run a registered solver. Its parameters come before `options`, and those before ours."""
        usual: dict[str, Any] = {}
        if self.solver not in FINDS_K:  # those are judged as users call them
            if self.rules.stopping == "paper":
                usual["normalize"] = False
                usual |= {"keep": "last", "tol": 0.0} if self.is_builtin or self.is_cut_off else {}
            elif self.is_builtin and self.solver != "omp":
                usual["max_iter"] = max(MOST_ITERATIONS, self.rules.recorded_iterations)
        if self.stops_as_in_paper:
            usual["max_iter"] = MAX_ITER
            if (error := self.rules.sufficient_error) is not None:
                usual["callback"] = StopNear(truth.reshape(-1, truth.shape[-1]), error)
        offered = {"k": k} | usual | options
        arguments = {name: v for name, v in offered.items() if name == "k" or self.takes(name)}
        arguments |= self.parameters
        answer = self.function(A, y, arguments.pop("k"), **arguments)
        if not isinstance(answer, Result):
            raise TypeError(
                f"{self.solver} is registered, so it must return a Result, as hb.solvers.run does; "
                "or give the study the function itself, and not its name"
            )
        return answer

    def solve_one(self, A: Tensor, y: Tensor, k: int, **options: Any) -> Result:
        """Run a user's solver on one problem. Iterations are -1 unless it returns a `Result`."""
        answer = called_anywhere(self.function, A, y, k, **options | self.parameters)
        name = f"the answer of {getattr(self.solver, '__name__', self.solver)}"
        x = as_tensor(answer.x if isinstance(answer, Result) else answer, name).detach()
        shape = (*y.shape[:-1], A.shape[1])
        if x.numel() != math.prod(shape):
            raise ValueError(f"{name} has shape {tuple(x.shape)}, expected {shape}")
        if isinstance(answer, Result):
            return answer
        unknown = torch.tensor(-1, device=HOST)
        return Result(x, iterations=unknown, residual_norm=unknown, status=unknown)


def resolve_algorithms(
    algorithms: Algorithms, parameters: Parameters | None, rules: Rules | None = None
) -> dict[str, StudyAlgorithm]:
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
    parameters, rules = parameters or {}, rules or Rules()
    if stray := [name for name in parameters if name not in names]:
        raise ValueError(f"parameters are set for {stray[0]!r}, but the study runs only {names}")
    return {
        name: checked(
            StudyAlgorithm(
                s if callable(s) else str(s).lower(), dict(parameters.get(name, {})), rules=rules
            )
        )
        for name, s in pairs
    }


def usual_rivals(names: Sequence[str], structure: dict[str, Any]) -> list[str]:
    """Those of these solvers that can be told of the signals' structure."""
    return [name for name in names if all(map(StudyAlgorithm(name, {}).takes, structure))]


def checked(algorithm: StudyAlgorithm) -> StudyAlgorithm:
    given = algorithm.parameters.keys() - ({"k"} if algorithm.batched else set())
    if unknown := sorted(name for name in given if not algorithm.takes(name)):
        name = getattr(algorithm.function, "__name__", "this solver")
        valid = ", ".join(sorted(algorithm._arguments or ())) or "only A, y and k"
        raise TypeError(f"{name} has no argument {unknown[0]!r}; it takes {valid}")
    if algorithm.rules.recorded_iterations and not algorithm.takes("callback"):
        raise ValueError(
            f"{getattr(algorithm.function, '__name__', 'a solver')} has no argument callback, "
            "through which this study sees each iterate"
        )
    if algorithm.batched:  # an empty batch meets every check of the arguments, and takes no time
        nothing = torch.zeros(0, 2, device=HOST)
        own = {name: v for name, v in algorithm.parameters.items() if name != "k" or v is None}
        replace(algorithm, parameters=own).solve_batch(
            torch.eye(2, device=HOST), nothing, 1, nothing
        )
    return algorithm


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
