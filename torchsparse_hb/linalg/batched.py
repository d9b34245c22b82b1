"""The products with A that a chunk of problems needs, for stored matrices and for operators.

Vectors are (B, length), or (B, L, length) where each problem has several.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.products import matmul
from ..core.tracing import is_tracked
from ..core.transfers import as_index
from ..operators import Operator
from .factors import Submatrices
from .lookups import gathered, sum_pays, sum_rows
from .matrices import Matrices
from .policy import Policy
from .sparse import Sparse, Support, spread, take, zero_like


class Rows(NamedTuple):
    """Those of an `WeightedRows`, for the problems of a chunk."""

    places: Tensor  # (B, m)
    scales: Tensor
    fewest: int  # the least number that a problem has, padding aside
    channels: int


class Changes(NamedTuple):
    """What weights and a ridge change in a shared matrix, with a row for each problem."""

    is_finite: Tensor | None = None
    factors: Tensor | None = None  # (B, n)
    rows: Rows | None = None
    diagonal: Tensor | None = None  # (B, n)


class _Unadjusted:
    """The answers of an `AdjustedOperator` that changes nothing, so that nobody need ask which."""

    changes = Changes()
    shape: Any
    atoms: Any

    @property
    def inner(self) -> Any:
        return self

    @property
    def measured(self) -> int:
        return self.shape[0]

    def measured_atoms(self, columns: Tensor) -> Tensor:
        return self.atoms(columns)

    def is_wide(self, support: Support) -> Tensor:
        return support.mask().sum(1) > self.measured


@dataclass(frozen=True)
class MatrixFree(_Unadjusted):
    """One operator, known only by its products, for every problem."""

    is_stored = False

    operator: Operator
    column_weights: Tensor | None
    is_finite: Tensor
    dtype: torch.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def take(self, rows: Tensor | slice) -> "MatrixFree":
        return self

    def packed(self) -> "MatrixFree":
        return self

    def repeated(self, times: int) -> "MatrixFree":
        return self

    def finite(self) -> Tensor:
        return self.is_finite

    def weights(self, columns: Tensor) -> Tensor | None:
        return None if self.column_weights is None else self.column_weights[columns]

    def every_weight(self) -> Tensor | None:
        return None if self.column_weights is None else self.column_weights[None]

    def correlate(self, residual: Tensor) -> Tensor:
        products = self.operator._adjoint(residual)
        if self.column_weights is None:
            return products.clone(memory_format=torch.contiguous_format)
        return (products * self.column_weights).contiguous()

    def apply(self, x: Tensor) -> Tensor:
        return self.operator._forward(x if self.column_weights is None else x * self.column_weights)

    def residual(self, y: Tensor, support: Support, values: Tensor) -> Tensor:
        return y - self.apply(spread(support.columns, values, self.shape[1]))

    def atoms(self, columns: Tensor) -> Tensor:
        """(B, width, m): the chosen columns."""
        picks = torch.zeros(*columns.shape, self.shape[1], dtype=self.dtype, device=columns.device)
        return self.apply(picks.scatter_(2, columns[:, :, None], 1))


@dataclass(frozen=True)
class BatchedMatrix(_Unadjusted):
    """Problem b uses matrix `owner[b]`, and row `place[b]` of a table with `slots` each."""

    is_stored = True

    matrices: Matrices
    policy: Policy
    owner: Tensor | None = None  # None where all share one matrix
    place: Tensor | None = None
    slots: int = 1

    @classmethod
    def owned(cls, matrices: Matrices, policy: Policy, owners: np.ndarray) -> "BatchedMatrix":
        if len(matrices.raw) == 1:
            return cls(matrices, policy)
        places, slots = places_of(owners)
        owner, place = as_index(places, matrices.raw.device).unbind()
        return cls(matrices, policy, owner, place, slots)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.matrices.raw.shape[1], self.matrices.raw.shape[2]

    def take(self, rows: Tensor | slice) -> "BatchedMatrix":
        if self.owner is None:
            return self
        return replace(self, owner=take(self.owner, rows), place=take(self.place, rows))

    def packed(self) -> "BatchedMatrix":
        """Stop multiplying for the slots and matrices that no problem uses, once most are idle."""
        owner, count = self.owner, len(self.matrices.raw)
        if owner is None:
            return self
        if 2 * len(owner) <= count:
            own = torch.arange(len(owner), device=owner.device)
            return BatchedMatrix(self.matrices.subset(owner), self.policy, own, own)
        if self.policy.repacks(len(owner), count * self.slots, *self.shape):
            return self.owned(self.matrices, self.policy, owner.cpu().numpy())
        return self

    def repeated(self, times: int) -> "BatchedMatrix":
        """For `times` problems in place of each one."""
        if self.owner is None or self.place is None:
            return self
        place = self.place[:, None] * times + torch.arange(times, device=self.place.device)
        owner = self.owner[:, None].expand_as(place)
        return replace(self, owner=owner.flatten(), place=place.flatten(), slots=self.slots * times)

    def finite(self) -> Tensor:
        return self.of_each_problem(self.matrices.finite)

    def weights(self, columns: Tensor) -> Tensor | None:
        weights = self.matrices.weights
        return None if weights is None else weights.flatten()[self._stacked(columns)]

    def every_weight(self) -> Tensor | None:
        """(B, n), or (1, n) if all share one matrix."""
        weights = self.matrices.weights
        return None if weights is None else self.of_each_problem(weights)

    def correlate(self, residual: Tensor) -> Tensor:
        """A^H r."""
        if self.matrices.atoms is not None:
            return self.times(residual, self.matrices.atoms.mH)
        return self._weighted(self.times(residual.conj(), self.matrices.raw).conj().resolve_conj())

    def apply(self, x: Tensor) -> Tensor:
        """A x."""
        if self.matrices.atoms is not None:
            return self.times(x, self.matrices.atoms)
        return self.times(self._weighted(x), self.matrices.raw.mT)

    def residual(self, y: Tensor, support: Support, values: Tensor) -> Tensor:
        """y - A x, for an x as in `combine`."""
        (m, n), atoms = self.shape, self.matrices.atoms
        is_one_product = self.place is None and self.policy.accelerator
        if atoms is None or not is_one_product or y.is_complex():  # MPS has no complex `addmm`
            return y - self.combine(support.columns, values)
        x = spread(support.columns, values, n).view(-1, n)
        return y.reshape(-1, m).addmm(x, atoms[0], alpha=-1).view(y.shape)

    def combine(self, columns: Tensor, values: Tensor) -> Tensor:
        """A x, for x that are (B, width) or (B, L, width) `values` on (B, width) `columns`."""
        if (image := self._summed(self.matrices.atoms, columns, values, self.shape[1])) is not None:
            return image
        return self.apply(spread(columns, values, self.shape[1]))

    def by_gram(self, x: Sparse) -> Tensor | None:
        """A^H A x, if that is quicker than a product with A."""
        return self._summed(self.matrices.gram, x.support.columns, x.values, self.shape[0])

    def _summed(
        self, tables: Tensor | None, rows: Tensor, values: Tensor, instead_of: int
    ) -> Tensor | None:
        if tables is None or self.policy.accelerator or not sum_pays(tables, values, instead_of):
            return None
        return sum_rows(tables.flatten(0, 1), self._stacked(rows), values)

    def gram_entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """(B, i, j): the inner products of the columns `rows[b, i]` and `columns[b, j]` of A."""
        gram = self.matrices.gram
        if gram is None:
            return matmul(self.atoms(rows), self.atoms(columns).mH)
        return self._entries(gram, self._stacked(rows), columns)

    def submatrices(self, tables: Tensor, support: Support, is_large: bool) -> Submatrices:
        """That which each support cuts from its problem's own one of the (T, n, n) `tables`."""
        rows, columns = self._stacked(support.columns), support.columns
        if is_large and self.policy.accelerator and tables.numel() < 2**31:
            rows, columns = rows.int(), columns.int()  # half the memory for its places

        def entries(weighted_rows: slice, own_columns: slice) -> Tensor:
            return self._entries(tables, rows[:, weighted_rows], columns[:, own_columns])

        def diagonal() -> Tensor:
            return tables.view(-1)[columns.add(rows, alpha=self.shape[1])].real

        return Submatrices(entries, diagonal, support.valid)

    def _entries(self, tables: Tensor, stacked_rows: Tensor, columns: Tensor) -> Tensor:
        places = columns[:, None].add(stacked_rows[:, :, None], alpha=self.shape[1])
        if self.policy.accelerator or is_tracked(tables):  # the other's gradient would be vast
            return tables.view(-1).index_select(0, places.view(-1)).view(places.shape)
        return gathered(tables.view(-1), places)

    def atoms(self, columns: Tensor) -> Tensor:
        """(B, width, m): the chosen columns of each problem's matrix."""
        atoms = self.matrices.atoms
        if atoms is not None:
            rows = self._stacked(columns).flatten()
            return atoms.flatten(0, 1).index_select(0, rows).view(*columns.shape, -1)
        owner = 0 if self.owner is None else self.owner[:, None]
        chosen, weights = self.matrices.raw.mT[owner, columns], self.weights(columns)
        return chosen if weights is None else chosen.mul_(weights[:, :, None])

    def of_each_problem(self, stack: Tensor) -> Tensor:
        return stack if self.owner is None else stack.index_select(0, self.owner)

    def times(self, vectors: Tensor, stack: Tensor) -> Tensor:
        """Each vector times its own matrix, as one product per matrix."""
        if self.place is None:
            if vectors.ndim == 2:
                return vectors.mm(stack[0])
            return vectors.flatten(0, -2).mm(stack[0]).view(*vectors.shape[:-1], -1)
        zeros = zero_like(vectors).expand(len(stack) * self.slots, *vectors.shape[1:])
        table = zeros.index_put((self.place,), vectors).view(len(stack), -1, stack.shape[1])
        return matmul(table, stack).view(*zeros.shape[:-1], -1).index_select(0, self.place)

    def _weighted(self, vectors: Tensor) -> Tensor:
        if (weights := self.every_weight()) is None:
            return vectors
        return vectors * (weights if vectors.ndim == 2 else weights[:, None])

    def _stacked(self, columns: Tensor) -> Tensor:
        return (
            columns if self.owner is None else columns.add(self.owner[:, None], alpha=self.shape[1])
        )


def places_of(owners: np.ndarray) -> tuple[np.ndarray, int]:
    """(2, B): `owners` and the problems' rows in a table; and its slots for each matrix."""
    order = np.argsort(owners, kind="stable")
    slots = np.empty_like(owners)
    slots[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    most = int(slots.max()) + 1
    return np.stack([owners, owners * most + slots]), most
