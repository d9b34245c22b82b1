"""What an operator keeps between calls, and how it tells that the caller has changed it since.

Torch's version counter misses writes through `.data`, through NumPy and in inference mode. So each
call also takes a probe, A^H u for a fixed u, in which every column is compared at its own size.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..core.tensors import HOST, seeded_probes
from ..core.tracing import cached_constant, state_of


@dataclass
class Cache:
    state: list[Hashable] = field(default_factory=list)  # of the operator's tensors
    probes: list[Tensor] | None = None  # None until a caller is seen to hold the operator
    entries: dict[Hashable, Any] = field(default_factory=dict)

    def matches(self, probes: list[Tensor]) -> bool:
        if self.probes is None or list(map(_kind, probes)) != list(map(_kind, self.probes)):
            return False
        return all(map(torch.equal, probes, self.probes))


@dataclass
class History:
    """How long a matrix stays as it is. It decides what is worth making, and never an answer."""

    is_promised: bool = True  # whether its holder has said that it will serve many calls
    state: Hashable = None
    first_row: Tensor | None = None  # which shows most changes that the state does not
    calls: int = 0  # since it last changed
    last_life: int | None = None  # the calls between its last two changes
    is_kept: bool = False
    has_advised: bool = False

    def foreseen_calls(self, matrix: Tensor) -> float:
        """From this one on, which it counts."""
        state = state_of(matrix)
        if self.calls and state != self.state:
            self.note_change()
        if not self.is_kept:  # or else the cache's own probe will tell, and a read is spared
            row, earlier = matrix[..., 0, :].detach().clone(), self.first_row
            if earlier is not None and not torch.equal(row, earlier):
                self.note_change()
            self.first_row = row
        self.state, self.calls = state, self.calls + 1
        if self.last_life is None:
            return math.inf if self.calls > 1 or self.is_promised else 1
        overdue = self.calls - self.last_life  # once it is, the matrix has probably been frozen
        return 1 - overdue if overdue <= 0 else overdue**2

    def note_change(self) -> None:
        self.last_life, self.calls, self.is_kept, self.first_row = self.calls, 0, False, None


def _kind(tensor: Tensor) -> Hashable:
    return tensor.shape, tensor.dtype, tensor.device


@cached_constant
def probing_vector(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """No entry is near 0, where a change to its row would be lost."""
    normal = seeded_probes((length,), torch.empty(0, dtype=torch.float32, device=HOST), seed=5)
    return (normal + normal.sign()).to(dtype).to(device)
