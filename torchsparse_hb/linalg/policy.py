"""The tensor path's limits on chunks and sub-batches, and when it waits for the device.

It runs one large batch. On an accelerator it reads values back within an iteration only where the
work dwarfs the wait. No choice here changes an answer by more than rounding.
"""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..core.context import set_to
from ..core.memory import MOST_BUDGET

_CACHE = 48 * 2**20  # a CPU works fastest on about this much at a time
_MOST_PROBLEMS, _MOST_ELEMENTS = 65_535, 2**30  # batched CUDA kernels have limits on both
# The arithmetic that takes as long as one read from the device.
_STALL_ON_A_GPU, _STALL_ON_A_CPU = 2**31, 2**24
# The arithmetic that takes as long as the hundred operations that start another sub-batch.
_SPLIT_ON_A_GPU, _SPLIT_ON_A_CPU = 2**35, 2**22
_SUB_BATCH = 3 / 5  # its share of the budget
_PER_X, _PER_Y, _PER_SUPPORT = 6, 8, 24  # the vectors of each length that a step holds at once
_WIDEST_PADDING = 1.5  # a growing factor's k over the least in its chunk
_FLOPS_PER_FACTOR_ENTRY = 128  # over the whole run of a growing factor
_NEARLY_SQUARE = 3 / 4  # columns for each row, past which a fit's condition climbs steeply
_STEPS_PER_STALL = 8  # of an inner iteration, on an accelerator

SWITCH = "TORCHSPARSE_HB_AVOID"
AVOIDABLE = ("products", "rounded", "shifted", "complement", "panels", "cholesky", "double")

_forced = contextvars.ContextVar("accelerator_path", default=False)
_preferred = contextvars.ContextVar("preferred_method", default="")


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """Take the GPU's path on any device, so that tests and benchmarks can run it on a CPU."""
    with set_to(_forced, True):
        yield


@contextlib.contextmanager
def preferring(method: str) -> Iterator[None]:
    """Try this least-squares method first at any size, so that small problems can test it."""
    with set_to(_preferred, method):
        yield


def avoided_methods() -> tuple[str, ...]:
    names = tuple(os.environ.get(SWITCH, "").lower().replace(",", " ").split())
    if unknown := [name for name in names if name not in AVOIDABLE]:
        raise ValueError(f"{SWITCH} names {unknown[0]!r}; choose from {', '.join(AVOIDABLE)}")
    return names


def is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu" or _forced.get()


def fit_flops(m: int, width: Any) -> Any:
    """The arithmetic of one least-squares fit, on a number or an array of columns."""
    side = width - (width > m) * (width - m)
    return side**3 / 3 + (width > m) * 2.0 * m * m * width


def fit_elements(m: int, width: Any, gathers_columns: bool) -> Any:
    """The numbers that one fit holds at its peak: a block with its index or factor, and columns."""
    return 2 * m * width * (gathers_columns | (width > m)) + 3 * np.minimum(width, m) ** 2 + 1


def refinements(m: int, width: Any) -> Any:
    """How often to refine a fit; nearly square ones need more."""
    return 1 + (width > _NEARLY_SQUARE * m)


@dataclass(frozen=True)
class Storage:
    """Which derived forms of a matrix are worth making."""

    atoms: bool
    gram: bool

    def elements(self, m: int, n: int) -> int:
        return self.atoms * m * n + self.gram * n * n


@dataclass(frozen=True)
class Policy:
    accelerator: bool
    budget: int
    dtype: torch.dtype
    held: int = 0  # the part of the budget that prepared matrices take
    avoided: tuple[str, ...] = ()
    preferred: str = ""

    @classmethod
    def for_device(cls, device: torch.device, dtype: torch.dtype, budget: int) -> "Policy":
        return cls(is_accelerator(device), budget, dtype, 0, avoided_methods(), _preferred.get())

    @property
    def _stall(self) -> int:
        return _STALL_ON_A_GPU if self.accelerator else _STALL_ON_A_CPU

    @property
    def flops_of_a_split(self) -> int:
        """Less arithmetic than this is not worth saving by treating some problems apart."""
        return _SPLIT_ON_A_GPU if self.accelerator else _SPLIT_ON_A_CPU

    def within_cache(self, size: int) -> int:
        return size if self.accelerator else min(size, _CACHE)

    def matrix_bytes(self, m: int, n: int, storage: Storage) -> int:
        return (m * n + storage.elements(m, n)) * self.dtype.itemsize

    def most_matrices(self, m: int, n: int, storage: Storage) -> int:
        """In a group, whatever the budget."""
        cached = self.within_cache(MOST_BUDGET) // self.matrix_bytes(m, n, storage)
        return min(cached, _MOST_ELEMENTS // (n * max(m, n)))

    def chunk_limits(self, m: int, n: int, width: int, state: int, enough: int) -> tuple[int, int]:
        """The bytes of a problem with `state` more numbers, and the most problems in a chunk.

        A CPU's chunk may outgrow the cache to hold `enough` problems, which share each call's cost.
        """
        size = (_PER_X * n + _PER_Y * m + _PER_SUPPORT * width + 2 * state) * self.dtype.itemsize
        cached = max(self.within_cache(MOST_BUDGET) // size, enough)
        return size, min(cached, _MOST_PROBLEMS, _MOST_ELEMENTS // max(n, m, state))

    def drops_finished(self, finished: int, count: int, flops: float) -> bool:
        """Whether to compact a chunk, whose `finished` problems add `flops` to each iteration."""
        if flops > self.flops_of_a_split:
            return True
        # On a GPU, an iteration with so little work takes only the time to launch it.
        return 2 * finished >= count and (not self.accelerator or self.asks_to_save(flops))

    def joins_chunk(self, smallest: int, width: int, count: int) -> bool:
        """Whether padding `count` factors up to `width` costs less than starting a new chunk."""
        is_cheap = _FLOPS_PER_FACTOR_ENTRY * count * width * width <= self._stall
        return is_cheap or width <= _WIDEST_PADDING * smallest

    def asks_to_save(self, flops: float) -> bool:
        """Whether so much arithmetic dwarfs a read from the device."""
        return flops > self._stall

    def checks_fit_at_once(self, count: int, m: int, width: int) -> bool:
        """Whether to wait for the device in a fit: it may be singular, or it dwarfs the wait."""
        is_large = self.asks_to_save(count * fit_flops(m, width))
        return is_large or refinements(m, width) > 1 or bool(self.preferred)

    def numbers_per_sub_batch(self, in_cache: bool = True, shared: int = 0) -> int:
        """Beside the numbers that are `shared` by all sub-batches."""
        size = self.dtype.itemsize
        room = int(_SUB_BATCH * max(self.budget - self.held, self.budget // 2)) - shared * size
        return (self.within_cache(room) if in_cache else room) // size

    def problems_per_sub_batch(self, elements: int, in_cache: bool = True, shared: int = 0) -> int:
        numbers = min(self.numbers_per_sub_batch(in_cache, shared), 2 * _MOST_ELEMENTS)
        return max(int(numbers // elements), 1)

    def repacks(self, count: int, places: int, m: int, n: int) -> bool:
        """Whether to stop multiplying for `places` problems when only `count` are left."""
        return 2 * count <= places and self.asks_to_save(2 * (places - count) * m * n)

    @property
    def steps_between_checks(self) -> int:
        """How often an inner iteration asks whether it is done, which stalls an accelerator."""
        return _STEPS_PER_STALL if self.accelerator else 1
