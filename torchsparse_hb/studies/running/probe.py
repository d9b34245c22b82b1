"""Trial calls of a user's solver, which show the options that a study must leave to it."""

import re
from collections.abc import Callable
from typing import Any

from ...solvers.algorithm import AnyAlgorithm
from ...solvers.api import Received, watching_calls
from ..fingerprints.packages import THIS_PACKAGE

STOPPING_OPTIONS = frozenset({"max_iter", "tol", "keep", "callback"})
# By these unusual values we recognise the call to which a user's solver passes our options.
_MARKERS = {"max_iter": 13, "memory_budget": 2**30 + 13}
_USABLE = _MARKERS | {
    "tol": 0.0,
    "keep": "last",
    "callback": lambda progress: False,
    "normalize": False,
}


def options_to_withhold(
    call: Callable[..., Any], is_open: Callable[[str], bool], structure: dict[str, Any]
) -> set[str]:
    """Return the options that `call(**options)` sets itself, or has no use for.

    Only those for which `is_open` holds are tried. `structure` has those of the signals.
    """
    offered = {name: value for name, value in (_USABLE | structure).items() if is_open(name)}
    withheld: set[str] = set()
    while True:
        with watching_calls() as received:
            name = _refused_option(call, offered)
        if name is None:
            return withheld | _left_to_receiver(received)
        withheld.add(name)
        del offered[name]


def _refused_option(call: Callable[..., Any], options: dict[str, Any]) -> str | None:
    """Return an option that the call passes twice, or passes to a solver that lacks it."""
    try:
        call(**options)
    except Exception as error:  # A real fault is raised again by the calls that follow.
        found = re.search(r"argument '(\w+)'", str(error))
        name = found[1] if found and isinstance(error, TypeError) else None
        # A solver that lacks the signals' structure cannot take part, so that error stands.
        if name in options and (name in _USABLE or "multiple values" in str(error)):
            return name
    return None


def _left_to_receiver(received: list[Received]) -> set[str]:
    """Return the options that do not suit the first of our solvers to be given them."""
    for algorithm, options in received:
        if not any(options.get(name) == marker for name, marker in _MARKERS.items()):
            continue
        if algorithm is None:
            return {*STOPPING_OPTIONS, "normalize"}
        if algorithm.one_column_per_iteration:
            return {"max_iter", "callback"}
        is_passed_on = options.get("max_iter") == _MARKERS["max_iter"]
        return set() if is_passed_on and not _has_users_limit(algorithm) else {"max_iter"}
    return set()


def _has_users_limit(algorithm: AnyAlgorithm) -> bool:
    owners = [algorithm, *type(algorithm).__mro__]
    owner = next(each for each in owners if "max_iter" in vars(each))
    return owner.__module__.partition(".")[0] != THIS_PACKAGE
