"""Trial calls of a user's solver, which show the options that a study must leave to it."""

import inspect
import re
import traceback
from collections.abc import Callable
from typing import Any

from ...solvers.algorithm import AnyAlgorithm
from ...solvers.api import run
from ...solvers.registry import SOLVERS, solver_info
from ..fingerprints.packages import THIS_PACKAGE

STOPPING_OPTIONS = frozenset({"max_iter", "tol", "keep", "callback"})
_USABLE = {
    "max_iter": 1,
    "tol": 0.0,
    "keep": "last",
    "callback": lambda progress: False,
    "normalize": False,
    "memory_budget": None,
}
_UNUSABLE = -1


def options_to_withhold(
    call: Callable[..., Any], is_open: Callable[[str], bool], structure: dict[str, Any]
) -> set[str]:
    """Return the options that `call(**options)` sets itself, or has no use for.

    Only those for which `is_open` holds are tried. `structure` has those of the signals.
    """
    offered = {name: value for name, value in (_USABLE | structure).items() if is_open(name)}
    withheld = set()
    while name := _refused_option(call, offered):
        withheld.add(name)
        del offered[name]

    # The solver that receives the options rejects these before any work, and so shows itself.
    unusable = {name: _UNUSABLE for name in ("max_iter", "memory_budget") if name in offered}
    try:
        call(**offered | unusable)
    except Exception as error:  # A real fault is raised again by the calls that follow.
        withheld |= _left_to_receiver(error)
    return withheld


def _refused_option(call: Callable[..., Any], options: dict[str, Any]) -> str | None:
    """Return an option that the call passes twice, or passes to a solver that lacks it."""
    try:
        call(**options)
    except Exception as error:
        found = re.search(r"argument '(\w+)'", str(error))
        name = found[1] if found and isinstance(error, TypeError) else None
        # A solver that lacks the signals' structure cannot take part, so that error stands.
        if name in options and (name in _USABLE or "multiple values" in str(error)):
            return name
    return None


def _left_to_receiver(error: Exception) -> set[str]:
    """Return the options that do not suit the solver which raised this error."""
    infos = {name: solver_info(name) for name in SOLVERS}
    finders = [name for name, info in infos.items() if info.is_builtin and info.finds_k]
    code_of_finders = {inspect.unwrap(SOLVERS[name]).__code__ for name in finders}
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code in code_of_finders:
            return {*STOPPING_OPTIONS, "normalize"}
        if frame.f_code is run.__code__:
            algorithm, options = frame.f_locals["algorithm"], frame.f_locals["options"]
            if algorithm.one_column_per_iteration:
                return {"max_iter", "callback"}
            if options.get("max_iter") != _UNUSABLE or _has_users_limit(algorithm):
                return {"max_iter"}
    return set()


def _has_users_limit(algorithm: AnyAlgorithm) -> bool:
    owners = [algorithm, *type(algorithm).__mro__]
    owner = next(each for each in owners if "max_iter" in vars(each))
    return owner.__module__.partition(".")[0] != THIS_PACKAGE
