"""The import paths and argument names of earlier releases, and what they now stand for."""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = __name__.partition(".")[0]


def _into(package: str, folder: str, names: str) -> dict[str, str]:
    return {f"{package}.{name}": f"{package}.{folder}.{name}" for name in names.split()}


MOVED = {
    **_into("solvers", "algorithms", "heavy_ball line_search merging omp"),
    **_into("solvers", "engine", "answers gradients"),
    **_into("solvers", "recover", "prior vamp"),
    **_into("solvers", "stepwise", "criterion path"),
    "solvers.chunks": "solvers.backends.tensor",
    "solvers.compiled": "solvers.backends.cpu",
    "solvers.driver": "solvers.backends.tensor.driver",
    "solvers.shortcut": "solvers.backends.cpu",
    "solvers.motion": "solvers.engine.repetition",
    "solvers.stages": "solvers.stepwise.precision",
    "solvers.subsets": "solvers.stepwise.records",
    "solvers.shrinkage": "solvers.reconstruct.shrinkage",
    "solvers.algorithms.stepwise": "solvers.stepwise",
    "solvers.algorithms.reconstruct": "solvers.reconstruct",
    "linalg.tableau": "solvers.stepwise.tableau",
    "linalg.whitening": "solvers.recover.whitening",
    **_into("studies", "design", "fits grids problems protocols results summaries"),
    **_into("studies", "running", "contenders executors jobs runner store worker"),
}
_HIDDEN_BY_ITS_FUNCTION = {"solvers.algorithms.stepwise"}


def keep_importable(*packages: str) -> None:
    """Let the old paths in `packages` name their modules again."""
    for old, new in MOVED.items():
        if old.partition(".")[0] in packages:
            module = importlib.import_module(f"{_PACKAGE}.{new}")
            sys.modules[f"{_PACKAGE}.{old}"] = module
            parent, _, name = f"{_PACKAGE}.{old}".rpartition(".")
            value = getattr(module, name) if old in _HIDDEN_BY_ITS_FUNCTION else module
            setattr(sys.modules[parent], name, value)


def formerly(old: str, now: str) -> Callable[[F], F]:
    """Let a function's argument, or a dataclass's field, keep its earlier name too."""

    def decorate(owner: Any) -> Any:
        function = vars(owner)["__init__"] if isinstance(owner, type) else owner

        @functools.wraps(function)
        def translated(*arguments: Any, **named: Any) -> Any:
            if old in named:
                named[now] = named.pop(old)
            return function(*arguments, **named)

        if not isinstance(owner, type):
            return translated
        cast(Any, owner).__init__ = translated
        setattr(owner, old, property(lambda self: getattr(self, now)))
        return owner

    return decorate
