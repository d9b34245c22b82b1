"""What an operator keeps between calls, and how it tells that the caller has changed it since.

Torch's version counter misses writes through `.data`, through NumPy and in inference mode. So each
call also takes a probe, A^H u for a fixed u, in which every column is compared at its own size.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..core.tensors import HOST, seeded_probes
from ..core.tracing import cached_constant


@dataclass
class Cache:
    state: list[Hashable] = field(default_factory=list)  # of the operator's tensors
    probes: list[Tensor] | None = None  # None until a caller is seen to hold the operator
    entries: dict[Hashable, Any] = field(default_factory=dict)

    def matches(self, probes: list[Tensor]) -> bool:
        if self.probes is None or list(map(_kind, probes)) != list(map(_kind, self.probes)):
            return False
        return all(map(torch.equal, probes, self.probes))


def _kind(tensor: Tensor) -> Hashable:
    return tensor.shape, tensor.dtype, tensor.device


@cached_constant
def probing_vector(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """No entry is near 0, where a change to its row would be lost."""
    normal = seeded_probes((length,), torch.empty(0, dtype=torch.float32, device=HOST), seed=5)
    return (normal + normal.sign()).to(dtype).to(device)
