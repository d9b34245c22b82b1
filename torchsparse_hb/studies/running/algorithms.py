"""The algorithms that a study compares: built-in ones and users' own."""

import functools
import hashlib
import inspect
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from tokenize import TokenError
from typing import Any, cast

import torch
from torch import Tensor

from ...core.devices import call_user_function
from ...core.tensors import HOST, as_tensor
from ...linalg.policy import fit_flops
from ...solvers.registry import SolverInfo, solver_info, solver_named
from ...solvers.result import Result, StopNear
from ..design.problems import Design
from ..design.trials import Rules

PAPER_MAX_ITER, OWN_STOPPING_MAX_ITER = 50, 1000
RAW_PREFIX = "raw:"  # It marks the variant of an algorithm that runs on raw matrices.
SOURCE_KEY = "source of the solver"  # No parameter can have this name.
_USUAL_SOLVERS = ("hbhtp", "hbht", "htp", "sp", "cosamp", "omp", "basis_pursuit", "recover")

Solver = Callable[..., Any]
Algorithms = Sequence[str | Solver] | Mapping[str, str | Solver]
Parameters = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class StudyAlgorithm:
    """A solver, with the parameters and the rules under which a study runs it.

    Attributes:
        solver: the name of a registered solver, or a user's function that solves one problem.
        raw: whether it runs on matrices whose entries have variance 1, and not 1/m.
        is_cut_off: whether it is a user's registered solver that stops as the paper's do, because
            its stored trials did.
    """

    solver: str | Solver
    parameters: dict[str, Any]
    raw: bool = False
    rules: Rules = field(default_factory=Rules)
    is_cut_off: bool = False

    @property
    def batched(self) -> bool:
        """Whether it is a registered solver, which takes many problems in one call."""
        return isinstance(self.solver, str)

    @property
    def function(self) -> Solver:
        return solver_named(self.solver) if isinstance(self.solver, str) else self.solver

    @functools.cached_property
    def info(self) -> SolverInfo:
        if isinstance(self.solver, str):
            return solver_info(self.solver)
        return SolverInfo(title="", is_builtin=False)

    @property
    def is_builtin(self) -> bool:
        return self.info.is_builtin

    @property
    def stops_as_in_paper(self) -> bool:
        """Whether it stops at its first success or at iteration 50. The paper runs OMP for k."""
        is_held = self.rules.stopping == "paper" and (self.is_builtin or self.is_cut_off)
        return is_held and not (self.info.finds_k or self.info.takes_k_steps)

    @functools.cached_property
    def _argument_names(self) -> set[str] | None:
        """The arguments that it takes after A, y and k, or None if it may take any."""
        try:
            arguments = list(inspect.signature(self.function).parameters.values())
        except (TypeError, ValueError):  # A compiled function has no signature.
            return None
        if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
            return None
        return {
            argument.name
            for position, argument in enumerate(arguments)
            if position > 2 or argument.kind is argument.KEYWORD_ONLY
        }

    def takes(self, argument: str) -> bool:
        return self._argument_names is None or argument in self._argument_names

    def with_setting(self, setting: str) -> "StudyAlgorithm":
        """Return it with the extra parameters in a job's `setting`."""
        return replace(self, parameters=self.parameters | json.loads(setting)) if setting else self

    def noise_options(self, norms: Callable[[], Tensor]) -> dict[str, Any]:
        """Return the arguments that give basis pursuit the norm of the noise in place of k."""
        return {"atol": norms(), "k": None} if self.info.noise_argument == "atol" else {}

    def check_structure(self, structure: dict[str, Any]) -> None:
        if self.batched and (missing := [name for name in structure if not self.takes(name)]):
            raise ValueError(
                f"{self.solver} has no option {missing[0]}; leave it out of this study"
            )

    def check_parameters(self) -> None:
        """Raise the errors that its parameters would cause, before any trial runs."""
        given = set(self.parameters)
        if self.batched:
            given.discard("k")
        if unknown := sorted(name for name in given if not self.takes(name)):
            name = getattr(self.function, "__name__", "this solver")
            valid = ", ".join(sorted(self._argument_names or ())) or "only A, y and k"
            raise TypeError(f"{name} has no argument {unknown[0]!r}; it takes {valid}")
        if self.rules.recorded_iterations and not self.takes("callback"):
            raise ValueError(
                f"{getattr(self.function, '__name__', 'a solver')} has no argument callback, "
                "through which this study sees each iterate"
            )
        if self.batched:
            # An empty batch goes through all of the solver's own checks, and takes no time.
            parameters = dict(self.parameters)
            if parameters.get("k") is not None:  # It could be too large for this 2 x 2 matrix.
                del parameters["k"]
            A = torch.eye(2, device=HOST)
            empty = torch.zeros(0, 2, device=HOST)
            replace(self, parameters=parameters).solve_batch(A, empty, 1, empty)

    @property
    def step_parameters(self) -> dict[str, float]:
        """Its alpha and beta, if a call can give each problem its own. Otherwise it is empty."""
        plain = all(isinstance(v, bool | int | float | str) for v in self.parameters.values())
        if not plain or self.info.step_sizes is None:
            return {}
        usual = zip(("alpha", "beta"), self.info.step_sizes, strict=True)
        return {name: float(self.parameters.get(name, value)) for name, value in usual}

    def as_heavy_ball(self) -> "StudyAlgorithm":
        """Return the heavy-ball algorithm that equals this one when given `step_parameters`."""
        steps = self.step_parameters
        if not steps:
            return self
        others = {name: value for name, value in self.parameters.items() if name not in steps}
        if self.rules.stopping == "own":  # Passing alpha would otherwise turn `normalize` off.
            others.setdefault("normalize", "alpha" not in self.parameters)
        general = self.info.with_momentum or self.solver
        return replace(self, solver=general, parameters=others)

    def widths(self, n: int, k: int) -> list[int]:
        """Estimate the number of columns in each least-squares fit of one iteration."""
        return [min(round(share * k), n) for share in self.info.fit_widths]

    def flops(self, m: int, n: int, k: int) -> float:
        """Estimate the flops of one iteration: its products with A and its least-squares fits."""
        product = 2 * m * n
        return 2 * product + sum(3 * product + fit_flops(m, width) for width in self.widths(n, k))

    def identity(self) -> dict[str, Any]:
        """Return what must stay the same for its stored trials to be reused."""
        identity = {"solver": _json_value(self.solver)}
        if self.batched and not self.is_builtin:
            identity[SOURCE_KEY] = _fingerprint(self.function)
        return identity | {name: _json_value(value) for name, value in self.parameters.items()}

    def solve_batch(self, A: Any, y: Tensor, k: Any, truth: Tensor, /, **options: Any) -> Result:
        """Run a registered solver on a batch, with those of the `options` that it takes.

        Its own parameters override `options`, which override the defaults that the rules imply.
        """
        offered = {"k": k} | self._default_options(truth) | options
        arguments = {name: v for name, v in offered.items() if name == "k" or self.takes(name)}
        arguments |= self.parameters
        result = self.function(A, y, arguments.pop("k"), **arguments)
        if not isinstance(result, Result):
            raise TypeError(
                f"{self.solver} is registered, so it must return a Result, as hb.solvers.run does; "
                "or give the study the function itself, and not its name"
            )
        return result

    def _default_options(self, truth: Tensor) -> dict[str, Any]:
        """Return the arguments that make the solver follow the study's stopping rule."""
        defaults: dict[str, Any] = {}
        if not self.info.finds_k:  # one that does is judged as users call it
            if self.rules.stopping == "paper":
                defaults["normalize"] = False
                if self.is_builtin or self.is_cut_off:
                    defaults |= {"keep": "last", "tol": 0.0}
            elif self.is_builtin and not self.info.takes_k_steps:
                defaults["max_iter"] = max(OWN_STOPPING_MAX_ITER, self.rules.recorded_iterations)
        if self.stops_as_in_paper:
            defaults["max_iter"] = PAPER_MAX_ITER
            if (error := self.rules.sufficient_error) is not None:
                defaults["callback"] = StopNear(truth.reshape(-1, truth.shape[-1]), error)
        return defaults

    def solve_one(self, A: Tensor, y: Tensor, k: int, **options: Any) -> Result:
        """Run a user's solver on one problem. If it returns only x, the other fields are -1."""
        answer = call_user_function(self.function, A, y, k, **options | self.parameters)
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
    algorithms: Algorithms, parameters: Parameters | None, rules: Rules
) -> dict[str, StudyAlgorithm]:
    """Name each algorithm, attach its parameters, and check both before any work."""
    solvers = _solvers_by_name(algorithms)
    parameters = parameters or {}
    if unknown := [name for name in parameters if name not in solvers]:
        raise ValueError(
            f"parameters are set for {unknown[0]!r}, but the study runs only {list(solvers)}"
        )
    resolved = {}
    for name, given in solvers.items():
        solver = given if callable(given) else str(given).lower()
        resolved[name] = StudyAlgorithm(solver, dict(parameters.get(name, {})), rules=rules)
        resolved[name].check_parameters()
    return resolved


