"""The products with A that a chunk of problems needs, for stored matrices and for operators."""

from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import large_empty
from ..operators import Operator
from .matrices import Matrices
from .policy import Policy, copies_rows, is_accelerator
from .sparse import Sparse, take


def sum_rows(table: Tensor, rows: Tensor, factors: Tensor) -> Tensor:
    """sum_j factors[b, j] * table[rows[b, j]], without gathering the rows."""
    count, width = rows.shape
    shared_out = count == 1 and width * table.shape[1] >= 2**18  # one sum would use one core
    step = -(-width // 2) if shared_out else width
    starts = torch.arange(0, count * width, step, device=rows.device, dtype=rows.dtype)
    sums = F.embedding_bag(
        rows.reshape(-1), table, starts, per_sample_weights=factors.reshape(-1), mode="sum"
    )
    return sums.sum(0, keepdim=True) if shared_out else sums


def submatrix(table: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """(B, i, j): table[rows[b, i], columns[b, j]]."""
    count, height, width, n = *rows.shape, columns.shape[1], table.shape[1]
    if copies_rows(table.device, height, width, n):
        blocks = large_empty(table, count, height, width)
        for block, chosen, places in zip(blocks, rows, columns, strict=True):
            for strip, lines in zip(block.split(128), chosen.split(128), strict=True):
                torch.gather(table.index_select(0, lines), 1, places.expand_as(strip), out=strip)
        return blocks
    if is_accelerator(table.device):
        index = torch.int32 if table.numel() < 2**31 else torch.int64  # half the memory
        places = (rows * n).to(index)[:, :, None] + columns.to(index)[:, None, :]
        return table.view(-1).index_select(0, places.view(-1)).view(count, height, width)
    # gather is parallel over its first dimension, and faster than take or indexing.
    places = ((rows * n)[:, :, None] + columns[:, None, :]).view(count * height, width)
    return table.view(1, -1).expand(len(places), -1).gather(1, places).view(count, height, width)


@dataclass(frozen=True)
class OperatorSensing:
    """One operator, known only by its products, for every problem."""

    operator: Operator
    column_weights: Tensor | None
    is_finite: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def take(self, rows: Tensor | slice) -> "OperatorSensing":
        return self

    def packed(self) -> "OperatorSensing":
        return self

    def finite(self) -> Tensor:
        return self.is_finite

    def weights(self, columns: Tensor) -> Tensor | None:
        return None if self.column_weights is None else self.column_weights[columns]

    def correlate(self, residual: Tensor) -> Tensor:
        products = self.operator._adjoint(residual)
        if self.column_weights is None:
            return products.clone(memory_format=torch.contiguous_format)
        return (products * self.column_weights).contiguous()

    def synthesize(self, x: Sparse) -> Tensor:
        weights = self.weights(x.support.columns)
        zeros = x.values.new_zeros(len(x.values), self.shape[1])
        return self.operator._forward(x.add_to(zeros, weights))


@dataclass(frozen=True)
class MatrixSensing:
    """Problem b uses matrix `owner[b]`, and row `place[b]` of a table with `slots` each."""

    matrices: Matrices
    policy: Policy
    owner: Tensor | None = None  # None where all share one matrix
    place: Tensor | None = None
    slots: int = 1

    @classmethod
    def owned(cls, matrices: Matrices, policy: Policy, owners: np.ndarray) -> "MatrixSensing":
        if len(matrices.raw) == 1:
            return cls(matrices, policy)
        order = np.argsort(owners, kind="stable")
        slots = np.empty_like(owners)
        slots[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
        most = int(slots.max()) + 1
        placed = torch.from_numpy(np.stack([owners, owners * most + slots]))
        owner, place = placed.to(matrices.raw.device).unbind()
        return cls(matrices, policy, owner, place, most)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices.raw.shape[1], self.matrices.raw.shape[2]

    def take(self, rows: Tensor | slice) -> "MatrixSensing":
        if self.owner is None:
            return self
        return replace(self, owner=take(self.owner, rows), place=take(self.place, rows))

    def packed(self) -> "MatrixSensing":
        """Stop multiplying for the slots and matrices that no problem uses, once most are idle."""
        owner, count = self.owner, len(self.matrices.raw)
        if owner is None or self.policy.sums_rows:
            return self
        if 2 * len(owner) <= count:
            own = torch.arange(len(owner), device=owner.device)
            subset = self.matrices.subset(owner)
            return MatrixSensing(subset, self.policy, own, own)
        if self.policy.repacks(len(owner), count * self.slots, *self.shape):
            return self.owned(self.matrices, self.policy, owner.cpu().numpy())
        return self

    def finite(self) -> Tensor:
        return self.of_each_problem(self.matrices.finite)

    def weights(self, columns: Tensor) -> Tensor | None:
        weights = self.matrices.weights
        return None if weights is None else weights.flatten()[self._stacked(columns)]

    def correlate(self, residual: Tensor) -> Tensor:
        """A^H r."""
        raw, weights, atoms = self.matrices.raw, self.matrices.weights, self.matrices.atoms
        m, n = self.shape
        few_per_matrix = self.owner is not None and min(self.slots, len(self.owner)) <= 2
        if (
            self.owner is not None
            and few_per_matrix
            and self.policy.sums_rows
            and raw.is_contiguous()
        ):
            rows = self.owner[:, None] * m + torch.arange(m, device=raw.device)
            products = sum_rows(raw.view(-1, n), rows, residual)
        elif atoms is not None:
            return self.times(residual, atoms.mH)
        else:
            products = self.times(residual.conj(), raw).conj().resolve_conj()
        return products if weights is None else products * self.of_each_problem(weights)

    def synthesize(self, x: Sparse) -> Tensor:
        """A x."""
        atoms, columns = self.matrices.atoms, x.support.columns
        if atoms is None:
            zeros = x.values.new_zeros(len(x.values), self.shape[1])
            return self.times(x.add_to(zeros, self.weights(columns)), self.matrices.raw.mT)
        if self.policy.sums_rows:
            return sum_rows(atoms.flatten(0, 1), self._stacked(columns), x.values)
        return self.times(x.dense(self.shape[1]), atoms)

    def gram_product(self, x: Sparse) -> Tensor:
        """A^H A x from the stored Gram matrix."""
        assert self.matrices.gram is not None
        return sum_rows(
            self.matrices.gram.flatten(0, 1), self._stacked(x.support.columns), x.values
        )

    def gram_entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """(B, i, j): the inner products of the columns `rows[b, i]` and `columns[b, j]` of A."""
        gram = self.matrices.gram
        if gram is None:
            return self.atoms(rows) @ self.atoms(columns).mH
        return submatrix(gram.flatten(0, 1), self._stacked(rows), columns)

    def atoms(self, columns: Tensor) -> Tensor:
        """(B, width, m): the chosen columns of each problem's matrix."""
        raw, atoms = self.matrices.raw, self.matrices.atoms
        count, width = columns.shape
        if atoms is not None:
            rows = self._stacked(columns).flatten()
            return atoms.flatten(0, 1).index_select(0, rows).view(count, width, -1)
        m, n = self.shape
        if self.owner is None:
            chosen = raw.expand(count, m, n).gather(2, columns[:, None, :].expand(-1, m, -1))
        elif raw.is_contiguous():
            # A view whose row i starts i rows into the stack reaches row i of every matrix.
            reach = raw.as_strided((count, m, raw.numel() - (m - 1) * n), (0, n, 1))
            places = columns + self.owner[:, None] * (m * n)
            chosen = reach.gather(2, places[:, None, :].expand(-1, m, -1))
        else:
            chosen = raw.mT[self.owner[:, None], columns].mT
        weights = self.weights(columns)
        return (chosen if weights is None else chosen.mul_(weights[:, None, :])).mT

    def of_each_problem(self, stack: Tensor) -> Tensor:
        return stack if self.owner is None else stack.index_select(0, self.owner)

    def _stacked(self, columns: Tensor) -> Tensor:
        return columns if self.owner is None else columns + self.owner[:, None] * self.shape[1]

    def times(self, vectors: Tensor, stack: Tensor) -> Tensor:
        """Each vector times its own matrix, as one product per matrix."""
        if self.place is None:
            return vectors @ stack[0]
        table = vectors.new_zeros(len(stack) * self.slots, vectors.shape[1])
        table = table.index_put_((self.place,), vectors).view(len(stack), self.slots, -1)
        return table.bmm(stack).flatten(0, 1).index_select(0, self.place)


Sensing = OperatorSensing | MatrixSensing
