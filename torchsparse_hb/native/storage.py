"""The memory that holds the kernel's prepared matrices; src/matrix/preparation.h lays it out."""

from dataclasses import dataclass, field

import numpy as np

_LINE = 64  # bytes in a cache line


@dataclass(frozen=True)
class Prepared:
    """The kernel's own forms of a group of matrices. Threads may share it once it is filled in."""

    memory: np.ndarray
    stride: int
    tableaux: dict[int, np.ndarray | None] = field(default_factory=dict)  # none is ever replaced

    @classmethod
    def empty(cls, count: int, stride: int) -> "Prepared":
        memory = np.empty(count * stride + _LINE, dtype=np.uint8)  # NumPy asks for huge pages
        return cls(memory[-memory.ctypes.data % _LINE :], stride)

    def weights(self, matrix: int, n: int) -> np.ndarray | None:
        """Of a matrix in single precision; None if the kernel declined it."""
        numbers = self.memory[matrix * self.stride :][: self.stride].view(np.float32)
        first = _LINE // numbers.itemsize  # after a line whose first number says so
        return numbers[first : first + n] if numbers[0] else None