def _solvers_by_name(algorithms: Algorithms) -> dict[str, str | Solver]:
    if isinstance(algorithms, Mapping):
        names, solvers = list(algorithms), list(algorithms.values())
    else:
        is_single = isinstance(algorithms, str) or callable(algorithms)
        solvers = list(cast(Any, [algorithms] if is_single else algorithms))
        names = [s.lower() if isinstance(s, str) else getattr(s, "__name__", "") for s in solvers]
    if not names or not all(map(_is_printable_name, names)) or len(set(names)) < len(names):
        raise ValueError(
            f"algorithms need distinct, printable names, got {names}; "
            "name them with a dict, as in {'mine': my_solver, 'hbhtp': 'hbhtp'}"
        )
    return dict(zip(names, solvers, strict=True))


def _is_printable_name(name: Any) -> bool:
    return isinstance(name, str) and name != "" and name == name.strip() and name.isprintable()


def default_algorithms(design: Design) -> list[str]:
    """Return those of the usual solvers that take the options for the signals' structure."""
    options = design.structure_options()
    return [name for name in _USUAL_SOLVERS if all(map(StudyAlgorithm(name, {}).takes, options))]


def _json_value(value: Any) -> Any:
    if isinstance(value, bool | int | float | str | None):
        return value
    return _fingerprint(value) if callable(value) else repr(value)


def _fingerprint(function: Solver) -> str:
    """Return its name and a hash of its source, so that an edited solver counts as a new one."""
    if isinstance(function, functools.partial):
        arguments = [_json_value(value) for value in function.args]
        keywords = {name: _json_value(value) for name, value in function.keywords.items()}
        return f"{_fingerprint(function.func)}{arguments}{keywords}"
    name = getattr(function, "__qualname__", type(function).__qualname__)
    try:
        return f"{name}#{hashlib.sha256(inspect.getsource(function).encode()).hexdigest()[:12]}"
    except (OSError, TypeError, SyntaxError, TokenError):  # It has no source file in Python.
        return name
