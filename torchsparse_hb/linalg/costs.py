"""The one cost model: what the parts of a fit take on a nominal device.

It chooses among routes, and weighs the trials of a study. Only its ratios matter, so its seconds
are no forecast until a device has been measured. Each method takes numbers or arrays of them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch


class Rates(NamedTuple):
    product: float  # operations a second in a large matrix product, in single precision
    rounded: float  # in one in half precision, on the matrix units
    factor: float  # in a batch of Cholesky factors
    double: float  # in either of them, in double precision
    memory: float  # bytes a second
    launch: float  # seconds to start an operation
    wait: float  # seconds to read a number back

    def with_products_at(self, rate: float) -> "Rates":
        """Those of a device that is as much faster or slower in all of its work."""
        work = (each * rate / self.product for each in self[:-2])
        return Rates._make((*work, self.launch, self.wait))


CARD = Rates(
    product=40e12, rounded=160e12, factor=6e12, double=1e12, memory=0.8e12, launch=13e-6, wait=20e-6
)
CPU = Rates(
    product=100e9, rounded=0, factor=15e9, double=50e9, memory=15e9, launch=13e-6, wait=1e-6
)

PLANNING = 2e-3  # the host's seconds to price the routes of one fit
PANELS = (128, 256, 384)  # the widths in which a large block may be factored
CPU_PANELS = (16, 32, 192)  # narrow ones, since a CPU factors its corners one at a time
_LARGEST_WHOLE, _PANELS_HELD = 2, 4  # in the widest of those
# Passes over memory: over a vector in a product, and over a block as it is gathered and factored.
_PER_VECTOR, _PER_BLOCK, _PER_PANEL = 6, 8, 8
_LAUNCHES_PER_PRODUCT, _LAUNCHES_PER_FACTOR, _LAUNCHES_PER_SOLVE = 3, 12, 3
_LAUNCHES_AROUND_PANELS, _LAUNCHES_PER_PANEL = 12, 7


class Load(NamedTuple):
    """Problems that are fitted together. Their supports are all wider than m, or none is."""

    count: Any
    matrices: Any
    widest: Any
    narrowest: Any


@dataclass(frozen=True)
class Costs:
    rates: Rates
    m: int
    n: int
    dtype: torch.dtype
    channels: int = 1
    has_gram: bool = True
    panels: tuple[int, ...] = PANELS
    whole: bool = True  # whether a block may also be factored in one piece

    @cached_property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps

    def products(self, flops: Any) -> Any:
        return flops * self._slowness(self.rates.product)

    def factors(self, flops: Any) -> Any:
        return flops * self._slowness(self.rates.factor)

    def passes(self, numbers: Any) -> Any:
        return numbers * (self.dtype.itemsize / self.rates.memory)

    def launches(self, count: Any, waits: Any = 0) -> Any:
        return count * self.rates.launch + waits * self.rates.wait

    def product(
        self, load: Load, rows: int, columns: int, vectors: int, is_rounded: bool = False
    ) -> Any:
        """Each problem's `vectors` times its matrix. Few problems only wait for it to be read."""
        size, vectors = rows * columns, load.count * vectors
        rate, share = (self.rates.rounded, 1 / 2) if is_rounded else (self.rates.product, 1)
        arithmetic = 2.0 * size * vectors * self._slowness(rate)
        work = np.maximum(arithmetic, self.passes(share * size * load.matrices))
        around = self.passes(share * _PER_VECTOR * self.n * vectors)
        return work + around + self.launches(_LAUNCHES_PER_PRODUCT)

    def block(self, count: Any, side: Any, solves: Any) -> Any:
        """Gathering and factoring `count` blocks in the best way, and solving with them."""
        return np.minimum.reduce(list(self._ways_to_factor(count, side, solves).values()))

    def block_elements(self, side: Any) -> Any:
        """At the peak: three copies of a whole block, or one and a few panels."""
        widest = max(self.panels, default=np.inf)
        in_panels = side * (side + _PANELS_HELD * max(self.panels, default=0))
        return np.where(side <= _LARGEST_WHOLE * widest, 3 * side * side, in_panels)

    def panel(self, count: int, side: int, solves: float) -> int | None:
        """The width of that way's panels; None for one piece."""
        if not self.panels or (self.whole and side <= min(self.panels)):
            return None
        ways = self._ways_to_factor(count, side, solves)
        return min(ways, key=ways.__getitem__)

    def columns(self, load: Load) -> Any:
        """Copying out each problem's columns, and multiplying them by their transpose."""
        numbers = load.count * self.m * load.widest
        side = np.minimum(load.widest, self.m)
        made = np.minimum(side, (side + max(self.panels, default=self.m)) / 2)  # panels skip half
        return self.passes(_PER_PANEL * numbers) + self.products(2.0 * numbers * made)

    def least_eigenvalue(self, load: Load) -> Any:
        """That of the squarest support, if its columns are random and of unit norm."""
        width = np.where(load.widest > self.m, load.narrowest, load.widest)
        return np.maximum(np.abs(1 - np.sqrt(width / self.m)), 1 / self.m) ** 2

    def _slowness(self, rate: float) -> float:
        is_double = self.dtype in (torch.float64, torch.complex128)
        return (4 if self.dtype.is_complex else 1) / (self.rates.double if is_double else rate)

    def _ways_to_factor(self, count: Any, side: Any, solves: Any) -> dict[int | None, Any]:
        entries = 1.0 * count * side * side
        shared = self.passes(entries * solves) + self.launches(
            _LAUNCHES_PER_FACTOR + _LAUNCHES_PER_SOLVE * solves
        )
        ways: dict[int | None, Any] = {}
        if self.whole:
            whole = shared + self.factors(entries * side / 3) + self.passes(entries * _PER_BLOCK)
            is_small = side <= _LARGEST_WHOLE * max(self.panels, default=np.inf)
            ways[None] = np.where(is_small, whole, np.inf)
        for width in self.panels:
            diagonal = 1.0 * count * side * width
            ways[width] = (
                shared
                + self.products(entries * (side / 3 + width))
                + self.factors(diagonal * width * 4 / 3)
                + self.passes((entries + 2 * diagonal) * _PER_PANEL / 2)
                + self.launches(
                    _LAUNCHES_AROUND_PANELS + np.ceil(side / width) * _LAUNCHES_PER_PANEL
                )
            )
        return ways
