"""Figures. They run no solver. A study draws its own with `Study.figures()`."""

from .theory import admissible_region, error_bound

__all__ = ["admissible_region", "error_bound"]
