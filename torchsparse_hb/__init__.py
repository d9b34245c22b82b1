"""Batched sparse recovery in PyTorch: find a k-sparse x from y = A x + noise."""

from . import operators
from ._version import __version__
from .solvers.api import cosamp, hbht, hbhtp, htp, iht, omp, sp
from .solvers.result import NumericalWarning, Progress, Result, Status

__all__ = [
    "NumericalWarning",
    "Progress",
    "Result",
    "Status",
    "__version__",
    "cosamp",
    "hbht",
    "hbhtp",
    "htp",
    "iht",
    "omp",
    "operators",
    "sp",
]
