"""The algorithms that a study compares: built-in ones and users' own."""

import functools
import inspect
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ...core.devices import call_user_function
from ...core.tensors import HOST, as_tensor
from ...linalg.policy import fit_flops
from ...solvers.api import Options
from ...solvers.registry import SolverInfo, solver_info, solver_named
from ...solvers.result import Result, StopNear
from ..design.problems import Design
from ..design.trials import Rules
from ..fingerprints import REVISION_KEY, SOURCE_KEY, Fingerprint, fingerprint, stored_value
from .probe import STOPPING_OPTIONS, options_to_withhold

PAPER_MAX_ITER, OWN_STOPPING_MAX_ITER = 50, 1000
RAW_PREFIX = "raw:"  # It marks the variant of an algorithm that runs on raw matrices.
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
        code: the fingerprint of a user's solver, from before the study first called it.
        normalizes: whether it is told to scale the columns, as it has no step for raw matrices.
        withheld: the options that a user's solver is not given. `check` finds them.
    """

    solver: str | Solver
    parameters: dict[str, Any]
    raw: bool = False
    rules: Rules = field(default_factory=Rules)
    code: Fingerprint | None = None
    normalizes: bool = False
    withheld: set[str] = field(default_factory=set)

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
        info = getattr(self.solver, "info", None)
        is_registered = isinstance(info, SolverInfo) and not info.is_builtin
        return cast(SolverInfo, info) if is_registered else SolverInfo("", is_builtin=False)

    @property
    def is_builtin(self) -> bool:
        return self.info.is_builtin

    @property
    def stops_as_in_paper(self) -> bool:
        """Whether the study ends it at iteration 50. The paper runs OMP for k."""
        return self.rules.stopping == "paper" and self.batched and self._is_limited

    @property
    def _is_limited(self) -> bool:
        return not self.info.takes_k_steps and self._leaves_open("max_iter")

    @property
    def shows_residuals(self) -> bool:
        """Whether the study watches its residuals, to tell if a limit cuts it short."""
        return (
            not self.is_builtin and self.rules.stopping == "own" and self._leaves_open("callback")
        )

    @functools.cached_property
    def _arguments(self) -> Mapping[str, inspect.Parameter] | None:
        """The arguments that it takes after A, y and k, or None if it has no signature."""
        try:
            arguments = inspect.signature(self.function).parameters
        except (TypeError, ValueError):  # It is compiled.
            return None
        return {
            name: argument
            for position, (name, argument) in enumerate(arguments.items())
            if position > 2 or argument.kind in (argument.KEYWORD_ONLY, argument.VAR_KEYWORD)
        }

    def takes(self, name: str) -> bool:
        if self._arguments is None or name in self._arguments:
            return True
        return any(each.kind is each.VAR_KEYWORD for each in self._arguments.values())

    def _leaves_open(self, option: str) -> bool:
        """Whether the study may set an option. It may not if a user's code sets that itself."""
        if option in self.withheld or not self.takes(option):
            return False
        if option not in STOPPING_OPTIONS:
            return True
        is_registered = self.info.title != ""
        # A solver that finds k is judged as its users call it.
        return is_registered and not self.info.finds_k and not self._has_default(option)

    def _has_default(self, name: str) -> bool:
        argument = (self._arguments or {}).get(name)
        return not (
            argument is None or argument.default is None or argument.default is argument.empty
        )

    def with_setting(self, setting: str) -> "StudyAlgorithm":
        """Return it with the extra parameters in a job's `setting`."""
        return replace(self, parameters=self.parameters | json.loads(setting)) if setting else self

    def noise_options(self, norms: Callable[[], Tensor], index: Any = ...) -> dict[str, Any]:
        """Return the arguments that give it the norm of the noise, if it asks for that.

        `index` selects the problems of this call from `norms()`.
        """
        if self.info.noise_argument == "atol":  # Basis pursuit gets it in place of k.
            return {"atol": norms()[index], "k": None}
        if "noise_norm" in (self._arguments or ()) and not self._has_default("noise_norm"):
            return {"noise_norm": norms()[index] if self.batched else float(norms()[index])}
        return {}

    def check(self, design: Design, m: int, k: int, device: torch.device) -> None:
        """Raise the errors that its parameters would cause at this size, before any trial runs.

        This also finds the options that a user's solver sets itself.
        """
        name = getattr(self.function, "__name__", "this solver")
        given = self.parameters.keys() - {"k"} if self.batched else self.parameters
        if unknown := sorted(each for each in given if not self.takes(each)):
            valid = ", ".join(sorted(self._arguments or ())) or "only A, y and k"
            raise TypeError(f"{name} has no argument {unknown[0]!r}; it takes {valid}")
        if self.rules.recorded_iterations and not self.takes("callback"):
            raise ValueError(
                f"{name} has no argument callback, through which this study sees each iterate"
            )
        if self.info.title == "":  # A function that is not registered gets no options.
            return
        structure = design.structure_options() if self.batched else {}
        if missing := [option for option in structure if not self.takes(option)]:
            raise ValueError(f"{name} has no option {missing[0]}; leave it out of this study")

        # An empty batch goes through all of the solver's own checks, and takes no time.
        batch = [0] if self.batched else []
        channels = [design.joint] if design.joint > 1 else []
        dtype = getattr(torch, design.numpy_dtype.name)
        A = torch.eye(m, design.n, dtype=dtype, device=HOST if self.is_builtin else device)
        y, k = A.new_ones(*batch, *channels, m), design.solver_k(k)
        noise = {}
        if not self.is_builtin:
            noise = self.noise_options(lambda: A.real.new_zeros(batch))
            self._find_withheld_options(A, y, k, noise, structure)
        if self.batched:
            self.solve_batch(A, y, k, A.new_zeros(0, design.joint * design.n), **structure, **noise)

    def _find_withheld_options(
        self, A: Tensor, y: Tensor, k: int, noise: dict[str, Any], structure: dict[str, Any]
    ) -> None:
        def call(**options: Any) -> None:
            arguments = {"k": k} | noise | options | self.parameters
            call_user_function(self.function, A.clone(), y.clone(), arguments.pop("k"), **arguments)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # These calls are no trials.
            found = options_to_withhold(call, self._leaves_open, structure)
        self.withheld.update(found - self.parameters.keys())

    def defaults(self) -> dict[str, Any]:
        """Return the parameters that change nothing if they are written out."""
        defaults = {
            name: argument.default
            for name, argument in (self._arguments or {}).items()
            if name not in (*Options.__annotations__, "noise_norm")  # The study may set these.
            and type(argument.default) in (bool, int, float, str, type(None))
        }
        if self.info.step_sizes is not None:
            alpha, defaults["beta"] = self.info.step_sizes
            if self.rules.stopping == "paper":  # Otherwise, giving alpha turns `normalize` off.
                defaults["alpha"] = alpha
        return defaults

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
        identity: dict[str, Any] = {} if self.code is None else {SOURCE_KEY: self.code.stored()}
        identity["solver"] = self.solver if self.batched else "a function"
        revision = self.info.revision
        is_given_tol = self.rules.stopping == "paper" and not self.info.finds_k
        if not is_given_tol:
            revision += self.info.tol_revision
        if revision != 1:  # A store with no revision holds the first.
            identity[REVISION_KEY] = revision
        if self.normalizes:
            identity["normalize"] = True
        return identity | {name: stored_value(value) for name, value in self.parameters.items()}

    def solve_batch(self, A: Any, y: Tensor, k: Any, truth: Tensor, /, **options: Any) -> Result:
        """Run a registered solver on a batch, with those of the `options` that it takes.

        Its own parameters override `options`, which override the defaults that the rules imply.
        """
        implied = self._limit_option() | self._paper_options(truth)
        if self.normalizes:
            implied["normalize"] = True
        arguments = {"k": k} | {name: v for name, v in implied.items() if self._leaves_open(name)}
        # A study that records iterates cannot do without its callback.
        withheld = self.withheld - {"callback"}
        for name, value in options.items():
            if name == "k" or (self.takes(name) and name not in withheld):
                arguments[name] = value
        arguments |= self.parameters
        result = self.function(A, y, arguments.pop("k"), **arguments)
        if not isinstance(result, Result):
            raise TypeError(
                f"{self.solver} is registered, so it must return a Result, as hb.solvers.run does; "
                "or give the study the function itself, and not its name"
            )
        return result

    def _limit_option(self) -> dict[str, int]:
        """Under "own" stopping, every registered solver gets one limit, whoever wrote it."""
        if self.rules.stopping != "own" or not self._is_limited:
            return {}
        return {"max_iter": max(OWN_STOPPING_MAX_ITER, self.rules.recorded_iterations)}

    def _paper_options(self, truth: Tensor) -> dict[str, Any]:
        """Return the arguments that make a solver run as the paper runs it."""
        if self.rules.stopping != "paper" or self.info.finds_k:
            return {}
        options: dict[str, Any] = {"normalize": False, "keep": "last", "tol": 0.0}
        if not self.info.takes_k_steps:
            options["max_iter"] = PAPER_MAX_ITER
            if (error := self.rules.sufficient_error) is not None:
                options["callback"] = StopNear(truth.reshape(-1, truth.shape[-1]), error)
        return options

    def solve_one(self, A: Tensor, y: Tensor, k: int, **options: Any) -> Result:
        """Run a user's solver on one problem. If it returns only x, the other fields are -1."""
        arguments = self._limit_option() | options | self.parameters
        answer = call_user_function(self.function, A, y, k, **arguments)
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
    """Name each algorithm, attach its parameters, and take the fingerprint of a user's."""
    solvers = _solvers_by_name(algorithms)
    parameters = parameters or {}
    if unknown := [name for name in parameters if name not in solvers]:
        raise ValueError(
            f"parameters are set for {unknown[0]!r}, but the study runs only {list(solvers)}"
        )
    resolved = {}
    for name, given in solvers.items():
        solver = given if callable(given) else str(given).lower()
        arguments = dict(parameters.get(name, {}))
        if isinstance(solver, str):  # A NumPy number must run as the Python number that it equals.
            arguments = {
                key: v.item() if isinstance(v, np.generic) else v for key, v in arguments.items()
            }
        algorithm = StudyAlgorithm(solver, arguments, rules=rules)
        if not algorithm.is_builtin:
            algorithm = replace(algorithm, code=fingerprint(algorithm.function, arguments))
        resolved[name] = algorithm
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
