"""A restricted to a support: the small least-squares problems that a pursuit solves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.products import matmul
from ..core.tensors import norm
from .batched import BatchedMatrix
from .factors import (
    Blocking,
    Factor,
    Submatrices,
    choose_blocking,
    factor,
    factor_numbers,
    factor_of,
    masked,
)
from .sparse import Support, take
from .system import MAX_ACCURATE_ROWS, System

# On a GPU, copying this few entries is faster than launching products with several matrices.
_MAX_ENTRIES_TO_COPY = 2**13

# Below this relative pivot, the normal equations lose enough digits to be worth refining.
REFINE_BELOW_PIVOT = 0.5
# A relative pivot below eps to this power has too few digits left to be refined.
_SINGULAR_EXPONENT = 0.6

# These three are in ulps of the data.
DATA_ROUNDING = 4  # the error of a product
EXACT_FIT = 8  # the residual of an exact fit
DEPENDENT = 100  # A column this near the others' span is dependent, even in double precision.

# If fewer than one fit in this many needs refining, it is faster to redo those than to refine all.
_REFIT_RATIO = 16
EVERY_ROW = slice(None)


@dataclass(frozen=True)
class Gathered:
    """The problem min ||y - v @ atoms|| over v (B, L, width), on a copy of the chosen columns."""

    atoms: Tensor  # (B, width, m), zero in the padding
    y: Tensor  # (B, L, m)
    blocking: Blocking | None = None  # None to factor in one piece

    @classmethod
    def of(cls, system: System, support: Support, blocking: Blocking | None = None) -> "Gathered":
        assert isinstance(system.operator, BatchedMatrix)
        atoms = system.operator.atoms(support.columns)
        if support.valid is not None:
            atoms.mul_(support.valid[:, :, None])
        return cls(atoms, system.by_channel(system.y), blocking)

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
        """Factor A^H A + shift I, or for a wide support A A^H + shift I."""
        atoms = self.atoms.mH if self.is_wide else self.atoms

        def entries(rows: slice, columns: slice) -> Tensor:
            return matmul(atoms[:, rows], atoms[:, columns].mH)

        def diagonal() -> Tensor:
            return norm(atoms).square()

        return factor_of(Submatrices(entries, diagonal), self.blocking, shift)


@dataclass(frozen=True)
class InPlace:
    """The same problem with no copy of the columns, by products with the whole matrix."""

    operator: BatchedMatrix
    support: Support
    y: Tensor  # (B, L, m)
    correlation: Tensor  # (B, L, n): A^H y
    blocking: Blocking | None = None

    @classmethod
    def of(cls, system: System, support: Support, blocking: Blocking | None = None) -> "InPlace":
        assert isinstance(system.operator, BatchedMatrix)
        y, correlation = system.by_channel(system.y), system.by_channel(system.correlation)
        return cls(system.operator, support, y, correlation, blocking)

    def take(self, rows: Tensor) -> "InPlace":
        support, y, correlation = take((self.support, self.y, self.correlation), rows)
        return InPlace(self.operator.take(rows).packed(), support, y, correlation)

    @property
    def is_wide(self) -> bool:
        return self.support.width > self.y.shape[2]

    def apply(self, values: Tensor) -> Tensor:
        return self.operator.apply_sparse(self.support.columns, values)

    def residual(self, values: Tensor) -> Tensor:
        return self.operator.residual(self.y, self.support, values)

    def correlate(self, residual: Tensor) -> Tensor:
        return self.pick(self.operator.correlate(residual))

    def right_hand_side(self) -> Tensor:
        return self.pick(self.correlation)

    def factor(self, shift: Tensor | None = None) -> Factor:
        """Factor A^H A + shift I."""
        if (gram := self.operator.matrices.gram) is not None:
            return self.factor_from(gram, shift)
        columns, valid = self.support
        return factor(masked(self.operator.gram_entries(columns, columns), valid, shift))

    def factor_from(self, stack: Tensor, shift: Tensor | None = None) -> Factor:
        """Factor M[S, S] + shift I for each support S, with M from the (T, n, n) `stack`."""
        matrices = self.operator.submatrices(
            stack, self.support, is_large=self.blocking is not None
        )
        return factor_of(matrices, self.blocking, shift)

    def pick(self, dense: Tensor) -> Tensor:
        """Gather the entries of (B, L, n) vectors on the support, with zeros in the padding."""
        columns, valid = self.support
        picked = dense.gather(2, columns[:, None].expand(-1, dense.shape[1], -1))
        return picked if valid is None else picked.mul_(valid[:, None])


Subproblem = Gathered | InPlace


def subproblem_to_factor(system: System, support: Support) -> Subproblem:
    """Return the problems in the form whose factors are the cheapest to make."""
    form = Gathered if _should_gather(system, support.width) else InPlace
    side = min(support.width, system.operator.shape[0])
    return form.of(system, support, blocking_for(system, side))


def subproblem_numbers(system: System, width: int) -> int:
    """Return how many numbers each problem in that form holds at the peak, with its factor."""
    m = system.operator.shape[0]
    side = min(width, m)
    numbers = factor_numbers(side, blocking_for(system, side))
    if _should_gather(system, width):
        numbers += 2 * m * width
    return numbers


def blocking_for(system: System, side: int) -> Blocking | None:
    """Return how to factor matrices of this `side`, or None to do so in one piece."""
    # Blocks are written in place, which derivatives cannot follow.
    return None if system.is_differentiated else choose_blocking(system.policy, system.y, side)


def _should_gather(system: System, width: int) -> bool:
    operator = system.operator
    assert isinstance(operator, BatchedMatrix)
    m, n = operator.shape
    if width > m or operator.matrices.gram is None:
        return True
    has_several_matrices = operator.owner is not None
    if system.policy.accelerator and has_several_matrices and m * width <= _MAX_ENTRIES_TO_COPY:
        return True
    # Without a copy, each channel would be scattered to n entries for its products.
    return m * width < n * (system.model.channels - 1)


def rows_to_refine(system: System, pivot: Tensor, residual: Tensor) -> Tensor | slice | None:
    """Return the rows of the fits to refine, or `EVERY_ROW` if they are many, or None if none."""
    if system.policy.accelerator:  # Finding out would stall the device.
        return EVERY_ROW
    if system.operator.shape[0] > MAX_ACCURATE_ROWS:
        return EVERY_ROW
    # The fit's own error may be most of a tiny residual, and keep it above the tolerance.
    relative_residual = norm(residual.flatten(1)) / norm(system.y)
    is_inexact = relative_residual > EXACT_FIT * system.eps
    is_nearly_exact = is_inexact & (relative_residual < system.eps**0.5)
    has_small_pivot = ~(pivot > REFINE_BELOW_PIVOT)  # which a NaN pivot counts as
    rows = (is_nearly_exact | has_small_pivot).nonzero()[:, 0]
    if len(rows) == 0:
        return None
    if _REFIT_RATIO * len(rows) >= len(relative_residual) or system.is_differentiated:
        return EVERY_ROW
    return rows


def least_pivot(eps: float) -> float:
    """Return the relative pivot below which a factor may be the rounding of a singular matrix."""
    return eps**_SINGULAR_EXPONENT


def refinement_converged(change: Tensor, values: Tensor, eps: float) -> Tensor:
    """Return whether each refinement was so small that the next would be lost in rounding."""
    change_norm = torch.linalg.vector_norm(change, dim=(1, 2))
    values_norm = torch.linalg.vector_norm(values, dim=(1, 2))
    return change_norm <= values_norm * eps**0.5
