"""A restricted to a support: the small least-squares problems that a pursuit solves."""

import functools
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .sensing import MatrixSensing
from .sparse import Sparse, Support


class Subproblem(ABC):
    """min ||y - v @ atoms|| over v, where unused slots are zero atoms."""

    y: Tensor
    support: Support

    @abstractmethod
    def atoms(self) -> Tensor: ...

    @abstractmethod
    def cropped(self, width: int) -> "Subproblem": ...

    def residual(self, values: Tensor) -> Tensor:
        return self.y - (values[:, None, :] @ self.atoms())[:, 0]

    def correlate(self, residual: Tensor) -> Tensor:
        return (residual[:, None, :] @ self.atoms().mH)[:, 0]

    def right_hand_side(self) -> Tensor:
        return self.correlate(self.y)

    def gram(self) -> Tensor:
        return self.atoms() @ self.atoms().mH

    def row_gram(self) -> Tensor:
        return self.atoms().mH @ self.atoms()


class Gathered(Subproblem):
    """The chosen columns, copied out."""

    def __init__(self, atoms: Tensor, y: Tensor, support: Support) -> None:
        self._atoms, self.y, self.support = atoms, y, support

    def atoms(self) -> Tensor:
        return self._atoms

    def cropped(self, width: int) -> "Gathered":
        return Gathered(self._atoms[:, :width], self.y, self.support.cropped(width))


class InPlace(Subproblem):
    """The chosen columns left where they are, with inner products read from the Gram matrix."""

    def __init__(
        self, sensing: MatrixSensing, y: Tensor, correlation: Tensor, support: Support
    ) -> None:
        self.y, self.support = y, support
        self._sensing, self._correlation = sensing, correlation

    def atoms(self) -> Tensor:
        return masked_atoms(self._sensing, self.support)

    def cropped(self, width: int) -> "InPlace":
        return InPlace(self._sensing, self.y, self._correlation, self.support.cropped(width))

    def residual(self, values: Tensor) -> Tensor:
        return self.y - self._sensing.synthesize(Sparse(self.support, values))

    def correlate(self, residual: Tensor) -> Tensor:
        return self.support.pick(self._sensing.correlate(residual))

    def right_hand_side(self) -> Tensor:
        return self.support.pick(self._correlation)

    def gram(self) -> Tensor:
        return self._gram

    @functools.cached_property
    def _gram(self) -> Tensor:
        columns, valid = self.support
        block = self._sensing.gram_entries(columns, columns)
        if valid is not None:
            # Problems with a non-finite matrix never get here, so a product is a safe mask.
            keep = valid.to(block.dtype)
            block.mul_(keep[:, :, None]).mul_(keep[:, None, :])
        return block

    def row_gram(self) -> Tensor:
        n = self._sensing.shape[1]
        if self._sensing.policy.accelerator or 2 * self.support.width <= n:
            atoms = self.atoms()
            return atoms.mH @ atoms
        # Most columns are in, so it is cheaper to take the others away from the whole.
        chosen = Sparse(self.support, self.support.mask().to(torch.int8)).dense(n)
        absent, others = chosen.sort(dim=1)
        rest = Support(others, absent == 0).cropped(max(1, int((absent == 0).sum(1).max())))
        atoms = masked_atoms(self._sensing, rest)
        return torch.baddbmm(self._sensing.row_gram(), atoms.mH, atoms, alpha=-1)


def masked_atoms(sensing: MatrixSensing, support: Support) -> Tensor:
    atoms = sensing.atoms(support.columns)
    return atoms if support.valid is None else atoms.masked_fill_(~support.valid[:, :, None], 0)
