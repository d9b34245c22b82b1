"""The options that all solvers share, and the entry that checks a call and runs it."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal, TypedDict, TypeVar, cast

import torch

from .algorithm import AnyAlgorithm
from .arguments import check_problems
from .backends.cpu.replay import CallKey
from .objective import FitOptions
from .problems import Problems
from .result import Callback, Result
from .settings import Settings
from .solve import solve
from .structure import STRUCTURE

F = TypeVar("F", bound=Callable[..., Any])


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


class UnknownOption(TypeError):
    """A keyword that is not one of the `Options`."""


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
    key = CallKey.of(algorithm, A, y, *values)
    if key is None:
        return solve(algorithm, *checked(A, y, k, options, **arguments))
    if (result := key.replay()) is not None:
        return result
    with key.recording():
        return solve(algorithm, *checked(A, y, k, options, **arguments))


def checked(
    A: Any, y: Any, k: Any, options: Options, **arguments: Any
) -> tuple[Problems, Settings]:
    """Check a call. An option that is None counts as not given."""
    if unknown := options.keys() - Options.__annotations__.keys():
        raise _unknown_argument(min(unknown), {"all solvers take": list(Options.__annotations__)})
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    structure = {name: given.pop(name) for name in STRUCTURE if name in given}
    fit_options = FitOptions(*[given.pop(name, None) for name in FitOptions._fields])
    settings = Settings(given.pop("normalize", True), **given)
    return check_problems(A, y, k, **structure, fit_options=fit_options, **arguments), settings


def suggesting_arguments(function: F) -> F:
    """Make the error for a mistyped keyword suggest the function's own arguments too."""
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    own = [name for name in names if name not in ("self", "A", "y", "k")]
    passes_options_on = any(p.kind is p.VAR_KEYWORD for p in parameters)
    title = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @functools.wraps(function)
    def wrapper(*args: Any, **keywords: Any) -> Any:
        if not passes_options_on and (unknown := keywords.keys() - names):
            raise _unknown_argument(min(unknown), {f"{title} takes": own})
        try:
            return function(*args, **keywords)
        except TypeError as error:
            # Only the function that receives the options can tell which of them is unknown.
            name, listings = getattr(error, "_unknown_argument", (None, {}))
            if name not in keywords:
                raise
        raise _unknown_argument(name, listings | {f"{title} also takes": own})

    return cast(F, wrapper)


def _unknown_argument(name: Any, listings: dict[str, list[str]]) -> TypeError:
    """Return the error. `listings` has the valid names, under the words that introduce them."""
    valid = [each for names in listings.values() for each in names]
    message = f"this solver has no argument {name!r}"
    if closest := difflib.get_close_matches(name.lower(), ["k", *valid], n=1):
        message += f" (did you mean {closest[0]!r}?)"
    for words, names in listings.items():
        if names:
            message += f"; {words} {', '.join(names)}"
    error = TypeError(message)
    vars(error)["_unknown_argument"] = name, listings
    return error
