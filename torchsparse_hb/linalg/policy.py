"""How the tensor path shares out memory, and when it waits for the device.

It runs one large batch. On an accelerator it reads values back within an iteration only where the
work dwarfs the wait. No choice here changes an answer by more than rounding.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..core.context import set_to
from ..core.memory import free_memory

CPU_BUDGET = 2**30  # holds the Gram matrix at the paper's n = 4096, and fits any laptop
MOST_BUDGET = 2**60  # so that sums of bytes stay within 64 bits
LEAST_BUDGET = 2**20  # lack of memory halves a budget down to this, and is then an error
_CACHE = 48 * 2**20  # a CPU works fastest on about this much at a time
_MOST_PROBLEMS, _MOST_ELEMENTS = 65_535, 2**30  # batched CUDA kernels have limits on both
# The arithmetic that takes as long as one read from the device, or as one more tile.
_STALL_ON_A_GPU, _STALL_ON_A_CPU = 2**31, 2**24
_MATRICES, _CHUNK, _TILE = 1 / 2, 1 / 3, 3 / 5  # the share of the budget that each may take
_VECTORS = (6, 8, 24)  # that a step holds at once: as long as x, as y, and as a support
_MOST_PADDING = 1 / 8  # of a tile's arithmetic
_WIDEST_PADDING = 1.5  # a growing factor's k over the least in its chunk
_FLOPS_PER_FACTOR_ENTRY = 128  # over the whole run of a growing factor
_NEARLY_SQUARE = 3 / 4  # columns for each row, past which a fit's condition climbs steeply
_STEPS_PER_STALL = 8  # of an inner iteration, on an accelerator

_forced = contextvars.ContextVar("accelerator_path", default=False)


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """Take the GPU's path on any device, so that tests and benchmarks can run it on a CPU."""
    with set_to(_forced, True):
        yield


def is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu" or _forced.get()


def fit_flops(m: int, width: Any) -> Any:
    """The arithmetic of one least-squares fit, on a number or an array of columns."""
    return np.minimum(width, m) ** 3 / 3 + (width > m) * 2.0 * m * m * width


def fit_elements(m: int, width: int, gathers_columns: bool) -> int:
    """The numbers that one fit holds at its peak: a block with its index or factor, and columns."""
    return (2 * m * width if gathers_columns or width > m else 0) + 3 * min(width, m) ** 2 + 1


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

    @classmethod
    def for_device(cls, device: torch.device, dtype: torch.dtype, budget: int | None) -> "Policy":
        if budget is None and (free := free_memory(device)) is not None:
            budget = free // 2
        return cls(is_accelerator(device), min(budget or CPU_BUDGET, MOST_BUDGET), dtype)

    @property
    def _stall(self) -> int:
        return _STALL_ON_A_GPU if self.accelerator else _STALL_ON_A_CPU

    def _room(self, share: float) -> int:
        room = int(share * max(self.budget - self.held, self.budget // 2))
        return room if self.accelerator else min(room, _CACHE)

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

    def looks_at_fit(self, count: int, m: int, width: int) -> bool:
        """Whether to wait for the device in a fit: it may be singular, or it dwarfs the wait."""
        return self.refinements(m, width) > 1 or count * fit_flops(m, width) > self._stall

    def tiles(
        self, sizes: np.ndarray, m: int, gathers_columns: bool, copies: int = 1
    ) -> list[slice]:
        """Cut supports of decreasing `sizes` into runs that are fitted together.

        A run fits in memory `copies` times over. It is all wider than m or all not, and little of
        its arithmetic is padding.
        """
        work, tiles, first = fit_flops(m, sizes), [], 0
        while first < len(sizes):
            width = int(sizes[first])
            elements = fit_elements(m, width, gathers_columns)
            most = self._room(_TILE) // (copies * elements * self.dtype.itemsize)
            run = slice(first, first + max(1, min(most, 2 * _MOST_ELEMENTS // elements)))
            joins = np.cumsum(work[first] - work[run]) <= self._stall + _MOST_PADDING * np.cumsum(
                work[run]
            )
            joins &= (sizes[run] > m) == (width > m)
            tiles.append(slice(first, first + int(joins.cumprod().sum())))
            first = tiles[-1].stop
        return tiles

    def repacks(self, count: int, places: int, m: int, n: int) -> bool:
        """Whether to stop multiplying for `places` problems when only `count` are left."""
        return 2 * count <= places and 2 * (places - count) * m * n > self._stall

    def refinements(self, m: int, width: int) -> int:
        """How often to refine a fit; nearly square ones need more."""
        return 2 if width > _NEARLY_SQUARE * m else 1

    @property
    def steps_between_checks(self) -> int:
        """How often an inner iteration asks whether it is done, which stalls an accelerator."""
        return _STEPS_PER_STALL if self.accelerator else 1
