"""A restricted to a support: the small least-squares problems that a pursuit solves."""

from dataclasses import dataclass

from torch import Tensor

from ..core.products import matmul
from ..core.tensors import norm
from .batched import BatchedMatrix
from .factors import Factor, Submatrices, block_size, factor, factor_numbers, factor_of, masked
from .sparse import Support, take
from .system import System

# On a GPU, products with several matrices take longer to launch than copying so few entries.
_FEW_ENTRIES = 2**13


@dataclass(frozen=True)
class Gathered:
    """min ||y - v @ atoms|| over v (B, L, width), with the chosen columns copied out."""

    atoms: Tensor  # (B, width, m), zero in unused slots
    y: Tensor  # (B, L, m)
    block: int | None = None  # the size of its factor's blocks

    @classmethod
    def of(cls, system: System, support: Support, block: int | None = None) -> "Gathered":
        assert isinstance(system.operator, BatchedMatrix)
        atoms = system.operator.atoms(support.columns)
        if support.valid is not None:
            atoms.mul_(support.valid[:, :, None])
        return cls(atoms, system.by_channel(system.y), block)

    def take(self, rows: Tensor) -> "Gathered":
        return Gathered(self.atoms[rows], self.y[rows])

    @property
    def is_wide(self) -> bool:
        return self.atoms.shape[1] > self.atoms.shape[2]

    def apply(self, values: Tensor) -> Tensor:
        return matmul(values, self.atoms)

    def residual(self, values: Tensor) -> Tensor:
        return self.y.baddbmm(values, self.atoms, alpha=-1)

    def correlate(self, residual: Tensor) -> Tensor:
        return matmul(residual, self.atoms.mH)

    def right_hand_side(self) -> Tensor:
        return self.correlate(self.y)

    def factor(self, shift: Tensor | None = None) -> Factor:
        """Of A^H A, or for a wide support of A A^H."""
        atoms = self.atoms.mH if self.is_wide else self.atoms

        def entries(rows: slice, columns: slice) -> Tensor:
            return matmul(atoms[:, rows], atoms[:, columns].mH)

        return factor_of(Submatrices(entries, lambda: norm(atoms).square()), self.block, shift)


@dataclass(frozen=True)
class InPlace:
    """The same, with the columns left where they are, in products with the whole matrix."""

    operator: BatchedMatrix
    support: Support
    y: Tensor
    correlation: Tensor  # (B, L, n)
    block: int | None = None

    @classmethod
    def of(cls, system: System, support: Support, block: int | None = None) -> "InPlace":
        assert isinstance(system.operator, BatchedMatrix)
        y, correlation = system.by_channel(system.y), system.by_channel(system.correlation)
        return cls(system.operator, support, y, correlation, block)

    def take(self, rows: Tensor) -> "InPlace":
        own = take((self.support, self.y, self.correlation), rows)
        return InPlace(self.operator.take(rows).packed(), *own)

    @property
    def is_wide(self) -> bool:
        return self.support.width > self.y.shape[2]

    def apply(self, values: Tensor) -> Tensor:
        return self.operator.combine(self.support.columns, values)

    def residual(self, values: Tensor) -> Tensor:
        return self.operator.residual(self.y, self.support, values)

    def correlate(self, residual: Tensor) -> Tensor:
        return self.pick(self.operator.correlate(residual))

    def right_hand_side(self) -> Tensor:
        return self.pick(self.correlation)

    def factor(self, shift: Tensor | None = None) -> Factor:
        """Of A^H A."""
        if (gram := self.operator.matrices.gram) is not None:
            return self.factor_from(gram, shift)
        columns, valid = self.support
        return factor(masked(self.operator.gram_entries(columns, columns), valid, shift))

    def factor_from(self, tables: Tensor, shift: Tensor | None = None) -> Factor:
        """Of the submatrix that the support cuts from other n x n `tables`."""
        matrices = self.operator.submatrices(tables, self.support, is_large=self.block is not None)
        return factor_of(matrices, self.block, shift)

    def pick(self, dense: Tensor) -> Tensor:
        columns = self.support.columns[:, None].expand(-1, dense.shape[1], -1)
        picked, valid = dense.gather(2, columns), self.support.valid
        return picked if valid is None else picked.mul_(valid[:, None])


Subproblem = Gathered | InPlace


def subproblem_to_factor(system: System, support: Support) -> Subproblem:
    """The form of the problems whose factors are the cheapest to make."""
    kind = Gathered if _gathers_columns(system, support.width) else InPlace
    side = min(support.width, system.operator.shape[0])
    return kind.of(system, support, block_for(system, side))


def subproblem_numbers(system: System, width: int) -> int:
    """How many numbers each of those problems holds at the peak, with its factor."""
    m = system.operator.shape[0]
    side = min(width, m)
    numbers = factor_numbers(side, block_for(system, side))
    return numbers + 2 * m * width if _gathers_columns(system, width) else numbers


def block_for(system: System, side: int) -> int | None:
    # Blocks are written in place, which derivatives cannot follow.
    return None if system.is_differentiated else block_size(system.policy, system.y, side)


def _gathers_columns(system: System, width: int) -> bool:
    operator = system.operator
    assert isinstance(operator, BatchedMatrix)
    m, n = operator.shape
    if width > m or operator.matrices.gram is None:
        return True
    if system.policy.accelerator and operator.owner is not None and m * width <= _FEW_ENTRIES:
        return True
    # Otherwise each channel would be spread out to n entries for its products.
    return m * width < n * (system.model.channels - 1)
