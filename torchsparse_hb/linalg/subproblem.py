"""A restricted to a support: the small least-squares problems that a pursuit solves."""

from dataclasses import dataclass

from torch import Tensor

from ..core.tensors import norm
from .factors import Block, Factor, factor, factor_of, masked
from .sensing import MatrixSensing
from .sparse import Support, take
from .system import System


@dataclass(frozen=True)
class Gathered:
    """min ||y - v @ atoms|| over v (B, L, width), with the chosen columns copied out."""

    atoms: Tensor  # (B, width, m), zero in unused slots
    y: Tensor  # (B, L, m)
    panel: int | None = None  # the width of its factor's panels

    @classmethod
    def of(cls, system: System, support: Support, panel: int | None = None) -> "Gathered":
        assert isinstance(system.sensing, MatrixSensing)
        atoms = system.sensing.atoms(support.columns)
        if support.valid is not None:
            atoms.mul_(support.valid[:, :, None])
        return cls(atoms, system.by_channel(system.y), panel)

    def take(self, rows: Tensor) -> "Gathered":
        return Gathered(self.atoms[rows], self.y[rows])

    @property
    def is_wide(self) -> bool:
        return self.atoms.shape[1] > self.atoms.shape[2]

    def apply(self, values: Tensor) -> Tensor:
        return values.bmm(self.atoms)

    def residual(self, values: Tensor) -> Tensor:
        return self.y.baddbmm(values, self.atoms, alpha=-1)

    def correlate(self, residual: Tensor) -> Tensor:
        return residual.bmm(self.atoms.mH)

    def right_hand_side(self) -> Tensor:
        return self.correlate(self.y)

    def factor(self, shift: Tensor | None = None) -> Factor:
        """Of A^H A, or for a wide support of A A^H."""
        atoms = self.atoms.mH if self.is_wide else self.atoms

        def entries(rows: slice, columns: slice) -> Tensor:
            return atoms[:, rows].bmm(atoms[:, columns].mH)

        return factor_of(Block(entries, lambda: norm(atoms).square()), self.panel, shift)


@dataclass(frozen=True)
class InPlace:
    """The same, with the columns left where they are, in products with the whole matrix."""

    sensing: MatrixSensing
    support: Support
    y: Tensor
    correlation: Tensor  # (B, L, n)
    panel: int | None = None

    @classmethod
    def of(cls, system: System, support: Support, panel: int | None = None) -> "InPlace":
        assert isinstance(system.sensing, MatrixSensing)
        y, correlation = system.by_channel(system.y), system.by_channel(system.correlation)
        return cls(system.sensing, support, y, correlation, panel)

    def take(self, rows: Tensor) -> "InPlace":
        own = take((self.support, self.y, self.correlation), rows)
        return InPlace(self.sensing.take(rows).packed(), *own)

    @property
    def is_wide(self) -> bool:
        return self.support.width > self.y.shape[2]

    def apply(self, values: Tensor) -> Tensor:
        return self.sensing.combine(self.support.columns, values)

    def residual(self, values: Tensor) -> Tensor:
        return self.sensing.residual(self.y, self.support, values)

    def correlate(self, residual: Tensor) -> Tensor:
        return self.pick(self.sensing.correlate(residual))

    def right_hand_side(self) -> Tensor:
        return self.pick(self.correlation)

    def factor(self, shift: Tensor | None = None) -> Factor:
        """Of A^H A."""
        if (gram := self.sensing.matrices.gram) is not None:
            return self.factor_from(gram, shift)
        columns, valid = self.support
        return factor(masked(self.sensing.gram_entries(columns, columns), valid, shift))

    def factor_from(self, tables: Tensor, shift: Tensor | None = None) -> Factor:
        """Of the block that the support cuts from other `tables` of entries."""
        block = self.sensing.block(tables, self.support, is_large=self.panel is not None)
        return factor_of(block, self.panel, shift)

    def pick(self, dense: Tensor) -> Tensor:
        columns = self.support.columns[:, None].expand(-1, dense.shape[1], -1)
        picked, valid = dense.gather(2, columns), self.support.valid
        return picked if valid is None else picked.mul_(valid[:, None])


Subproblem = Gathered | InPlace
