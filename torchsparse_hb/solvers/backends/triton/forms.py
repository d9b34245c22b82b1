"""The few forms in which the Triton program is compiled, and a matrix as they read it."""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ....core.context import set_to
from ....linalg.matrices import Matrices, Scaling
from ....linalg.policy import Storage

# By family: the sizes to which k is padded, each with its warps. More warps hold a larger inverse.
SLOTS = {
    "hbhtp": {16: 4, 32: 4, 64: 4, 128: 8},
    "omp": {16: 4, 32: 4, 64: 4, 128: 8},
    "hbht": {128: 4},
}
_ALIGNED = 16  # the sides of a matrix are padded to multiples of this, for loads of four at a time


class Variant(NamedTuple):
    """What a benchmark or a test may insist on."""

    has_gram: bool | None = None
    warps: int | None = None


_insisted = contextvars.ContextVar("variant", default=Variant())  # noqa: B039 (a tuple)


@contextlib.contextmanager
def in_variant(has_gram: bool | None = None, warps: int | None = None) -> Iterator[None]:
    with set_to(_insisted, Variant(has_gram, warps)):
        yield


class Form(NamedTuple):
    family: str
    slots: int
    has_gram: bool
    warps: int

    @classmethod
    def for_call(cls, family: str, k: int, has_gram: bool) -> "Form":
        slots, insisted = min(size for size in SLOTS[family] if size >= k), _insisted.get()
        has_gram = has_gram if insisted.has_gram is None else insisted.has_gram
        return cls(family, slots, has_gram, insisted.warps or SLOTS[family][slots])


@dataclass
class Tables:
    """Padding scores 0, and comes after every real column, so it is never chosen."""

    atoms: Tensor  # (n, m), padded: the weighted columns
    weights: Tensor  # (n,)
    is_weighted: bool
    is_finite: bool
    gram: Tensor | None = None  # made for the first call that repays it

    @classmethod
    def of(cls, matrix: Tensor, scaling: Scaling) -> "Tables":
        (m, n), matrices = (
            matrix.shape,
            Matrices.prepare(matrix[None], scaling, Storage(False, False)),
        )
        is_weighted = matrices.weights is not None
        weights = matrix.new_ones(n) if matrices.weights is None else matrices.weights[0]
        atoms = matrix.new_zeros(padded(n), padded(m))
        torch.mul(matrix.T, weights[:, None], out=atoms[:n, :m])
        return cls(atoms, weights, is_weighted, bool(matrices.finite))

    def add_gram(self) -> None:
        if self.gram is None:
            self.gram = self.atoms @ self.atoms.T


def padded(side: int) -> int:
    return -(-side // _ALIGNED) * _ALIGNED
