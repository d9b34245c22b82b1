"""How much of each matrix to prepare for the kernel, and the memory that holds it."""

from dataclasses import dataclass, field

import numpy as np

from .call import GRAM, PACKED, RAW

_CACHE = 16 * 2**20


@dataclass(frozen=True)
class Workload:
    """What the problems on one matrix are expected to ask of it, summed over their iterations."""

    problems: float
    iterations: float
    rows: float  # the nonzeros of the iterates
    block_entries: float

    def level(self, m: int, n: int, itemsize: int, room: int) -> int:
        if self.problems < 4 or 2 * m * n * itemsize > room:
            return RAW
        # In flops at the rate of a large product. A row of the Gram matrix is read far slower.
        per_row = n * (8 if n * n * itemsize <= _CACHE else 16)
        saved = (
            max(2 * m * n * self.iterations - per_row * self.rows, 0) + 2 * m * self.block_entries
        )
        fits = (2 * m + n + 32) * (n + 16) * itemsize <= room
        return GRAM if fits and saved > n * n * (m + 60) else PACKED


@dataclass(frozen=True)
class Prepared:
    """The kernel's own forms of a group of matrices. Threads may share it once it is filled in."""

    memory: np.ndarray
    stride: int
    inverses: dict[int, np.ndarray | None] = field(default_factory=dict)  # none is ever replaced

    @classmethod
    def empty(cls, count: int, stride: int) -> "Prepared":
        memory = np.empty(count * stride + 64, dtype=np.uint8)  # NumPy asks for huge pages
        return cls(memory[-memory.ctypes.data % 64 :], stride)

    def weights(self, matrix: int, n: int) -> np.ndarray | None:
        """Of a matrix in single precision; None if the kernel declined it."""
        numbers = self.memory[matrix * self.stride :][: 64 + 4 * n].view(np.float32)
        return numbers[16:] if numbers[0] else None
