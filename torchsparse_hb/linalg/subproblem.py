"""A restricted to a support: the small least-squares problems that a pursuit solves."""

from dataclasses import dataclass

from torch import Tensor

from .factors import Factor, factor, factor_chosen
from .sensing import MatrixSensing
from .sparse import Support
from .system import System


@dataclass(frozen=True)
class Gathered:
    """min ||y - v @ atoms|| over v (B, L, width), with the chosen columns copied out."""

    atoms: Tensor  # (B, width, m), zero in unused slots
    y: Tensor  # (B, L, m)

    @property
    def is_wide(self) -> bool:
        return self.atoms.shape[1] > self.atoms.shape[2]

    def residual(self, values: Tensor) -> Tensor:
        return self.y.baddbmm(values, self.atoms, alpha=-1)

    def correlate(self, residual: Tensor) -> Tensor:
        return residual.bmm(self.atoms.mH)

    def right_hand_side(self) -> Tensor:
        return self.correlate(self.y)

    def factor(self) -> Factor:
        """Of A^H A, or for a wide support of A A^H."""
        atoms = self.atoms.mH if self.is_wide else self.atoms
        return factor(atoms.bmm(atoms.mH))


@dataclass(frozen=True)
class InPlace:
    """The same, with the columns left where they are and their Gram matrix at hand."""

    sensing: MatrixSensing
    support: Support
    y: Tensor
    correlation: Tensor  # (B, L, n)
    panel: int | None = None  # the width of its factor's panels

    @classmethod
    def of(cls, system: System, support: Support, panel: int | None = None) -> "InPlace":
        assert isinstance(system.sensing, MatrixSensing)
        y, correlation = system.by_channel(system.y), system.by_channel(system.correlation)
        return cls(system.sensing, support, y, correlation, panel)

    @property
    def is_wide(self) -> bool:
        return self.support.width > self.y.shape[2]

    def apply(self, values: Tensor) -> Tensor:
        return self.sensing.apply(self.spread(values))

    def residual(self, values: Tensor) -> Tensor:
        return self.y - self.apply(values)

    def correlate(self, residual: Tensor) -> Tensor:
        return self.pick(self.sensing.correlate(residual))

    def right_hand_side(self) -> Tensor:
        return self.pick(self.correlation)

    def factor(self, shift: Tensor | None = None) -> Factor:
        """Of A^H A."""
        return factor_chosen(self.sensing.gram_entries, self.support, self.panel, shift)

    def spread(self, values: Tensor) -> Tensor:
        """(B, L, n), from values that are zero in unused slots."""
        dense = values.new_zeros(*values.shape[:2], self.sensing.shape[1])
        return dense.scatter_add_(2, self._columns(values), values)

    def pick(self, dense: Tensor) -> Tensor:
        picked, valid = dense.gather(2, self._columns(dense)), self.support.valid
        return picked if valid is None else picked.mul_(valid[:, None])

    def _columns(self, like: Tensor) -> Tensor:
        return self.support.columns[:, None].expand(-1, like.shape[1], -1)


Subproblem = Gathered | InPlace


def masked_atoms(sensing: MatrixSensing, support: Support) -> Tensor:
    atoms = sensing.atoms(support.columns)
    return atoms if support.valid is None else atoms.masked_fill_(~support.valid[:, :, None], 0)
