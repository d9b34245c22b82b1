"""Stored matrices, with the forms that a solve derives from them.

Vectors are rows throughout: A x is `x @ atoms`, and A^H A x is `x @ gram`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import with_cholesky
from ..core.products import gram_of_rows, matmul
from ..core.tensors import power_of_two_scale
from ..operators.equilibration import Scales
from ..operators.norms import matrix_column_norms
from .policy import Storage
from .repeats import Repeats, repeated_in_matrices
from .sparse import take

# This power of a column's norm must stay in range. A line search takes the fourth power, and y
# needs as much room again.
_HIGHEST_POWER = 8
# The shift of an inverse, in ulps of the largest eigenvalue. With less, rounding would ruin the
# inverse. With more, it would be a worse preconditioner for a nearly square support.
_SHIFT_ULPS = 16


class Scaling(NamedTuple):
    """How the columns of a matrix are scaled before a solve."""

    normalize: bool  # whether each column gets unit norm
    repeats: Repeats = Repeats()  # which multiples of an earlier column then get the weight 0
    balances: bool = False  # whether a matrix of extreme magnitude is scaled as a whole instead


@dataclass
class Matrices:
    """A stack of T matrices. The solver sees `raw` with each column times its weight."""

    raw: Tensor  # (T, m, n)
    weights: Tensor | None  # (T, n)
    finite: Tensor  # (T,)
    norms: Tensor  # (T, n): the norms of the raw columns
    atoms: Tensor | None = None  # (T, n, m): the weighted columns, each contiguous
    gram: Tensor | None = None  # (T, n, n)
    # The whitening of `recover` fills in these on first use.
    scales: Scales | None = None
    spectrum: tuple[Tensor, ...] = ()
    fine_spectrum: tuple[Tensor, ...] = ()
    ranks: Tensor | None = None

    @classmethod
    def prepare(
        cls, raw: Tensor, scaling: Scaling, storage: Storage, accelerator: bool = False
    ) -> "Matrices":
        norms = matrix_column_norms(raw)
        matrices = cls(raw, weights=None, finite=(norms < torch.inf).all(1), norms=norms)
        if scaling.normalize:
            weights = normalizing_weights(norms)
            repeated = repeated_in_matrices(raw, weights, scaling.repeats)
            matrices.weights = weights.masked_fill(repeated, 0)
        elif scaling.balances:
            matrices.weights = balancing_weights(norms)
        if not storage.atoms:
            return matrices
        atoms = matrices.atoms = matrices.weighted().mT.contiguous()
        if storage.gram and accelerator:
            matrices.gram = matmul(atoms, atoms.mH)
        elif storage.gram:
            matrices.gram = gram_of_rows(atoms)
        return matrices

    def weighted(self) -> Tensor:
        return self.raw if self.weights is None else self.raw * self.weights[:, None, :]

    def squared_norms(self) -> Tensor:
        """Return the (T, n) squared norms of the weighted columns."""
        return (self.norms if self.weights is None else self.norms * self.weights).square()

    def subset(self, chosen: Tensor | slice) -> "Matrices":
        """Select some of the matrices. A slice copies nothing."""
        stacks = (self.raw, self.weights, self.finite, self.norms, self.atoms, self.gram)
        return Matrices(*take((*stacks, self.scales, self.spectrum, self.fine_spectrum), chosen))


def balancing_weights(sizes: Tensor) -> Tensor | None:
    """Return (T, n) weights that bring matrices with extreme column `sizes` near 1, or None.

    All columns of a matrix get the same power of two, so the scaling rounds nothing.
    """
    scale = power_of_two_scale(sizes)
    min_scale = torch.finfo(sizes.dtype).tiny ** (1 / _HIGHEST_POWER)
    is_extreme = (scale < min_scale) | (scale > 1 / min_scale)
    if not is_extreme.any():
        return None
    return torch.where(is_extreme, 1 / scale, 1).expand_as(sizes).contiguous()


def normalizing_weights(norms: Tensor) -> Tensor:
    """Return 1 / norm, or 0 for a zero column, which no solver should pick."""
    usable = norms > torch.finfo(norms.dtype).tiny
    if not norms.requires_grad:
        return norms.masked_fill(~usable, torch.inf).reciprocal()
    # The derivative of a reciprocal is its square, which can overflow. The ratio below is 1.
    weights = norms.detach().masked_fill(~usable, torch.inf).reciprocal()
    norms = norms.masked_fill(weights == 0, 1)
    return weights * (norms.detach() / norms)


def relative_shift(m: int, n: int, eps: float) -> float:
    """Return the shift of the inverses, divided by the largest squared norm of a column."""
    largest_eigenvalue = (1 + (n / m) ** 0.5) ** 2  # This holds for incoherent unit columns.
    return _SHIFT_ULPS * eps * largest_eigenvalue


@dataclass(frozen=True)
class ShiftedInverses:
    """The inverses that the method "complement" needs, each of which is made on first use.

    They serve only as preconditioners, so their errors reach no answer.
    """

    matrices: Matrices

    @property
    def numbers(self) -> int:
        """How many numbers both inverses hold. Making one needs two more matrices of its size."""
        count, m, n = self.matrices.raw.shape
        return count * (m * m + n * n)

    @cached_property
    def shift(self) -> Tensor:
        """The (T,) shift of each matrix."""
        _, m, n = self.matrices.raw.shape
        squared_norms = self.matrices.squared_norms()
        return relative_shift(m, n, torch.finfo(squared_norms.dtype).eps) * squared_norms.amax(1)

    @cached_property
    def of_columns(self) -> Tensor:
        """The (T, n, n) inverses of A^H A + shift I."""
        return self._invert(self.matrices.raw.shape[2], of_rows=False)

    @cached_property
    def of_rows(self) -> Tensor:
        """The (T, m, m) inverses of A A^H + shift I."""
        return self._invert(self.matrices.raw.shape[1], of_rows=True)

    def _invert(self, side: int, of_rows: bool) -> Tensor:
        atoms, gram = self.matrices.atoms, self.matrices.gram
        assert atoms is not None and gram is not None
        inverses = gram.new_empty(len(gram), side, side)
        for index, inverse in enumerate(inverses):  # Taking one at a time saves memory.
            inverse.copy_(atoms[index].mH @ atoms[index] if of_rows else gram[index])
            inverse.diagonal().add_(self.shift[index])
            # L^-H L^-1 is the inverse of one nearby matrix. Solving for the identity would give
            # each row the errors of a different one.
            inverse_factor = _inverse_cholesky_factor(inverse)
            torch.mm(inverse_factor.mH, inverse_factor, out=inverse)
            del inverse_factor
        return inverses


def _inverse_cholesky_factor(matrix: Tensor) -> Tensor:
    """Return L^-1 for one matrix L L^H, and overwrite that matrix."""
    device = with_cholesky(matrix.device, matrix.dtype)
    lower = torch.linalg.cholesky_ex(matrix.to(device)).L
    matrix.zero_().diagonal().fill_(1)
    return torch.linalg.solve_triangular(lower, matrix.to(device), upper=False).to(matrix.device)
