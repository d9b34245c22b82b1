"""Scales that give a matrix rows of one length and columns of one length.

A rank or a residual means little before that, since a row or column in large units hides the rest.
The scales come from Sinkhorn's iteration, which normalises the rows and the columns in turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.products import matmul
from ..core.tensors import seeded_probes, squared_magnitude
from .base import Operator

MAX_EVEN_RATIO = 100  # Lengths within this factor of each other count as even.
_MATRIX_ROUNDS, _OPERATOR_ROUNDS = 30, 4  # A dense matrix needs about 3, and a sparse one more.
_PROBES = 16  # They give each length of an operator to within a factor of about 2.
# A row or column below this share of the longest is zero but for rounding, in any precision.
_NEGLIGIBLE = 1e-15


class Scales(NamedTuple):
    """diag(rows) A diag(columns) has unit columns, and rows of like lengths."""

    rows: Tensor  # (T, m)
    columns: Tensor  # (T, n)

    def is_uneven(self) -> Tensor:
        """Return (T,): whether A itself is far from that."""
        return is_uneven(self.rows) | is_uneven(self.columns)

    def applied_to(self, matrices: Tensor) -> Tensor:
        return matrices * self.rows[:, :, None] * self.columns[:, None]


def is_uneven(scales: Tensor) -> Tensor:
    return scales.amax(1) > MAX_EVEN_RATIO * scales.amin(1)


def equilibrate_matrices(matrices: Tensor) -> Scales:
    """Return the scales of finite (T, m, n) matrices in double precision."""
    magnitudes = matrices.abs()
    largest = magnitudes.amax((1, 2), keepdim=True)
    largest = largest.masked_fill(largest == 0, 1)
    squares = magnitudes.div_(largest).square_()
    rows, columns = _sinkhorn(
        lambda scales: matmul(scales.square()[:, None], squares.mT)[:, 0].sqrt(),
        lambda scales: matmul(scales.square()[:, None], squares)[:, 0].sqrt(),
        torch.ones_like(squares[:, :, 0]),
        torch.ones_like(squares[:, 0]),
        _MATRIX_ROUNDS,
    )
    return Scales(rows, columns / largest[:, 0])


def equilibrate_operator(operator: Operator, weights: Tensor | None, like: Tensor) -> Scales:
    """Estimate the scales of an operator, whose columns have `weights`, from random products."""
    m, n = operator.shape
    factors = 1 if weights is None else weights

    def lengths(product: Callable[[Tensor], Tensor], scales: Tensor) -> Tensor:
        probes = (seeded_probes(scales.shape, like, seed) for seed in range(_PROBES))
        total = squared_magnitude(product(scales * next(probes)))
        for probe in probes:
            total += squared_magnitude(product(scales * probe))
        return (total / (_PROBES * (2 if like.is_complex() else 1))).sqrt().nan_to_num(0, 0)

    return _sinkhorn(
        lambda scales: lengths(lambda x: operator._forward(factors * x), scales),
        lambda scales: lengths(lambda y: factors * operator._adjoint(y), scales),
        like.real.new_ones(1, m),
        like.real.new_ones(1, n),
        _OPERATOR_ROUNDS,
    )


def _sinkhorn(
    row_lengths: Callable[[Tensor], Tensor],
    column_lengths: Callable[[Tensor], Tensor],
    unit_rows: Tensor,
    unit_columns: Tensor,
    rounds: int,
) -> Scales:
    """Each function gives the lengths along one side, under the given scales of the other."""
    rows = _reciprocal(row_lengths(unit_columns))
    columns = _reciprocal(column_lengths(unit_rows))
    needs_scales = (is_uneven(rows) | is_uneven(columns))[:, None]
    if not needs_scales.any():
        return Scales(unit_rows, columns)
    for _ in range(rounds):
        rows = _reciprocal(row_lengths(_reciprocal(column_lengths(rows))))
    rows = _unless_negligible(rows)
    rows = (rows / rows.amin(1, keepdim=True)).where(needs_scales, 1)
    return Scales(rows, _unless_negligible(_reciprocal(column_lengths(rows))))


def _reciprocal(lengths: Tensor) -> Tensor:
    """Return 1 / lengths, and the smallest of those for a length that cannot be squared."""
    is_usable = lengths > torch.finfo(lengths.dtype).tiny ** 0.5
    lengths = lengths.where(is_usable, lengths.amax(1, keepdim=True))
    return lengths.masked_fill(lengths == 0, 1).reciprocal()


def _unless_negligible(scales: Tensor) -> Tensor:
    """Give the smallest scale to what is only rounding error, so that it stays small."""
    smallest = scales.amin(1, keepdim=True)
    return scales.where(_NEGLIGIBLE * scales < smallest, smallest)
