"""The context of a call: settings that hold for a block in one thread, and the user's line."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

# The frames of `contextlib` appear between ours wherever we enter a context manager.
_INTERNAL_MODULES = (__name__.partition(".")[0] + ".", "contextlib")


@contextlib.contextmanager
def temporarily_set(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def user_stacklevel() -> int:
    """Return the `stacklevel` that makes the caller's warning point at the user's line."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INTERNAL_MODULES):
        frame = frame.f_back
        depth += 1
    return depth
