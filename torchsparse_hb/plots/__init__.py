"""Figures, none of which runs a solver. A study draws its own with `Study.figures()`."""

from .dictionary import atoms
from .theory import admissible_region, error_bound

__all__ = ["admissible_region", "atoms", "error_bound"]
