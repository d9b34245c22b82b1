"""The error for a mistyped keyword, which suggests the one that was meant."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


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
            raise unknown_argument(min(unknown), {f"{title} takes": own})
        try:
            return function(*args, **keywords)
        except TypeError as error:
            # Only the function that receives the options can tell which of them is unknown.
            name, listings = getattr(error, "_unknown_argument", (None, {}))
            if name not in keywords:
                raise
        raise unknown_argument(name, listings | {f"{title} also takes": own})

    return cast(F, wrapper)


def unknown_argument(name: Any, listings: dict[str, list[str]]) -> TypeError:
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
