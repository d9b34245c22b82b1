"""A restricted to a support: the small least-squares problems that a pursuit solves."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from .matrices import hermitian_product
from .sensing import MatrixSensing
from .sparse import Sparse, Support


class Subproblem(ABC):
    """min ||y - v @ atoms|| over v, where unused slots are zero atoms."""

    y: Tensor
    support: Support

    @abstractmethod
    def atoms(self) -> Tensor: ...

    def residual(self, values: Tensor) -> Tensor:
        return self.y - (values[:, None, :] @ self.atoms())[:, 0]

    def correlate(self, residual: Tensor) -> Tensor:
        return (residual[:, None, :] @ self.atoms().mH)[:, 0]

    def right_hand_side(self) -> Tensor:
        return self.correlate(self.y)

    def gram(self) -> Tensor:
        return hermitian_product(self.atoms())

    def row_gram(self) -> Tensor:
        return hermitian_product(self.atoms().mH)


class Gathered(Subproblem):
    """The chosen columns, copied out."""

    def __init__(self, atoms: Tensor, y: Tensor, support: Support) -> None:
        self._atoms, self.y, self.support = atoms, y, support

    def atoms(self) -> Tensor:
        return self._atoms


class InPlace(Subproblem):
    """The chosen columns left where they are, with inner products read from the Gram matrix."""

    def __init__(
        self, sensing: MatrixSensing, y: Tensor, correlation: Tensor, support: Support
    ) -> None:
        self.y, self.support = y, support
        self._sensing, self._correlation = sensing, correlation

    def atoms(self) -> Tensor:
        return masked_atoms(self._sensing, self.support)

    def residual(self, values: Tensor) -> Tensor:
        return self.y - self._sensing.synthesize(Sparse(self.support, values))

    def correlate(self, residual: Tensor) -> Tensor:
        return self.support.pick(self._sensing.correlate(residual))

    def right_hand_side(self) -> Tensor:
        return self.support.pick(self._correlation)

    def gram(self) -> Tensor:
        columns = self.support.columns
        return masked_block(self._sensing.gram_entries(columns, columns), self.support)


def masked_block(block: Tensor, support: Support) -> Tensor:
    """Zero the rows and columns of unused slots, in place."""
    if support.valid is None:
        return block
    # Problems with a non-finite matrix never get here, so a product is a safe mask.
    keep = support.valid.to(block.dtype)
    return block.mul_(keep[:, :, None]).mul_(keep[:, None, :])


def factor(gram: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The map b -> b gram^-1 by Cholesky, and the least pivot relative to its diagonal entry."""
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal.masked_fill_(diagonal == 0, 1)  # unused slots and zero columns then get the value 0
    upper, failed = torch.linalg.cholesky_ex(gram.mT, upper=True)
    pivot = (upper.diagonal(dim1=1, dim2=2).real.square() / diagonal.real).amin(1)

    def solve(b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(upper.mH, b[:, :, None], upper=False)
        return torch.linalg.solve_triangular(upper, half, upper=True)[:, :, 0]

    return solve, pivot.masked_fill_(failed != 0, 0)


def masked_atoms(sensing: MatrixSensing, support: Support) -> Tensor:
    atoms = sensing.atoms(support.columns)
    return atoms if support.valid is None else atoms.masked_fill_(~support.valid[:, :, None], 0)
