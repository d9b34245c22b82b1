"""The interface of a prior, which is the only part of the iteration that varies."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

Memory = tuple[Tensor, ...]  # A prior keeps this between iterations, with a row for each signal.


class Schedule(NamedTuple):
    """A prior's range of thresholds, relative to the signal's standard deviation."""

    iterations: int  # the default limit
    search_share: float  # the share of them that may search for the threshold
    highest: float
    lowest: float


class Context(NamedTuple):
    """What the iteration tells a prior at each call."""

    iteration: int
    threshold: Tensor  # (B, 1)
    scale: Tensor  # (B, 1): turns x into the caller's units
    max_elements: int  # the numbers that may be held at once
    holes: Tensor | None = None  # (B, n): marks the wide gaps between samples, if there are any


class Prior(ABC):
    sides: tuple[int, ...]  # the shape of one signal
    schedule: Schedule
    takes_complex = False  # If not, it gets a complex signal as its real and imaginary parts.
    starts_from_wavelets = False

    @abstractmethod
    def shrink(self, parts: Tensor, context: Context, memory: Memory) -> tuple[Tensor, Memory]:
        """Remove from (B, 1 or 2 parts, n) signals what looks like noise of the threshold size."""

    def non_periodic(self) -> "Prior":
        """Return this prior for signals whose opposite edges are unrelated."""
        return self


@dataclass
class PerFrame(Prior):
    """A prior for the last axes of a signal, applied to every frame or channel."""

    inner: Prior
    sides: tuple[int, ...]

    def __post_init__(self) -> None:
        self.schedule = self.inner.schedule
        self.takes_complex = self.inner.takes_complex
        self.starts_from_wavelets = self.inner.starts_from_wavelets

    def non_periodic(self) -> Prior:
        return PerFrame(self.inner.non_periodic(), self.sides)

    def shrink(self, parts: Tensor, context: Context, memory: Memory) -> tuple[Tensor, Memory]:
        frame_count = parts.shape[2] // math.prod(self.inner.sides)
        batch = len(parts), frame_count
        frames = parts.unflatten(2, (frame_count, -1)).transpose(1, 2).flatten(0, 1)
        context = context._replace(
            threshold=context.threshold.expand(batch).reshape(-1, 1),
            scale=context.scale.expand(batch).reshape(-1, 1),
            holes=None if context.holes is None else context.holes.reshape(len(frames), -1),
        )
        frames, memory = self.inner.shrink(frames, context, tuple(t.flatten(0, 1) for t in memory))
        parts = frames.unflatten(0, batch).transpose(1, 2).flatten(2)
        return parts, tuple(t.unflatten(0, batch) for t in memory)
