"""Stored matrices, prepared for a solve.

Vectors are rows throughout: A x is `x @ atoms`, and A^H A x is `x @ gram`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.products import matmul, times_adjoint
from ..core.tensors import binary_scale
from ..operators.norms import matrix_column_norms
from .policy import Storage, is_accelerator
from .repeats import Repeats, repeated_in_matrices
from .sparse import take

_HIGHEST_POWER = 8  # a line search takes fourth powers of a column's size, and y needs as much room


class Scaling(NamedTuple):
    """Whether columns get unit norm, and which multiples of an earlier one are then left out."""

    normalize: bool
    repeats: Repeats = Repeats()
    balances: bool = False  # whether a matrix of extreme size is scaled as a whole instead


@dataclass
class Matrices:
    """A stack of T matrices. The solver sees `raw` with each column times its weight."""

    raw: Tensor  # (T, m, n)
    weights: Tensor | None  # (T, n)
    finite: Tensor  # (T,)
    norms: Tensor  # (T, n): those of the raw columns
    atoms: Tensor | None = None  # (T, n, m): the weighted columns, each contiguous
    gram: Tensor | None = None  # (T, n, n)
    spectrum: tuple[Tensor, ...] = ()  # filled in by `whitening` on first use
    fine_spectrum: tuple[Tensor, ...] = ()  # likewise
    ranks: Tensor | None = None  # likewise

    @classmethod
    def prepare(cls, raw: Tensor, scaling: Scaling, storage: Storage) -> "Matrices":
        norms = matrix_column_norms(raw)
        matrices = cls(raw, None, (norms < torch.inf).all(1), norms)
        if scaling.normalize:
            weights = normalizing_weights(norms)
            repeated = repeated_in_matrices(raw, weights, scaling.repeats)
            matrices.weights = weights.masked_fill(repeated, 0)
        elif scaling.balances:
            matrices.weights = balancing_weights(norms)
        if storage.atoms:
            matrices.atoms = matrices.weighted().mT.contiguous()
            if storage.gram:
                atoms = matrices.atoms
                matrices.gram = (
                    matmul(atoms, atoms.mH) if is_accelerator(raw.device) else times_adjoint(atoms)
                )
        return matrices

    def weighted(self) -> Tensor:
        return self.raw if self.weights is None else self.raw * self.weights[:, None, :]

    def squared_norms(self) -> Tensor:
        """(T, n): those of the weighted columns."""
        return (self.norms if self.weights is None else self.norms * self.weights).square()

    def subset(self, chosen: Tensor | slice) -> "Matrices":
        """A slice copies nothing."""
        stacks = (self.raw, self.weights, self.finite, self.norms, self.atoms, self.gram)
        return Matrices(*take((*stacks, self.spectrum, self.fine_spectrum), chosen))


def balancing_weights(sizes: Tensor) -> Tensor | None:
    """One power of two for each matrix, from the (T, n) `sizes` of columns; None if all are 1.

    It rounds nothing, and keeps in range the powers that steps take.
    """
    scale, safe = binary_scale(sizes), torch.finfo(sizes.dtype).tiny ** (1 / _HIGHEST_POWER)
    extreme = (scale < safe) | (scale > 1 / safe)
    return (
        torch.where(extreme, 1 / scale, 1).expand_as(sizes).contiguous() if extreme.any() else None
    )


def normalizing_weights(norms: Tensor) -> Tensor:
    """1 / norm, and 0 for a zero column, which no solver should pick."""
    usable = norms > torch.finfo(norms.dtype).tiny
    return norms.masked_fill(~usable, torch.inf).reciprocal()
