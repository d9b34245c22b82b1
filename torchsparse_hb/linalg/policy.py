"""Every choice among fast paths, in one place. The paths differ in speed and rounding only.

The constants were measured on a 2-core CPU. The accelerator path has none: it runs one large batch
and never reads a value back in the middle of an iteration.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch

_MIB = 2**20
_CPU_BUDGET = 1024 * _MIB
_CACHE = 24 * _MIB
_COMPLEMENT_FROM = 512  # columns
_MOST_PROBLEMS = 65_535  # batched CUDA kernels have limits on both
_MOST_BYTES = 4 * 2**30

_forced = contextvars.ContextVar("accelerator_path", default=False)


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """Take the GPU's path on any device, so that tests and benchmarks can run it on a CPU."""
    token = _forced.set(True)
    try:
        yield
    finally:
        _forced.reset(token)


def _is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu" or _forced.get()


def copies_rows(device: torch.device, height: int, width: int, n: int) -> bool:
    """Whether a block of an n-column table is read faster by way of whole rows."""
    return not _is_accelerator(device) and 6 * width >= n and height * width >= 2**18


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

    @classmethod
    def for_device(cls, device: torch.device, dtype: torch.dtype, budget: int | None) -> "Policy":
        if budget is None and device.type == "cuda":
            idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            budget = (torch.cuda.mem_get_info(device)[0] + idle) // 2
        return cls(_is_accelerator(device), budget or _CPU_BUDGET, dtype)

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

    def matrices_per_group(self, m: int, n: int, storage: Storage) -> int:
        size = (m * n + storage.elements(m, n)) * self.dtype.itemsize
        return max(1, min(self.budget // 2, _MOST_BYTES if self.accelerator else _CACHE) // size)

    def problems_per_chunk(self, m: int, n: int, width: int, fits: bool, state: int) -> int:
        """`width` columns in a least-squares fit if `fits`; `state` more numbers per problem."""
        size = (6 * n + 8 * m + 24 * width + 2 * state) * self.dtype.itemsize
        if self.accelerator:
            size += fits * self._fit_bytes(m, width, gathers_columns=True)
            return max(1, min(min(self.budget // 2, _MOST_BYTES) // size, _MOST_PROBLEMS))
        return max(1, min(self.budget // 4 // size, max(2 * _CACHE // size, 32)))

    def joins_chunk(self, smallest: int, width: int, count: int) -> bool:
        """Whether padding `count` problems up to `width` costs less than starting a new chunk."""
        spread, idle = (2.0, 2**24) if self.accelerator else (1.25, 2**17)
        return width <= spread * smallest or count * width * width <= idle

    def problems_per_tile(self, m: int, width: int, gathers_columns: bool) -> int:
        """Least squares runs in tiles that stay in the cache; a chunk is one tile on a GPU."""
        if self.accelerator:
            return _MOST_PROBLEMS
        room = min(2 * _CACHE, self.budget // 4)
        return max(1, room // self._fit_bytes(m, width, gathers_columns))

    def _fit_bytes(self, m: int, width: int, gathers_columns: bool) -> int:
        columns = 2 * m * width if gathers_columns or width > m else 0
        return (columns + 4 * min(width, m) ** 2 + 1) * self.dtype.itemsize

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
