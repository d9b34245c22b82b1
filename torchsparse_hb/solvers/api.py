"""What makes a function a solver: the options that all share, and the list of their names."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal, TypedDict, TypeVar, cast

import torch

from .algorithm import AnyAlgorithm
from .arguments import check_problems
from .backends.cpu.replay import Signature
from .engine.traced import Gradient, traceable
from .objective import FitOptions
from .problems import Problems
from .result import Callback, Result
from .settings import Settings
from .solve import solve
from .structure import STRUCTURE

Solver = Callable[..., Result]
F = TypeVar("F", bound=Solver)

SOLVERS: dict[str, Solver] = {}
TITLES: dict[str, str] = {}  # by name: its class in `hb.nn`
FINDS_K: set[str] = set()


class Options(TypedDict, total=False):
    max_iter: int | None
    tol: float | None
    atol: float
    keep: Literal["best", "last"]
    normalize: bool | None
    callback: Callback | None
    memory_budget: int | None
    layout: torch.layout
    nonnegative: bool
    joint: bool
    groups: Any
    weights: Any
    ridge: Any
    include: Any


def solver(title: str, finds_k: bool = False, *, gradient: Gradient = "rerun") -> Callable[[F], F]:
    """Offer a function of (A, y, k, **options) to the studies, the command and the estimator.

    Args:
        title: the name of its module in `hb.nn`.
        finds_k: whether it accepts k=None. The studies then judge it on its answer, instead of
            stopping it early.
        gradient: how `torch.func` and `torch.compile` find one: by a "rerun" under autograd, from
            x alone if that is the least-squares "fit" on its support, or "none".

    Returns:
        A decorator for the function.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> @hb.solvers.solver("LongSteps")
        ... def long_steps(A, y, k, **options):
        ...     return hb.htp(A, y, k, alpha=1.5, normalize=True, **options)
        >>> hb.nn.LongSteps(torch.eye(3), k=1)(torch.tensor([0.0, 2, 0]))
        tensor([0., 2., 0.])
    """

    def register(function: F) -> F:
        name = function.__name__.lower()
        # A graph holds neither a `Path` nor the tensors that a user's function may close over.
        compiles = is_ours(function) and name != "stepwise"
        function = function if is_ours(function) else _naming_its_own_arguments(function)
        SOLVERS[name] = registered = traceable(gradient, compiles)(function)
        TITLES[name] = title
        (FINDS_K.add if finds_k else FINDS_K.discard)(name)
        return registered

    return register


def is_ours(function: Solver) -> bool:
    return function.__module__.partition(".")[0] == __name__.partition(".")[0]


class _UnknownOption(TypeError):
    pass


def _naming_its_own_arguments(function: F) -> F:
    """Add a user's own arguments to the error for an unknown one, since `run` cannot know them."""
    after_k = list(inspect.signature(function).parameters.values())[3:]
    own = [p.name for p in after_k if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]

    @functools.wraps(function)
    def solver(*positional: Any, **keywords: Any) -> Result:
        try:
            return function(*positional, **keywords)
        except _UnknownOption as error:
            raise TypeError(f"{error}; {function.__name__} also takes {', '.join(own)}") from None

    return cast(F, solver) if own else function


def run(
    algorithm: AnyAlgorithm, A: Any, y: Any, k: Any, options: Options, **arguments: Any
) -> Result:
    """Check a call's arguments, and solve its problems with an `Algorithm`.

    Args:
        algorithm: the iteration.
        A: the matrix or operator.
        y: the measurements.
        k: the number of nonzeros.
        options: a dict of those that all solvers take.
        **arguments: x0, x1, and parameters that may differ between problems.

    Returns:
        The `Result`.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> from torchsparse_hb.solvers.algorithms.omp import OMP
        >>> hb.solvers.run(OMP(), torch.eye(3), [0, 2, -3], 1, {"nonnegative": True}).selected
        [1]
    """
    # The None keeps an option apart from an argument of the same name.
    values = (k, *options, *options.values(), None, *arguments, *arguments.values())
    signature = Signature.of(algorithm, A, y, *values)
    if signature is None:
        return solve(algorithm, *checked(A, y, k, options, **arguments))
    if (result := signature.replay()) is not None:
        return result
    with signature.recording():
        return solve(algorithm, *checked(A, y, k, options, **arguments))


def checked(
    A: Any, y: Any, k: Any, options: Options, **arguments: Any
) -> tuple[Problems, Settings]:
    """Check a call. An option that is None counts as not given."""
    if unknown := options.keys() - Options.__annotations__.keys():
        valid = ", ".join(Options.__annotations__)
        raise _UnknownOption(
            f"this solver has no argument {min(unknown)!r}; all solvers take {valid}"
        )
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    structure = {name: given.pop(name) for name in STRUCTURE if name in given}
    fit_options = FitOptions(*[given.pop(name, None) for name in FitOptions._fields])
    settings = Settings(given.pop("normalize", True), **given)
    return check_problems(A, y, k, **structure, fit_options=fit_options, **arguments), settings


def solver_named(name: str) -> Solver:
    if not isinstance(name, str) or name.lower() not in SOLVERS:
        raise ValueError(f"unknown algorithm {name!r}; choose from {', '.join(SOLVERS)}")
    return SOLVERS[name.lower()]
