"""The `info` subcommand: it prints the versions, devices and code paths in use."""

from typing import Any

import torch

from .. import native
from .._version import __version__
from ..core.devices import every_device, hardware, resolve_device
from ..linalg import policy
from ..solvers.backends import triton


def add_command(commands: Any) -> None:
    summary = "say which code path and devices are in use, and why"
    example = "example: torchsparse-hb info"
    parser = commands.add_parser("info", help=summary, description=summary, epilog=example)
    parser.set_defaults(run=_run)


def _run(arguments: dict[str, Any]) -> int:
    avoided = policy.avoided_methods()
    print(f"torchsparse_hb {__version__}, torch {torch.__version__}")
    print(f"CPU: {hardware(resolve_device('cpu'))}")
    print(f"CPU path: {native.describe()}")
    gpus = [f"{d} ({hardware(d)})" if d.type == "cuda" else str(d) for d in every_device()[1:]]
    print(f"GPUs: {', '.join(gpus) or 'none'}")
    print(f"Triton: {triton.describe(resolve_device('auto'))}")
    print(f"Least-squares methods avoided by {policy.SWITCH}: {', '.join(avoided) or 'none'}")
    return 0
