"""The solvers, and all that a new one needs; docs/architecture.md has an example."""

import importlib

from ..core.moved import keep_importable
from ..linalg.least_squares import project
from ..linalg.system import Iterate, System
from .algorithm import Algorithm, Start
from .api import run, solver

__all__ = ["Algorithm", "Iterate", "Start", "System", "project", "run", "solver"]

_MOVED = [f"algorithms.{name}" for name in ("heavy_ball", "line_search", "merging", "omp")]
_MOVED += ["recover.prior", "recover.vamp"]
keep_importable(__name__, *(importlib.import_module(f".{name}", __name__) for name in _MOVED))
