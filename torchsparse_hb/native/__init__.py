"""The compiled kernel, which runs whole solves on a CPU behind the same calls."""

from .loader import describe, kernel

__all__ = ["describe", "kernel"]
