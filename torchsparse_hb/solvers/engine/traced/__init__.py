"""Solvers under `torch.vmap`, `torch.func`, forward-mode autograd and `torch.compile`.

A solver reads its data to decide what to do next, which none of those can follow. So to them a
whole call is one operation, with its own rules for shapes, batches and derivatives.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from ....core.tensors import column_names
from ....core.tracing import is_making_a_graph, is_traced
from ...result import Result
from .call import Gradient, Recipe
from .compilation import RECIPES, through_operator
from .transforms import run_eagerly

__all__ = ["Gradient", "through_operator", "traceable"]

F = TypeVar("F", bound=Callable[..., Result])


def traceable(gradient: Gradient, compiles: bool = True) -> Callable[[F], F]:
    """For a function of A, y and more. Unless it `compiles`, it makes a break in the graph."""

    def wrap(function: F) -> F:
        name = function.__name__.lower()
        names = ("A", "y", *list(inspect.signature(function).parameters)[2:])
        aliases = dict(zip(inspect.signature(function).parameters, names, strict=False))
        recipe = RECIPES[name] = Recipe(name, function, gradient, names, aliases)

        @functools.wraps(function)
        def solver(*positional: Any, **keywords: Any) -> Result:
            if not is_traced() and positional and column_names(positional[0]) is None:
                return function(*positional, **keywords)
            if not is_making_a_graph():
                return run_eagerly(recipe, positional, keywords)
            if compiles:
                return through_operator(name, positional, keywords)
            return torch.compiler.disable(run_eagerly)(recipe, positional, keywords)

        return cast(F, solver)

    return wrap
