"""The few forms in which the Triton program is compiled, and a matrix as they read it."""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ....core.context import temporarily_set
from ....linalg.matrices import Matrices, Scaling
from ....linalg.policy import Storage

# By family, the sizes to which k is padded. An inverse of 128 columns overflows the registers.
SLOTS = {"hbhtp": (16, 32, 64), "omp": (16, 32, 64), "hbht": (128,)}
WARPS = (4, 8)
_ALIGNED = 16  # the sides of a matrix are padded to multiples of this, for loads of four at a time


class Variant(NamedTuple):
    """Choices of form that a benchmark or a test can force."""

    has_gram: bool | None = None
    warps: int = WARPS[0]


_forced = contextvars.ContextVar("variant", default=Variant())  # noqa: B039 (a tuple)


@contextlib.contextmanager
def in_variant(has_gram: bool | None = None, warps: int = WARPS[0]) -> Iterator[None]:
    with temporarily_set(_forced, Variant(has_gram, warps)):
        yield


class Form(NamedTuple):
    """The constants that one compiled program has."""

    family: str
    slots: int  # k is padded to this
    has_gram: bool
    warps: int

    @classmethod
    def for_call(cls, family: str, k: int, has_gram: bool) -> "Form":
        slots, forced = min(size for size in SLOTS[family] if size >= k), _forced.get()
        has_gram = has_gram if forced.has_gram is None else forced.has_gram
        return cls(family, slots, has_gram, forced.warps)

    @property
    def options(self) -> dict[str, int]:
        """The options of the compiler."""
        # Without a stated limit the assembler spills. With a low one, more programs run at once.
        is_large = self.family != "hbht" and self.slots > 32
        registers = {} if torch.version.hip else {"maxnreg": 255 if is_large else 128}
        # With fused multiply-adds, threads can round one value differently. They could then
        # disagree on the condition of a `while` loop whose body has barriers, which would hang.
        return {"num_warps": self.warps, "enable_fp_fusion": False, **registers}


@dataclass
class Tables:
    """A matrix as the Triton program reads it.

    A padding column scores 0 and comes after every real column, so it is never chosen.
    """

    atoms: Tensor  # (n, m), padded: the weighted columns
    weights: Tensor  # (n,)
    is_weighted: bool
    is_finite: bool
    gram: Tensor | None = None  # made by the first call for which it is worth its cost

    @classmethod
    def of(cls, matrix: Tensor, scaling: Scaling) -> "Tables":
        m, n = matrix.shape
        matrices = Matrices.prepare(matrix[None], scaling, Storage(False, False))
        is_weighted = matrices.weights is not None
        weights = matrix.new_ones(n) if matrices.weights is None else matrices.weights[0]
        atoms = matrix.new_zeros(padded(n), padded(m))
        torch.mul(matrix.T, weights[:, None], out=atoms[:n, :m])
        return cls(atoms, weights, is_weighted, bool(matrices.finite))

    def add_gram(self) -> Tensor:
        if self.gram is None:
            self.gram = self.atoms @ self.atoms.T
        return self.gram


def padded(side: int) -> int:
    return -(-side // _ALIGNED) * _ALIGNED
