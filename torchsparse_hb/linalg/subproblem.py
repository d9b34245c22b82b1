"""A restricted to a support: the small least-squares problems that a pursuit solves."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .factors import Factor, factor_of
from .sensing import MatrixSensing
from .sparse import Support, spread, take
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
            atoms.masked_fill_(~support.valid[:, :, None], 0)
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

        return factor_of(entries, atoms.shape[1], None, self.panel, shift)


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
        return self.y - self.apply(values)

    def correlate(self, residual: Tensor) -> Tensor:
        return self.pick(self.sensing.correlate(residual))

    def right_hand_side(self) -> Tensor:
        return self.pick(self.correlation)

    def factor(self, shift: Tensor | None = None) -> Factor:
        """Of A^H A."""
        return self.factor_from(self.sensing.gram_entries, shift)

    def factor_from(
        self, table: Callable[[Tensor, Tensor], Tensor], shift: Tensor | None = None
    ) -> Factor:
        """Of the block that the support cuts from another `table` of entries."""
        chosen, valid = self.support

        def entries(rows: slice, columns: slice) -> Tensor:
            return table(chosen[:, rows], chosen[:, columns])

        return factor_of(entries, self.support.width, valid, self.panel, shift)

    def spread(self, values: Tensor) -> Tensor:
        """(B, L, n), from values that are zero in unused slots."""
        return spread(self.support.columns, values, self.sensing.shape[1])

    def pick(self, dense: Tensor) -> Tensor:
        columns = self.support.columns[:, None].expand(-1, dense.shape[1], -1)
        picked, valid = dense.gather(2, columns), self.support.valid
        return picked if valid is None else picked.mul_(valid[:, None])


Subproblem = Gathered | InPlace
