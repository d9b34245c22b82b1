"""A shared matrix as each problem sees it under its own weights and ridge, with no copy of it.

A problem's matrix has its own scaled rows of A, and below them a diagonal for the ridge. Its
columns then have their own factors.
"""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.products import matmul
from ..operators.sample_weights import measured, returned
from .batched import BatchedMatrix, Changes, MatrixFree, Rows
from .sparse import Support, spread, take


@dataclass(frozen=True)
class AdjustedOperator:
    inner: BatchedMatrix | MatrixFree
    changes: Changes

    @property
    def is_stored(self) -> bool:
        return self.inner.is_stored

    @property
    def measured(self) -> int:
        """The rows above the diagonal."""
        rows = self.changes.rows
        return self.inner.shape[0] if rows is None else rows.places.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        rows, n = self.changes.rows, self.inner.shape[1]
        n *= 1 if rows is None else rows.channels
        return self.measured + n * (self.changes.diagonal is not None), n

    def take(self, rows: Tensor | slice) -> "AdjustedOperator":
        return AdjustedOperator(self.inner.take(rows), take(self.changes, rows))

    def packed(self) -> "AdjustedOperator":
        return replace(self, inner=self.inner.packed())

    def repeated(self, times: int) -> "AdjustedOperator":
        finite = self.finite()
        rows = torch.arange(len(finite) * times, device=finite.device) // times
        return AdjustedOperator(self.inner.repeated(times), take(self.changes, rows))

    def finite(self) -> Tensor:
        assert self.changes.is_finite is not None
        return self.changes.is_finite

    def weights(self, columns: Tensor) -> Tensor | None:
        weights = self.every_weight()
        return None if weights is None else weights.expand(len(columns), -1).gather(1, columns)

    def every_weight(self) -> Tensor | None:
        shared, own = self.inner.every_weight(), self.changes.factors
        return shared if own is None else own if shared is None else shared * own

    def correlate(self, residual: Tensor) -> Tensor:
        _, factors, rows, diagonal = self.changes
        top, bottom = residual[..., : self.measured], residual[..., self.measured :]
        if rows is None:
            products = self.inner.correlate(top)
        else:
            length = rows.channels * self.inner.shape[0]
            whole = returned(top, _for(top, rows.places), _for(top, rows.scales), length)
            products = self.inner.correlate(whole.view(len(top), -1, self.inner.shape[0]))
            products = products.reshape(*top.shape[:-1], -1)
        products = products if factors is None else products * _for(products, factors)
        return products if diagonal is None else products.addcmul(bottom, _for(bottom, diagonal))

    def apply(self, x: Tensor) -> Tensor:
        _, factors, rows, diagonal = self.changes
        scaled = x if factors is None else x * _for(x, factors)
        if rows is None:
            image = self.inner.apply(scaled)
        else:
            image = self.inner.apply(scaled.reshape(len(x), -1, self.inner.shape[1]))
            image = self._own(image.reshape(*x.shape[:-1], -1), rows)
        return image if diagonal is None else torch.cat([image, x * _for(x, diagonal)], -1)

    def residual(self, y: Tensor, support: Support, values: Tensor) -> Tensor:
        return y - self.apply(spread(support.columns, values, self.shape[1]))

    def atoms(self, columns: Tensor) -> Tensor:
        """(B, width, rows): the chosen columns."""
        top, diagonal = self.measured_atoms(columns), self.changes.diagonal
        if diagonal is None:
            return top
        entries = diagonal.gather(1, columns).to(top.dtype)[:, :, None]
        return F.pad(top, (0, self.shape[1])).scatter_(
            2, columns[:, :, None] + self.measured, entries
        )

    def measured_atoms(self, columns: Tensor) -> Tensor:
        (_, factors, rows, _), (m, n) = self.changes, self.inner.shape
        if rows is None:
            atoms = self.inner.atoms(columns)
        elif rows.channels == 1:
            atoms = self._own(self.inner.atoms(columns), rows)
        else:
            atoms = self._own(self.inner.atoms(columns % n), rows._replace(places=rows.places % m))
            atoms = atoms * ((columns // n)[:, :, None] == (rows.places // m)[:, None])
        return atoms if factors is None else atoms * factors.gather(1, columns)[:, :, None]

    def gram_entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        products = matmul(self.measured_atoms(rows), self.measured_atoms(columns).mH)
        if (diagonal := self.changes.diagonal) is None:
            return products
        squares = diagonal.gather(1, rows).square()[:, :, None]
        return products + squares * (rows[:, :, None] == columns[:, None])

    def is_wide(self, support: Support) -> Tensor:
        """(B,): whether the support has more columns than the problem has rows that count."""
        _, _, rows, diagonal = self.changes
        wide = support.mask().sum(1) > (self.measured if rows is None else (rows.scales > 0).sum(1))
        return wide if diagonal is None else wide & ~diagonal.any(1)

    @staticmethod
    def _own(images: Tensor, rows: Rows) -> Tensor:
        return measured(images, _for(images, rows.places), _for(images, rows.scales))


def _for(vectors: Tensor, each: Tensor) -> Tensor:
    """A row for each problem, shaped to meet its one or several `vectors`."""
    return each if vectors.ndim == 2 else each[:, None]


BatchedOperator = MatrixFree | BatchedMatrix | AdjustedOperator


def column_weights(operator: BatchedOperator) -> Tensor:
    """(B or 1, n), for a solver that always normalizes. A column that is left out has 0."""
    weights = operator.every_weight()
    assert weights is not None
    return weights
