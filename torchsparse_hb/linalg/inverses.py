"""The shifted inverses of whole matrices, through which a fit on most columns goes."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..core.devices import with_cholesky
from .matrices import Matrices

# In ulps of the largest eigenvalue. Less lets rounding spoil the inverses, and more takes
# them further from those that a nearly square support needs.
SHIFT = 16


def relative_shift(m: int, n: int, eps: float) -> float:
    """Over the largest squared norm of a column, supposing that the columns are incoherent."""
    return SHIFT * eps * (1 + (n / m) ** 0.5) ** 2


@dataclass(frozen=True)
class Inverses:
    """Each is made on first use. They only precondition, so their errors reach no answer."""

    matrices: Matrices

    @property
    def numbers(self) -> int:
        """How many they hold. Making one takes twice its own size more."""
        count, m, n = self.matrices.raw.shape
        return count * (m * m + n * n)

    @cached_property
    def shift(self) -> Tensor:
        """(T,)"""
        sizes, (m, n) = self.matrices.squared_norms(), self.matrices.raw.shape[1:]
        return relative_shift(m, n, torch.finfo(sizes.dtype).eps) * sizes.amax(1)

    @cached_property
    def of_columns(self) -> Tensor:
        """(T, n, n): (A^H A + shift)^-1."""
        return self._inverted(self.matrices.raw.shape[2], of_rows=False)

    @cached_property
    def of_rows(self) -> Tensor:
        """(T, m, m): (A A^H + shift)^-1."""
        return self._inverted(self.matrices.raw.shape[1], of_rows=True)

    def _inverted(self, side: int, of_rows: bool) -> Tensor:
        atoms, gram = self.matrices.atoms, self.matrices.gram
        assert atoms is not None and gram is not None
        inverses = gram.new_empty(len(gram), side, side)
        for number, inverse in enumerate(inverses):  # one at a time, to save memory
            inverse.copy_(atoms[number].mH @ atoms[number] if of_rows else gram[number])
            inverse.diagonal().add_(self.shift[number])
            # As a square, its errors are those of one nearby matrix, and not of one for each row.
            root = _inverse_factor(inverse)
            torch.mm(root.mH, root, out=inverse)
            del root
        return inverses


def _inverse_factor(matrix: Tensor) -> Tensor:
    """L^-1 for one matrix L L^H, which it overwrites."""
    place = with_cholesky(matrix.device, matrix.dtype)
    lower = torch.linalg.cholesky_ex(matrix.to(place)).L
    matrix.zero_().diagonal().fill_(1)
    return torch.linalg.solve_triangular(lower, matrix.to(place), upper=False).to(matrix.device)
