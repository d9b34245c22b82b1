"""How the tensor path shares out memory, and when it waits for the device.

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
from ..core.memory import free_memory
from .costs import CARD, CPU, Rates

CPU_BUDGET = 2**30  # holds the Gram matrix at the paper's n = 4096, and fits any laptop
MOST_BUDGET = 2**60  # so that sums of bytes stay within 64 bits
LEAST_BUDGET = 2**20  # lack of memory halves a budget down to this, and is then an error
_CACHE = 48 * 2**20  # a CPU works fastest on about this much at a time
_MOST_PROBLEMS, _MOST_ELEMENTS = 65_535, 2**30  # batched CUDA kernels have limits on both
# The arithmetic that takes as long as one read from the device.
_STALL_ON_A_GPU, _STALL_ON_A_CPU = 2**31, 2**24
_MATRICES, _CHUNK, _TILE = 1 / 2, 1 / 3, 3 / 5  # the share of the budget that each may take
_VECTORS = (6, 8, 24)  # that a step holds at once: as long as x, as y, and as a support
_WIDEST_PADDING = 1.5  # a growing factor's k over the least in its chunk
_FLOPS_PER_FACTOR_ENTRY = 128  # over the whole run of a growing factor
_NEARLY_SQUARE = 3 / 4  # columns for each row, past which a fit's condition climbs steeply
_STEPS_PER_STALL = 8  # of an inner iteration, on an accelerator

SWITCH = "TORCHSPARSE_HB_AVOID"
AVOIDABLE = ("products", "shifted", "complement", "momentum", "panels", "cholesky", "double")

_forced = contextvars.ContextVar("accelerator_path", default=False)
_insisted: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("routes", default=())


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """Take the GPU's path on any device, so that tests and benchmarks can run it on a CPU."""
    with set_to(_forced, True):
        yield


@contextlib.contextmanager
def insisting_on(*routes: str) -> Iterator[None]:
    """Try these routes first whatever they cost, so that small problems can test them."""
    with set_to(_insisted, routes):
        yield


def avoided_routes() -> tuple[str, ...]:
    names = tuple(os.environ.get(SWITCH, "").lower().replace(",", " ").split())
    if unknown := [name for name in names if name not in AVOIDABLE]:
        raise ValueError(f"{SWITCH} names {unknown[0]!r}; choose from {', '.join(AVOIDABLE)}")
    return names


def is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu" or _forced.get()


def fit_flops(m: int, width: Any) -> Any:
    """The arithmetic of one least-squares fit, on a number or an array of columns."""
    return np.minimum(width, m) ** 3 / 3 + (width > m) * 2.0 * m * m * width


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
    insisted: tuple[str, ...] = ()

    @classmethod
    def for_device(cls, device: torch.device, dtype: torch.dtype, budget: int | None) -> "Policy":
        if budget is None and (free := free_memory(device)) is not None:
            budget = free // 2
        budget = min(budget or CPU_BUDGET, MOST_BUDGET)
        return cls(is_accelerator(device), budget, dtype, 0, avoided_routes(), _insisted.get())

    @property
    def rates(self) -> Rates:
        return CARD if self.accelerator else CPU

    @property
    def _stall(self) -> int:
        return _STALL_ON_A_GPU if self.accelerator else _STALL_ON_A_CPU

    def _room(self, share: float, in_cache: bool = True, taken: int = 0) -> int:
        room = int(share * max(self.budget - self.held, self.budget // 2)) - taken
        return self.within_cache(room) if in_cache else room

    def within_cache(self, size: int) -> int:
        return size if self.accelerator else min(size, _CACHE)

    def matrix_bytes(self, m: int, n: int, storage: Storage) -> int:
        return (m * n + storage.elements(m, n)) * self.dtype.itemsize

    def matrices_per_group(self, m: int, n: int, storage: Storage) -> int:
        most = self._room(_MATRICES) // self.matrix_bytes(m, n, storage)
        return max(1, min(most, _MOST_ELEMENTS // (n * max(m, n))))

    def problems_per_chunk(self, m: int, n: int, width: int, state: int, enough: int) -> int:
        """For supports of `width` columns, and `state` more numbers per problem.

        A CPU's chunk may outgrow the cache to hold `enough` problems, which share each call's cost.
        """
        size = (int(np.dot(_VECTORS, (n, m, width))) + 2 * state) * self.dtype.itemsize
        most = min(_MOST_PROBLEMS, _MOST_ELEMENTS // max(n, m, state))
        enough = min(int(_CHUNK * self.budget) // size, enough)
        return max(1, min(max(self._room(_CHUNK) // size, enough), most))

    def joins_chunk(self, smallest: int, width: int, count: int) -> bool:
        """Whether padding `count` factors up to `width` costs less than starting a new chunk."""
        is_cheap = _FLOPS_PER_FACTOR_ENTRY * count * width * width <= self._stall
        return is_cheap or width <= _WIDEST_PADDING * smallest

    def asks_to_save(self, flops: float) -> bool:
        """Whether so much arithmetic dwarfs a read from the device."""
        return flops > self._stall

    def looks_at_fit(self, count: int, m: int, width: int) -> bool:
        """Whether to wait for the device in a fit: it may be singular, or it dwarfs the wait."""
        is_large = self.asks_to_save(count * fit_flops(m, width))
        return is_large or refinements(m, width) > 1 or bool(self.insisted)

    def numbers_per_tile(self, in_cache: bool = True, shared: int = 0) -> int:
        """Beside the numbers that are `shared` by all tiles."""
        return self._room(_TILE, in_cache, shared * self.dtype.itemsize) // self.dtype.itemsize

    def problems_per_tile(self, elements: Any, in_cache: bool = True, shared: int = 0) -> Any:
        numbers = min(self.numbers_per_tile(in_cache, shared), 2 * _MOST_ELEMENTS)
        return np.maximum(numbers // elements, 1)

    def repacks(self, count: int, places: int, m: int, n: int) -> bool:
        """Whether to stop multiplying for `places` problems when only `count` are left."""
        return 2 * count <= places and self.asks_to_save(2 * (places - count) * m * n)

    @property
    def steps_between_checks(self) -> int:
        """How often an inner iteration asks whether it is done, which stalls an accelerator."""
        return _STEPS_PER_STALL if self.accelerator else 1
