"""The products with A that a chunk of problems needs, for stored matrices and for operators.

Vectors are (B, length), or (B, L, length) where each problem has several.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.devices import as_index
from ..core.products import matmul
from ..core.tracing import is_tracked
from ..operators import Operator
from .factors import Submatrices
from .matrices import Matrices
from .policy import Policy
from .sparse import Sparse, Support, spread, take, zero_like

# On a CPU, one row in `sum_rows` costs as much as this many rows of a large matrix product.
_CACHED_ROW_COST, _UNCACHED_ROW_COST = 3, 10
_CACHE_BYTES = 12 * 2**20
# A product with up to this many vectors takes only the time to read the matrix.
_MEMORY_BOUND_VECTORS = 4
_MIN_ENTRIES_TO_SPLIT = 2**18  # A single sum over this many entries is worth two threads.


class SampleWeights(NamedTuple):
    """The sample weights of a chunk: row i of problem b is `scales[b, i]` times a row of A."""

    places: Tensor  # (B, m): which row of A it is
    scales: Tensor  # (B, m): 0 for padding
    fewest: int  # the smallest number of rows that a problem has, without its padding
    channels: int  # `places` indexes the rows of this many channels, one after another


class Adjustments(NamedTuple):
    """How sample weights and a ridge change the shared matrix, for each problem."""

    is_finite: Tensor | None = None  # (B,)
    factors: Tensor | None = None  # (B, n): a further scale for each column
    rows: SampleWeights | None = None
    diagonal: Tensor | None = None  # (B, n): the rows that a ridge appends


class _Unadjusted:
    """Gives a plain operator the attributes of an `AdjustedOperator` that changes nothing."""

    adjustments = Adjustments()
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
    """An operator that all problems share, with the same methods as `BatchedMatrix`."""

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

    def all_weights(self) -> Tensor | None:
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
        zeros = torch.zeros(*columns.shape, self.shape[1], dtype=self.dtype, device=columns.device)
        return self.apply(zeros.scatter_(2, columns[:, :, None], 1))


@dataclass(frozen=True)
class BatchedMatrix(_Unadjusted):
    """A stack of T stored matrices, of which problem b uses number `owner[b]`.

    To multiply, the problems' vectors are written into a (T, rows_per_matrix, length) buffer, which
    needs just one batched product. Problem b has row `buffer_row[b]` of the flattened buffer.
    """

    is_stored = True

    matrices: Matrices
    policy: Policy
    owner: Tensor | None = None  # This and `buffer_row` are None if there is only one matrix.
    buffer_row: Tensor | None = None
    rows_per_matrix: int = 1

    @classmethod
    def owned(cls, matrices: Matrices, policy: Policy, owners: np.ndarray) -> "BatchedMatrix":
        """Build the operator in which problem b uses matrix `owners[b]`."""
        if len(matrices.raw) == 1:
            return cls(matrices, policy)
        layout, rows_per_matrix = buffer_layout(owners)
        owner, buffer_row = as_index(layout, matrices.raw.device).unbind()
        return cls(matrices, policy, owner, buffer_row, rows_per_matrix)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.matrices.raw.shape[1], self.matrices.raw.shape[2]

    def take(self, rows: Tensor | slice) -> "BatchedMatrix":
        if self.owner is None:
            return self
        return replace(self, owner=take(self.owner, rows), buffer_row=take(self.buffer_row, rows))

    def packed(self) -> "BatchedMatrix":
        """Drop the matrices or the buffer rows that no problem uses, if they are half or more."""
        owner, matrix_count = self.owner, len(self.matrices.raw)
        if owner is None:
            return self
        if 2 * len(owner) <= matrix_count:  # Each problem gets its own copy of its matrix.
            index = torch.arange(len(owner), device=owner.device)
            return BatchedMatrix(self.matrices.subset(owner), self.policy, index, index)
        if self.policy.repacks(len(owner), matrix_count * self.rows_per_matrix, *self.shape):
            return self.owned(self.matrices, self.policy, owner.cpu().numpy())
        return self

    def repeated(self, times: int) -> "BatchedMatrix":
        """Return the operator for a batch in which each problem is repeated `times` times."""
        if self.owner is None or self.buffer_row is None:
            return self
        rows = self.buffer_row[:, None] * times + torch.arange(times, device=self.owner.device)
        owner = self.owner[:, None].expand_as(rows).flatten()
        rows_per_matrix = self.rows_per_matrix * times
        return BatchedMatrix(self.matrices, self.policy, owner, rows.flatten(), rows_per_matrix)

    def finite(self) -> Tensor:
        return self.of_each_problem(self.matrices.finite)

    def weights(self, columns: Tensor) -> Tensor | None:
        """Return the weights of the (B, width) `columns`, or None if columns are not scaled."""
        weights = self.matrices.weights
        return None if weights is None else weights.flatten()[self._stacked(columns)]

    def all_weights(self) -> Tensor | None:
        """Return the weights of all columns, as (B, n), or as (1, n) if there is one matrix."""
        weights = self.matrices.weights
        return None if weights is None else self.of_each_problem(weights)

    def correlate(self, residual: Tensor) -> Tensor:
        """Return A^H r."""
        if self.matrices.atoms is not None:
            return self.times(residual, self.matrices.atoms.mH)
        return self._weighted(self.times(residual.conj(), self.matrices.raw).conj().resolve_conj())

    def apply(self, x: Tensor) -> Tensor:
        """Return A x."""
        if self.matrices.atoms is not None:
            return self.times(x, self.matrices.atoms)
        return self.times(self._weighted(x), self.matrices.raw.mT)

    def residual(self, y: Tensor, support: Support, values: Tensor) -> Tensor:
        """Return y - A x, where x has the `values` on the `support`."""
        m, n = self.shape
        atoms = self.matrices.atoms
        # On a GPU, `addmm` saves an operation. It takes one matrix, and on MPS only a real one.
        use_addmm = self.policy.accelerator and self.buffer_row is None and not y.is_complex()
        if atoms is None or not use_addmm:
            return y - self.apply_sparse(support.columns, values)
        x = spread(support.columns, values, n).view(-1, n)
        return y.reshape(-1, m).addmm(x, atoms[0], alpha=-1).view(y.shape)

    def apply_sparse(self, columns: Tensor, values: Tensor) -> Tensor:
        """Return A x, where x has (B, width) or (B, L, width) `values` on (B, width) `columns`."""
        n = self.shape[1]
        product = self._sum_rows_if_faster(self.matrices.atoms, columns, values, n)
        return self.apply(spread(columns, values, n)) if product is None else product

    def by_gram(self, x: Sparse) -> Tensor | None:
        """Return A^H A x from the Gram matrix, or None if a product with A^H would be faster."""
        m = self.shape[0]
        return self._sum_rows_if_faster(self.matrices.gram, x.support.columns, x.values, m)

    def _sum_rows_if_faster(
        self, stack: Tensor | None, rows: Tensor, values: Tensor, dense_rows: int
    ) -> Tensor | None:
        """Sum weighted rows of `stack`, or return None if a product over `dense_rows` is faster."""
        if stack is None or self.policy.accelerator:
            return None
        if not _is_sum_faster(stack, values, dense_rows):
            return None
        return sum_rows(stack.flatten(0, 1), self._stacked(rows), values)

    def gram_entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return the (B, i, j) inner products of the columns `rows[b, i]` and `columns[b, j]`."""
        gram = self.matrices.gram
        if gram is None:
            return matmul(self.atoms(rows), self.atoms(columns).mH)
        return self._gather_entries(gram, self._stacked(rows), columns)

    def submatrices(self, stack: Tensor, support: Support, is_large: bool) -> Submatrices:
        """Return M[S, S] for each support S and its problem's matrix M in the (T, n, n) `stack`."""
        rows, columns = self._stacked(support.columns), support.columns
        if is_large and self.policy.accelerator and stack.numel() < 2**31:
            rows, columns = rows.int(), columns.int()  # This halves the memory of the index.

        def entries(row_slots: slice, column_slots: slice) -> Tensor:
            return self._gather_entries(stack, rows[:, row_slots], columns[:, column_slots])

        def diagonal() -> Tensor:
            return stack.view(-1)[columns.add(rows, alpha=self.shape[1])].real

        return Submatrices(entries, diagonal, support.valid)

    def _gather_entries(self, stack: Tensor, stacked_rows: Tensor, columns: Tensor) -> Tensor:
        index = columns[:, None].add(stacked_rows[:, :, None], alpha=self.shape[1])
        flat = stack.view(-1)
        if self.policy.accelerator or is_tracked(stack):
            return flat.index_select(0, index.view(-1)).view(index.shape)
        # Unlike `index_select`, `gather` uses every core of a CPU. Its gradient would be vast.
        index_rows = index.flatten(0, 1)
        return flat.expand(len(index_rows), -1).gather(1, index_rows).view(index.shape)

    def atoms(self, columns: Tensor) -> Tensor:
        """Return the chosen columns of each problem's matrix, as (B, width, m)."""
        atoms = self.matrices.atoms
        if atoms is not None:
            rows = self._stacked(columns).flatten()
            return atoms.flatten(0, 1).index_select(0, rows).view(*columns.shape, -1)
        owner = 0 if self.owner is None else self.owner[:, None]
        chosen = self.matrices.raw.mT[owner, columns]
        weights = self.weights(columns)
        return chosen if weights is None else chosen.mul_(weights[:, :, None])

    def of_each_problem(self, stack: Tensor) -> Tensor:
        """Turn a row for each matrix into a row for each problem. A single row stays as it is."""
        return stack if self.owner is None else stack.index_select(0, self.owner)

    def times(self, vectors: Tensor, stack: Tensor) -> Tensor:
        """Multiply each problem's vectors by its matrix in `stack`, in one product per matrix."""
        if self.buffer_row is None:
            if vectors.ndim == 2:
                return vectors.mm(stack[0])
            return vectors.flatten(0, -2).mm(stack[0]).view(*vectors.shape[:-1], -1)
        zeros = zero_like(vectors).expand(len(stack) * self.rows_per_matrix, *vectors.shape[1:])
        buffer = zeros.index_put((self.buffer_row,), vectors).view(len(stack), -1, stack.shape[1])
        products = matmul(buffer, stack).view(*zeros.shape[:-1], -1)
        return products.index_select(0, self.buffer_row)

    def _weighted(self, vectors: Tensor) -> Tensor:
        if (weights := self.all_weights()) is None:
            return vectors
        return vectors * (weights if vectors.ndim == 2 else weights[:, None])

    def _stacked(self, columns: Tensor) -> Tensor:
        """Turn each problem's column numbers into indices among the T n columns of the stack."""
        if self.owner is None:
            return columns
        return columns.add(self.owner[:, None], alpha=self.shape[1])


