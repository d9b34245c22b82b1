"""The compiled kernel, which the solvers use on a CPU in place of tensor operations."""

from .loader import describe, kernel

__all__ = ["describe", "kernel"]
