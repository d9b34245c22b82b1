"""A restricted to a support: the small least-squares problems that a pursuit solves."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.devices import with_cholesky
from .sensing import MatrixSensing
from .sparse import Support


@dataclass(frozen=True)
class Gathered:
    """min ||y - v @ atoms|| over v (B, L, width), with the chosen columns copied out."""

    atoms: Tensor  # (B, width, m), zero in unused slots
    y: Tensor  # (B, L, m)

    def residual(self, values: Tensor) -> Tensor:
        return self.y.baddbmm(values, self.atoms, alpha=-1)

    def correlate(self, residual: Tensor) -> Tensor:
        return residual.bmm(self.atoms.mH)

    def right_hand_side(self) -> Tensor:
        return self.correlate(self.y)

    def gram(self) -> Tensor:
        return self.atoms.bmm(self.atoms.mH)


@dataclass(frozen=True)
class InPlace:
    """The same, with the columns left where they are and their Gram matrix at hand."""

    sensing: MatrixSensing
    support: Support
    y: Tensor
    correlation: Tensor  # (B, L, n)

    def residual(self, values: Tensor) -> Tensor:
        x = torch.zeros_like(self.correlation).scatter_add_(2, self._columns(), values)
        return self.y - self.sensing.apply(x)

    def correlate(self, residual: Tensor) -> Tensor:
        return self._pick(self.sensing.correlate(residual))

    def right_hand_side(self) -> Tensor:
        return self._pick(self.correlation)

    def gram(self) -> Tensor:
        columns, valid = self.support
        block = self.sensing.gram_entries(columns, columns)
        # Problems with a non-finite matrix never get here, so a product is a safe mask.
        return block if valid is None else block.mul_(valid[:, :, None]).mul_(valid[:, None, :])

    def _columns(self) -> Tensor:
        return self.support.columns[:, None].expand(-1, self.y.shape[1], -1)

    def _pick(self, dense: Tensor) -> Tensor:
        picked, valid = dense.gather(2, self._columns()), self.support.valid
        return picked if valid is None else picked.mul_(valid[:, None])


Subproblem = Gathered | InPlace


def factor(gram: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The map b -> b gram^-1 by Cholesky, and the least pivot relative to its diagonal entry."""
    device = gram.device
    gram = gram.to(with_cholesky(device, gram.dtype))
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal.masked_fill_(diagonal == 0, 1)  # unused slots and zero columns then get the value 0
    upper, failed = torch.linalg.cholesky_ex(gram.mT, upper=True)
    pivot = (upper.diagonal(dim1=1, dim2=2).real.square() / diagonal.real).amin(1)
    lower = upper.mH

    def solve(b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, b.mT.to(gram.device), upper=False)
        return torch.linalg.solve_triangular(upper, half, upper=True).mT.to(device)

    return solve, pivot.masked_fill_(failed != 0, 0).to(device)


def masked_atoms(sensing: MatrixSensing, support: Support) -> Tensor:
    atoms = sensing.atoms(support.columns)
    return atoms if support.valid is None else atoms.masked_fill_(~support.valid[:, :, None], 0)
