"""Every choice among fast paths, in one place. The paths differ in speed and rounding only.

The constants were measured on a 2-core CPU. Those of the accelerator path are estimates: it runs
one large batch, and waits for the device within an iteration only where the work dwarfs the wait.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..core.memory import free_memory

_MIB = 2**20
CPU_BUDGET = 1024 * _MIB
_CACHE = 24 * _MIB
_COMPLEMENT_FROM = 512  # columns
_MOST_PROBLEMS = 65_535  # batched CUDA kernels have limits on both
_MOST_ELEMENTS = 2**30
# Arithmetic that a GPU does in about the time that one read from it, or one more tile, costs.
_STALL_FLOPS = 2**31

_forced = contextvars.ContextVar("accelerator_path", default=False)


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """Take the GPU's path on any device, so that tests and benchmarks can run it on a CPU."""
    token = _forced.set(True)
    try:
        yield
    finally:
        _forced.reset(token)


def is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu" or _forced.get()


def copies_rows(device: torch.device, height: int, width: int, n: int) -> bool:
    """Whether a block of an n-column table is read faster by way of whole rows."""
    return not is_accelerator(device) and 6 * width >= n and height * width >= 2**18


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
    inverse: bool = False

    def elements(self, m: int, n: int) -> int:
        return self.atoms * m * n + self.gram * n * n + self.inverse * (m + 2 * n) * n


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
        return cls(is_accelerator(device), budget or CPU_BUDGET, dtype)

    @property
    def sums_rows(self) -> bool:
        """Whether `embedding_bag` beats a dense product: it has a tuned kernel only here."""
        return not self.accelerator and self.dtype == torch.float32

    def storage(self, m: int, n: int, products: float, block_entries: float) -> Storage:
        """Choose from the expected number of products with one matrix, and of Gram entries read."""
        room = self.budget // (2 * self.dtype.itemsize)
        # Forming small blocks runs far below the GEMM rate; large ones come close to it.
        saved = block_entries * (3 if n < 2048 else 1.3)
        gram = (saved >= n * n or products >= 4 * n) and (m + n) * n <= room
        inverse = (
            gram
            and self.sums_rows
            and n >= _COMPLEMENT_FROM
            and 3 * m >= n >= m
            and block_entries >= 20 * n * n
            and (2 * m + 3 * n) * n <= room
        )
        return Storage(gram or (products >= 16 and m * n <= room), gram, inverse)

    def matrix_bytes(self, m: int, n: int, storage: Storage) -> int:
        return (m * n + storage.elements(m, n)) * self.dtype.itemsize

    def matrices_per_group(self, m: int, n: int, storage: Storage) -> int:
        size = self.matrix_bytes(m, n, storage)
        if self.accelerator:
            return max(1, min(self.budget // 2 // size, _MOST_ELEMENTS // (n * max(m, n))))
        return max(1, min(self.budget // 2, _CACHE) // size)

    @property
    def _room(self) -> int:
        return max(self.budget - self.held, self.budget // 2)

    def problems_per_chunk(self, m: int, n: int, width: int, state: int) -> int:
        """For supports of `width` columns, and `state` more numbers per problem."""
        size = (6 * n + 8 * m + 24 * width + 2 * state) * self.dtype.itemsize
        if self.accelerator:
            most = min(_MOST_PROBLEMS, _MOST_ELEMENTS // max(n, m, state))
            return max(1, min(self._room // 3 // size, most))
        return max(1, min(self.budget // 4 // size, max(2 * _CACHE // size, 32)))

    def joins_chunk(self, smallest: int, width: int, count: int, pads_state: bool) -> bool:
        """Whether padding `count` problems up to `width` costs less than starting a new chunk."""
        if self.accelerator and not pads_state:  # fits are cut to size tile by tile
            return True
        spread, idle = (2.0, 2**24) if self.accelerator else (1.25, 2**17)
        return width <= spread * smallest or count * width * width <= idle

    def looks_at_fit(self, count: int, m: int, width: int) -> bool:
        """Whether to wait for the device in a fit: it may be singular, or it dwarfs the wait."""
        return 4 * width > 3 * m or count * fit_flops(m, width) > _STALL_FLOPS

    def tiles(
        self, sizes: np.ndarray, m: int, gathers_columns: bool, copies: int = 1
    ) -> list[slice]:
        """Cut supports of decreasing `sizes` into runs that are fitted together.

        A run fits in memory, or on a CPU in the cache, `copies` times over. It is all wider than m
        or all not, and little of its arithmetic is padding.
        """
        room = self._room * 3 // 5 if self.accelerator else min(2 * _CACHE, self.budget // 4)
        work, free = fit_flops(m, sizes), _STALL_FLOPS if self.accelerator else 2**24
        tiles, first = [], 0
        while first < len(sizes):
            width = int(sizes[first])
            elements = fit_elements(m, width, gathers_columns)
            most = room // (copies * elements * self.dtype.itemsize)
            run = slice(first, first + max(1, min(most, 2 * _MOST_ELEMENTS // elements)))
            padding = np.cumsum(work[first] - work[run])
            joins = (padding <= free + np.cumsum(work[run]) / 8) & ((sizes[run] > m) == (width > m))
            tiles.append(slice(first, first + int(joins.cumprod().sum())))
            first = tiles[-1].stop
        return tiles

    def repacks(self, count: int, places: int, m: int, n: int) -> bool:
        """Whether to stop multiplying for `places` problems when only `count` are left."""
        return 2 * count <= places and 2 * (places - count) * m * n > _STALL_FLOPS

    def gradient_from_gram(self, count: int, m: int, n: int, width: int) -> bool:
        """Summing `width` rows of the Gram matrix is memory-bound; A^H r is a GEMM."""
        if 4 * n * n <= _CACHE // 2:
            return self.sums_rows and 3 * width <= m
        return self.sums_rows and width <= m * min(1, max(1 / 12, 4 / count))

    def sorts_support(self, m: int, width: int, gathers_columns: bool) -> bool:
        """Gathering in increasing order lets the CPU prefetch, which pays for a sort."""
        return not self.accelerator and width * (m if gathers_columns else width) >= 2**14

    def uses_complement(self, m: int, n: int, width: int) -> bool:
        """Compare the operations of the two Cholesky routes; double precision counts twice."""
        direct = width**3 if width <= m else m**3 + 3 * m * m * width
        return 2 * (n - width) ** 3 + 60 * n * n < direct

    def cg_steps(self, count: int, m: int, width: int) -> int:
        """Steps to allow CG on Gram blocks before Cholesky takes over; 0 to skip CG.

        Batched Cholesky runs one small matrix at a time on one core, while CG uses all cores.
        On incoherent columns CG gains a factor sqrt(width / m) per step.
        """
        if not self.sums_rows or not 24 <= width < m or count * width * width < 2**18:
            return 0
        expected = 2 * math.log(4 * torch.finfo(self.dtype).eps) / math.log(width / m)
        return round(1.25 * expected) + 4 if expected <= min(0.8 * width, 60 + width / 40) else 0

    def blind_refinements(self, m: int, width: int) -> int:
        """How often to refine without looking at the result; nearly square fits need more."""
        return 2 if 4 * width > 3 * m else 1

    def top_k_group(self, count: int, n: int, k: int) -> int:
        """Size of the groups whose maxima screen the candidates for top-k; 1 for no screening."""
        if self.accelerator or count * n < 2**16:
            return 1
        sizes = [s for s in range(min(math.isqrt(2 * n // max(k, 1)), 64), 2, -1) if n % s == 0]
        # amax is vectorised in runs of 32 groups, and slow on what is left over.
        return next((size for size in sizes if n // size % 32 == 0), sizes[-1] if sizes else 1)

    @property
    def steps_between_checks(self) -> int:
        """How often an inner iteration asks whether it is done, which stalls an accelerator."""
        return 8 if self.accelerator else 1
