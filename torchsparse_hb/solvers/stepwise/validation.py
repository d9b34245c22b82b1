"""Held-out errors along paths of forward selection, for every fold and ridge as one batch.

The paths make no exchanges. Those would cost each path s^2 n operations a move, whereas adding a
column costs one matrix product that all paths share. Shapes use F folds and R ridges.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.products import matmul
from ...core.tensors import norm
from ...linalg.matrices import normalizing_weights
from .rules import IN_SPAN

_SLOTS_AT_A_TIME = 16  # Widening the basis copies it.
_CONSTANT = 1e-12  # A column is constant if centring leaves less than this fraction of its squares.


class Folds(NamedTuple):
    """A real table in double precision, and each fold's weights for its rows."""

    X: Tensor  # (m, n)
    y: Tensor  # (m,)
    constant: Tensor  # (m,): the intercept's column, or zeros
    training: Tensor  # (F, m)
    held_out: Tensor  # (F, m)

    def reduced_by_qr(self) -> "Folds":
        """Replace rows that all folds treat alike by n + 2 rows that have the same Gram matrix."""
        weights = torch.cat([self.training, self.held_out]).T
        width = self.X.shape[1] + 2
        if len(weights) <= 2 * width + len(self.training):
            return self
        # Each row's largest weight moves into the table, which leaves a pattern over the folds.
        largest = weights.amax(1, keepdim=True)
        patterns = (weights * normalizing_weights(largest)).cpu()
        table = torch.cat([self.X, self.y[:, None], self.constant[:, None]], 1).mul_(largest.sqrt())
        # Sorting by a hash brings equal patterns together.
        hashing = torch.linspace(1, 2, patterns.shape[1], dtype=patterns.dtype, device="cpu").exp()
        hashes, order = (patterns @ hashing).sort()
        _, counts = hashes.unique_consecutive(return_counts=True)
        blocks, block_patterns = [], []
        for rows in order.split(counts.tolist()):
            block, pattern = table[rows], patterns[rows]
            if len(rows) > width and (pattern == pattern[0]).all():
                block, pattern = torch.linalg.qr(block, mode="r").R, pattern[:width]
            blocks.append(block)
            block_patterns.append(pattern)
        table = torch.cat(blocks)
        training, held_out = torch.cat(block_patterns).T.to(table.device).chunk(2)
        return Folds(table[:, :-2], table[:, -2], table[:, -1], training, held_out)


class Step(NamedTuple):
    """One size of every path. Both fields are (F, R)."""

    squares: Tensor  # the weighted sum of squared errors on the held-out rows
    column: Tensor  # the column that was added, or -1


def forward_paths(
    folds: Folds, ridges: Tensor, included: tuple[int, ...], rounding: float
) -> Iterator[Step]:
    """Yield sizes 0, 1, 2 and so on of forward selection, which takes the `included` columns first.

    Each fold centres its columns and scales them to unit norm on its own training rows. A column
    that lies within `rounding` of the span counts as inside it.
    """
    paths = _ForwardSelection(folds, ridges, in_span=max(IN_SPAN, (3 * rounding) ** 2))
    added = torch.full((len(folds.training), len(ridges)), -1, device=folds.X.device)
    for size in range(folds.X.shape[1] + 1):
        yield Step(matmul(paths.residual.square(), folds.held_out[:, :, None])[:, :, 0], added)
        column = paths.best_column()
        if size < len(included):
            column.fill_(included[size])
        added = torch.where(paths.add(column, size), column, -1)


class _ForwardSelection:
    """Orthogonal least squares for every fold and ridge.

    A basis vector has an entry for each row of the table, and then one for the ridge row of each
    chosen column. Held-out rows have no weight in inner products. They go through the same updates
    as the others, so their entries in the residual are the errors of the fit's predictions.
    """

    def __init__(self, folds: Folds, ridges: Tensor, in_span: float) -> None:
        X, y, constant, training, _ = folds
        self.folds, self.ridges, self.in_span = folds, ridges, in_span
        averaging = training * constant * normalizing_weights(training @ constant.square())[:, None]
        self.means = averaging @ X
        uncentred = training @ X.square()
        squares = uncentred - self.means * ((training * constant) @ X)
        self.scales = torch.where(squares > _CONSTANT * uncentred, squares.rsqrt(), 0)[:, None]
        centred_y = y - (averaging @ y)[:, None] * constant
        self.residual = centred_y[:, None].repeat(1, len(ridges), 1)  # (F, R, m)
        self.weighted_y = (centred_y * training)[:, :, None]
        self.correlations = self._correlate(self.residual)  # (F, R, n)
        # These are the columns' squared distances from the span, and infinity for chosen columns.
        self.distances = (self.scales > 0) + ridges[:, None]
        self.basis = X.new_zeros(len(training), len(ridges), 0, len(X))
        self.row_weights = training[:, None, None]

    def best_column(self) -> Tensor:
        """Return the (F, R) columns that lower the squared residual most."""
        gains = self.correlations.square().div_(self.distances)
        return gains.masked_fill_(self.distances <= self.in_span, -1).argmax(2)

    def add(self, column: Tensor, size: int) -> Tensor:
        """Add `column` to paths that have `size` columns, and return where it is a new feature."""
        X, constant, m = self.folds.X, self.folds.constant, len(self.folds.X)
        if size == self.basis.shape[2]:
            self.basis = F.pad(self.basis, (0, _SLOTS_AT_A_TIME, 0, _SLOTS_AT_A_TIME))
            self.row_weights = F.pad(self.row_weights, (0, _SLOTS_AT_A_TIME), value=1)
        index = column[:, :, None]
        scale = self.scales[:, 0].gather(1, column)[:, :, None]
        mean = self.means.gather(1, column)[:, :, None]
        vector = X.new_zeros(*column.shape, 1, self.basis.shape[3])
        vector[:, :, 0, :m] = (X.T[column] - mean * constant) * scale
        vector[:, :, 0, m + size] = self.ridges.sqrt()

        basis = self.basis[:, :, :size]
        for _ in range(2):  # Two passes of Gram-Schmidt make it orthogonal to working precision.
            vector -= matmul(matmul(vector * self.row_weights, basis.mT), basis)
        length = norm(vector * self.row_weights.sqrt(), keepdim=True)[:, :, 0]
        is_new = (length.square() > self.in_span) & (self.distances.gather(2, index) < torch.inf)
        vector = torch.where(is_new, vector[:, :, 0] / length, 0)
        self.basis[:, :, size] = vector

        y_overlap = matmul(vector[..., :m], self.weighted_y)
        self.residual.addcmul_(y_overlap, vector[..., :m], value=-1)
        overlaps = self._correlate(vector[..., :m])
        self.correlations.addcmul_(y_overlap, overlaps, value=-1)
        self.distances.addcmul_(overlaps, overlaps, value=-1).scatter_(2, index, torch.inf)
        return is_new[:, :, 0] & (scale[:, :, 0] > 0)

    def _correlate(self, vectors: Tensor) -> Tensor:
        """Return products with the scaled columns. The vectors are centred, so X need not be."""
        return ((vectors * self.folds.training[:, None]) @ self.folds.X).mul_(self.scales)
