"""Solvers under `torch.vmap`, `torch.func`, forward-mode autograd and `torch.compile`.

A solver reads its data to decide what to do next, which none of those can follow. So to them a
whole call is one operation, with its own rules for shapes, batches and derivatives.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from ...core.tracing import inside_forward_mode, inside_transform
from ..result import Result
from .call import Call, Gradient, Recipe
from .compilation import RECIPES, through_operator
from .transforms import through_function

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
            if torch.compiler.is_compiling():
                if compiles:
                    return through_operator(name, positional, keywords)
                return torch.compiler.disable(function)(*positional, **keywords)
            if inside_transform() or inside_forward_mode():
                call, tensors = Call.of(recipe, positional, keywords)
                return through_function(call, tensors)
            return function(*positional, **keywords)

        return cast(F, solver)

    return wrap
