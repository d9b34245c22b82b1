"""Pointing a warning at the user's own line of code."""

import sys

# The frames of `contextlib` appear between ours wherever we enter a context manager.
_INTERNAL_MODULES = (__name__.partition(".")[0] + ".", "contextlib")


def depth_in_package() -> int:
    """Return the `stacklevel` that makes the caller's warning point at the user's line."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INTERNAL_MODULES):
        frame = frame.f_back
        depth += 1
    return depth
