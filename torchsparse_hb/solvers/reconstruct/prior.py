"""The one variable part of the loop: what makes a signal plausible."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

Memory = tuple[Tensor, ...]  # what a prior keeps between iterations; a row for each signal


class Schedule(NamedTuple):
    iterations: int  # at most, by default
    searching: float  # the share of them that may look for the threshold
    highest: float  # thresholds, over the signal's standard deviation
    lowest: float


class Round(NamedTuple):
    iteration: int
    threshold: Tensor  # (B, 1)
    unit: Tensor  # (B, 1): turns x into the caller's units
    room: int  # the numbers that may be held at once


class Prior(ABC):
    sides: tuple[int, ...]
    schedule: Schedule
    takes_complex = False  # or else it gets the real and the imaginary part
    needs_a_start = False  # whether it begins from what wavelets find

    @abstractmethod
    def shrink(self, parts: Tensor, round: Round, memory: Memory) -> tuple[Tensor, Memory]:
        """Remove from (B, parts, n) signals what looks like errors of the threshold's size."""

    def with_edges(self) -> "Prior":
        """The same, for signals whose opposite edges have nothing to do with each other."""
        return self


@dataclass
class EachFrame(Prior):
    """A prior for the last axes of a signal, applied to every frame or channel."""

    inner: Prior
    sides: tuple[int, ...]

    def __post_init__(self) -> None:
        self.schedule, self.takes_complex = self.inner.schedule, self.inner.takes_complex
        self.needs_a_start = self.inner.needs_a_start

    def with_edges(self) -> Prior:
        return EachFrame(self.inner.with_edges(), self.sides)

    def shrink(self, parts: Tensor, round: Round, memory: Memory) -> tuple[Tensor, Memory]:
        shape = len(parts), parts.shape[2] // math.prod(self.inner.sides)
        frames = parts.unflatten(2, (shape[1], -1)).transpose(1, 2).flatten(0, 1)
        threshold, unit = (t.expand(shape).reshape(-1, 1) for t in (round.threshold, round.unit))
        each = round._replace(threshold=threshold, unit=unit)
        frames, memory = self.inner.shrink(frames, each, tuple(t.flatten(0, 1) for t in memory))
        parts = frames.unflatten(0, shape).transpose(1, 2).flatten(2)
        return parts, tuple(t.unflatten(0, shape) for t in memory)
