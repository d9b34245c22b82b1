"""The `torchsparse-hb` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from .._version import __version__
from . import check, info, solve, studies

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. Return 0, or 1 on a numerical failure, 2 on an error and 130 on Ctrl-C."""
    parser = argparse.ArgumentParser(
        prog="torchsparse-hb",
        description="Sparse recovery: solve y = Ax for sparse x, and study it.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    solve.add_command(commands)
    studies.add_commands(commands)
    info.add_command(commands)
    check.add_command(commands)
    arguments = vars(parser.parse_args(argv))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(arguments.pop("run")(arguments))
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted; a study resumes with the same command", file=sys.stderr)
        return 130


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning without its line of source, which means nothing to the user of a command."""
    print(f"warning: {message}", file=sys.stderr)