def buffer_layout(owners: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a `BatchedMatrix`'s `owner` and `buffer_row` as one array, and `rows_per_matrix`."""
    order = np.argsort(owners, kind="stable")
    # A problem's rank is the number of earlier problems that use the same matrix.
    ranks = np.empty_like(owners)
    ranks[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    rows_per_matrix = int(ranks.max()) + 1
    return np.stack([owners, owners * rows_per_matrix + ranks]), rows_per_matrix


def _is_sum_faster(stack: Tensor, values: Tensor, dense_rows: int) -> bool:
    """Return whether `sum_rows` on a CPU beats a dense product over `dense_rows` rows."""
    # `embedding_bag` is tuned only for single precision, and lacks some kinds of derivative.
    if values.dtype != torch.float32 or is_tracked(values) or is_tracked(stack):
        return False
    row_cost = _CACHED_ROW_COST if stack[0].nbytes <= _CACHE_BYTES else _UNCACHED_ROW_COST
    # A product with few vectors is itself slow for each row, which lowers the relative cost.
    vectors_per_matrix = values.shape[:-1].numel() / len(stack)
    row_cost_limit = max(vectors_per_matrix / _MEMORY_BOUND_VECTORS, 1)
    return 0 < min(row_cost, row_cost_limit) * values.shape[-1] <= dense_rows


def sum_rows(matrix: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """Return sum_j values[b, ..., j] * matrix[rows[b, j]], without gathering the rows."""
    width = rows.shape[1]
    is_one_sum = values.numel() == width
    split = is_one_sum and width > 1 and width * matrix.shape[1] >= _MIN_ENTRIES_TO_SPLIT
    if values.ndim != 2:
        rows = rows[:, None].expand_as(values)
    bag_size = (width + 1) // 2 if split else width
    starts = torch.arange(0, values.numel(), bag_size, device=rows.device)
    sums = F.embedding_bag(
        rows.reshape(-1), matrix, starts, per_sample_weights=values.reshape(-1), mode="sum"
    )
    if split:
        sums = sums.sum(0)
    return sums.view(*values.shape[:-1], -1)
