"""Batched sparse recovery in PyTorch: find a k-sparse x from y = A x + noise."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import nn, operators, theory
from ._version import __version__
from .solvers.api import cgiht, cosamp, hbht, hbhtp, htp, iht, niht, omp, sp
from .solvers.recover import recover
from .solvers.result import NumericalWarning, Progress, Result, Status

if TYPE_CHECKING:
    from . import plots, studies

__all__ = [
    "NumericalWarning",
    "Progress",
    "Result",
    "Status",
    "__version__",
    "cgiht",
    "cosamp",
    "hbht",
    "hbhtp",
    "htp",
    "iht",
    "niht",
    "nn",
    "omp",
    "operators",
    "plots",
    "recover",
    "sp",
    "studies",
    "theory",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("plots", "studies"):  # on first use, since they load matplotlib and SciPy
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
