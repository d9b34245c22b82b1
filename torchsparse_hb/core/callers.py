"""Finding the line of a user that led here."""

import sys


def depth_in_package() -> int:
    """The `stacklevel` that makes the caller's warning point at the user's line."""
    ours, depth = (__name__.partition(".")[0] + ".", "contextlib"), 1
    while sys._getframe(depth).f_globals.get("__name__", "").startswith(ours):
        if sys._getframe(depth).f_back is None:
            break
        depth += 1
    return depth
