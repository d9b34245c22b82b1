"""A shared matrix under each problem's sample weights and ridge.

`AdjustedOperator` makes no copy of it. With the fields of `Adjustments`, the matrix of one problem
is two blocks, one above the other:

    diag(rows.scales) A[rows.places] diag(factors)    the measured rows
    diag(diagonal)                                    the ridge, for which y is zero
"""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.products import matmul
from ..operators.sample_weights import gather_scaled, scatter_scaled
from .batched import Adjustments, BatchedMatrix, MatrixFree, SampleWeights
from .sparse import Support, spread, take


@dataclass(frozen=True)
class AdjustedOperator:
    """The `inner` operator with each problem's adjustments. It has `BatchedMatrix`'s methods."""

    inner: BatchedMatrix | MatrixFree
    adjustments: Adjustments

    @property
    def is_stored(self) -> bool:
        return self.inner.is_stored

    @property
    def measured(self) -> int:
        """The number of rows above those of the ridge."""
        rows = self.adjustments.rows
        return self.inner.shape[0] if rows is None else rows.places.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        n = self.inner.shape[1]
        if self.adjustments.rows is not None:
            n *= self.adjustments.rows.channels
        ridge_rows = 0 if self.adjustments.diagonal is None else n
        return self.measured + ridge_rows, n

    def take(self, rows: Tensor | slice) -> "AdjustedOperator":
        return AdjustedOperator(self.inner.take(rows), take(self.adjustments, rows))

    def packed(self) -> "AdjustedOperator":
        return replace(self, inner=self.inner.packed())

    def repeated(self, times: int) -> "AdjustedOperator":
        finite = self.finite()
        originals = torch.arange(len(finite) * times, device=finite.device) // times
        return AdjustedOperator(self.inner.repeated(times), take(self.adjustments, originals))

    def finite(self) -> Tensor:
        assert self.adjustments.is_finite is not None
        return self.adjustments.is_finite

    def weights(self, columns: Tensor) -> Tensor | None:
        weights = self.all_weights()
        return None if weights is None else weights.expand(len(columns), -1).gather(1, columns)

    def all_weights(self) -> Tensor | None:
        shared, factors = self.inner.all_weights(), self.adjustments.factors
        if factors is None:
            return shared
        return factors if shared is None else shared * factors

    def correlate(self, residual: Tensor) -> Tensor:
        _, factors, rows, diagonal = self.adjustments
        top, bottom = residual[..., : self.measured], residual[..., self.measured :]
        if rows is None:
            products = self.inner.correlate(top)
        else:
            places, scales = _aligned(rows.places, top), _aligned(rows.scales, top)
            m = self.inner.shape[0]
            on_all_rows = scatter_scaled(top, places, scales, rows.channels * m)
            products = self.inner.correlate(on_all_rows.view(len(top), -1, m))
            products = products.reshape(*top.shape[:-1], -1)
        if factors is not None:
            products = products * _aligned(factors, products)
        if diagonal is not None:
            products = products.addcmul(bottom, _aligned(diagonal, bottom))
        return products

    def apply(self, x: Tensor) -> Tensor:
        _, factors, rows, diagonal = self.adjustments
        scaled = x if factors is None else x * _aligned(factors, x)
        if rows is None:
            top = self.inner.apply(scaled)
        else:
            top = self.inner.apply(scaled.reshape(len(x), -1, self.inner.shape[1]))
            top = _weighted_rows(top.reshape(*x.shape[:-1], -1), rows)
        return top if diagonal is None else torch.cat([top, x * _aligned(diagonal, x)], -1)

    def residual(self, y: Tensor, support: Support, values: Tensor) -> Tensor:
        return y - self.apply(spread(support.columns, values, self.shape[1]))

    def atoms(self, columns: Tensor) -> Tensor:
        top = self.measured_atoms(columns)
        if (diagonal := self.adjustments.diagonal) is None:
            return top
        ridge_entries = diagonal.gather(1, columns).to(top.dtype)[:, :, None]
        atoms = F.pad(top, (0, self.shape[1]))
        return atoms.scatter_(2, columns[:, :, None] + self.measured, ridge_entries)

    def measured_atoms(self, columns: Tensor) -> Tensor:
        """Return the chosen columns without the rows of the ridge, as (B, width, measured)."""
        _, factors, rows, _ = self.adjustments
        if rows is None:
            atoms = self.inner.atoms(columns)
        elif rows.channels == 1:
            atoms = _weighted_rows(self.inner.atoms(columns), rows)
        else:
            # The matrix is block diagonal, so a column is zero on the rows of other channels.
            m, n = self.inner.shape
            atoms = self.inner.atoms(columns % n)
            atoms = _weighted_rows(atoms, rows._replace(places=rows.places % m))
            atoms = atoms * ((columns // n)[:, :, None] == (rows.places // m)[:, None])
        return atoms if factors is None else atoms * factors.gather(1, columns)[:, :, None]

    def gram_entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        products = matmul(self.measured_atoms(rows), self.measured_atoms(columns).mH)
        if (diagonal := self.adjustments.diagonal) is None:
            return products
        squares = diagonal.gather(1, rows).square()[:, :, None]
        return products + squares * (rows[:, :, None] == columns[:, None])

    def is_wide(self, support: Support) -> Tensor:
        """Return whether each support has more columns than its problem has nonzero rows."""
        _, _, rows, diagonal = self.adjustments
        sizes = support.mask().sum(1)
        is_wide = sizes > (self.measured if rows is None else (rows.scales > 0).sum(1))
        return is_wide if diagonal is None else is_wide & ~diagonal.any(1)


class StackedRidge(BatchedMatrix):
    """One stored matrix whose last n rows are those of a ridge that all problems share."""

    @property
    def measured(self) -> int:
        rows, n = self.shape
        return rows - n

    def measured_atoms(self, columns: Tensor) -> Tensor:
        return self.atoms(columns)[:, :, : self.measured]

    def is_wide(self, support: Support) -> Tensor:
        return torch.zeros_like(support.columns[:, 0], dtype=torch.bool)


def _weighted_rows(vectors: Tensor, rows: SampleWeights) -> Tensor:
    """Select and scale each problem's rows from `vectors`, which have all the rows of A."""
    return gather_scaled(vectors, _aligned(rows.places, vectors), _aligned(rows.scales, vectors))


def _aligned(per_problem: Tensor, vectors: Tensor) -> Tensor:
    """Shape a (B, length) tensor so that it broadcasts over each problem's `vectors`."""
    return per_problem if vectors.ndim == 2 else per_problem[:, None]


BatchedOperator = MatrixFree | BatchedMatrix | AdjustedOperator


def column_weights(operator: BatchedOperator) -> Tensor:
    """Return the (B or 1, n) weights of a normalized operator. An excluded column has 0."""
    weights = operator.all_weights()
    assert weights is not None
    return weights
