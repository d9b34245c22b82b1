"""Solvers under `torch.vmap`, `torch.func`, forward-mode autograd and `torch.compile`.

A solver reads its data to decide what to do next, which none of those can trace. So to them a
whole call is one operation, with its own rules for shapes, batches and derivatives.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from ....core.tensors import column_names
from ....core.tracing import is_compiling_or_tracing, is_traced
from ...result import Result
from ..keywords import suggesting_arguments
from .call import Gradient, SolverSpec
from .compilation import SOLVER_SPECS, run_as_custom_op
from .transforms import run_eagerly

__all__ = ["Gradient", "run_as_custom_op", "traceable"]

F = TypeVar("F", bound=Callable[..., Result])


def traceable(gradient: Gradient, compiles: bool = True) -> Callable[[F], F]:
    """Return a decorator that lets a solver, a function of (A, y, ...), run under those tools.

    If `compiles` is False, a call makes a break in the graph of `torch.compile`.
    """

    def decorate(function: F) -> F:
        function = suggesting_arguments(function)
        name = function.__name__.lower()
        spec = SolverSpec(function, gradient, tuple(inspect.signature(function).parameters))
        SOLVER_SPECS[name] = spec

        @functools.wraps(function)
        def solver(*args: Any, **kwargs: Any) -> Result:
            if not is_traced() and args and column_names(args[0]) is None:
                return function(*args, **kwargs)
            if not is_compiling_or_tracing():
                return run_eagerly(spec, args, kwargs)
            if compiles:
                return run_as_custom_op(name, args, kwargs)
            return torch.compiler.disable(run_eagerly)(spec, args, kwargs)

        return cast(F, solver)

    return decorate
