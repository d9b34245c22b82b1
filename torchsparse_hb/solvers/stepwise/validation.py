"""Held-out errors along paths of forward selection, for every fold and ridge as one batch.

Exchanges would cost each path s^2 n operations a move, where adding a column costs one product
that all paths share.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.products import matmul
from ...core.tensors import norm
from ...linalg.matrices import normalizing_weights
from .rules import INSIDE

_SLOTS_AT_A_TIME = 16  # widening the basis copies it
_CONSTANT = 1e-12  # of a column's squares: less than this is what centring it rounds


class Folds(NamedTuple):
    """A real table in double precision, and each fold's weights for its rows."""

    X: Tensor  # (m, n)
    y: Tensor  # (m,)
    constant: Tensor  # (m,): the intercept's column, or zeros
    training: Tensor  # (F, m)
    held_out: Tensor  # (F, m)

    def with_few_rows(self) -> "Folds":
        """Rows that every fold treats alike give way to n + 2 that have the same Gram matrix."""
        weights, side = torch.cat([self.training, self.held_out]).T, self.X.shape[1] + 2
        if len(weights) <= 2 * side + len(self.training):
            return self
        level = weights.amax(1, keepdim=True)
        roles = (weights * normalizing_weights(level)).cpu()
        keys = roles @ torch.linspace(1, 2, roles.shape[1], dtype=roles.dtype, device="cpu").exp()
        keys, order = keys.sort()
        table = torch.cat([self.X, self.y[:, None], self.constant[:, None]], 1).mul_(level.sqrt())
        blocks, kinds = [], []
        for rows in order.split(keys.unique_consecutive(return_counts=True)[1].tolist()):
            block, own = table[rows], roles[rows]
            if len(rows) > side and (own == own[0]).all():
                block, own = torch.linalg.qr(block, mode="r").R, own[:side]
            blocks.append(block)
            kinds.append(own)
        table, roles = torch.cat(blocks), torch.cat(kinds).T.to(table.device)
        return Folds(table[:, :-2], table[:, -2], table[:, -1], *roles.chunk(2))


class Step(NamedTuple):
    """For each fold and ridge."""

    squares: Tensor  # the weighted sum of squared errors on the held-out rows
    column: Tensor  # the one that was added, or -1


def forward_paths(
    folds: Folds, ridges: Tensor, included: tuple[int, ...], rounding: float
) -> Iterator[Step]:
    """Sizes 0, 1, 2 and so on, each on the fold's own centred columns of unit norm.

    A path's vectors have an entry for every row, of which only the training rows count in inner
    products, and then one for the ridge of each chosen column. A column that lies
    within `rounding` of the span counts as inside it.
    """
    X, y, constant, training, held_out = folds
    (m, n), shape = X.shape, (len(training), len(ridges))
    averaging = training * constant * normalizing_weights(training @ constant.square())[:, None]
    means, uncentred = averaging @ X, training @ X.square()
    squares = uncentred - means * ((training * constant) @ X)
    scales = torch.where(squares > _CONSTANT * uncentred, squares.rsqrt(), 0)[:, None]
    centred = y - (averaging @ y)[:, None] * constant
    residual, target = centred[:, None].repeat(1, len(ridges), 1), (centred * training)[:, :, None]

    def correlate(vectors: Tensor) -> Tensor:
        return ((vectors[..., :m] * training[:, None]) @ X).mul_(scales)

    slopes, outside = correlate(residual), (scales > 0) + ridges[:, None]
    basis, metric = X.new_zeros(*shape, 0, m), training[:, None, None]
    column, inside = torch.full(shape, -1, device=X.device), max(INSIDE, (3 * rounding) ** 2)
    for size in range(n + 1):
        yield Step(matmul(residual.square(), held_out[:, :, None])[:, :, 0], column)
        if size == basis.shape[2]:
            basis = torch.nn.functional.pad(basis, (0, _SLOTS_AT_A_TIME) * 2)
            metric = torch.nn.functional.pad(metric, (0, _SLOTS_AT_A_TIME), value=1)
        column = slopes.square().div_(outside).masked_fill_(outside <= inside, -1).argmax(2)
        if size < len(included):
            column.fill_(included[size])
        scale = scales[:, 0].gather(1, column)[:, :, None]
        vector = X.new_zeros(*shape, 1, basis.shape[3])
        vector[:, :, 0, :m] = (X.T[column] - means.gather(1, column)[:, :, None] * constant) * scale
        vector[:, :, 0, m + size] = ridges.sqrt()
        for _ in range(2):  # twice is enough to be orthogonal
            vector -= matmul(matmul(vector * metric, basis[:, :, :size].mT), basis[:, :, :size])
        length = norm(vector * metric.sqrt(), keepdim=True)[:, :, 0]
        is_new = (length.square() > inside) & (outside.gather(2, column[:, :, None]) < torch.inf)
        basis[:, :, size] = vector = torch.where(is_new, vector[:, :, 0] / length, 0)
        share = matmul(vector[..., :m], target)
        residual.addcmul_(share, vector[..., :m], value=-1)
        overlaps = correlate(vector)
        slopes.addcmul_(share, overlaps, value=-1)
        outside.addcmul_(overlaps, overlaps, value=-1).scatter_(2, column[:, :, None], torch.inf)
        column = torch.where(is_new[:, :, 0] & (scale[:, :, 0] > 0), column, -1)
