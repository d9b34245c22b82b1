"""How many units the data support: the extended BIC, with one allowance for errors of method."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import BLOCK_ELEMENTS, norm, stored_as
from ...linalg.adjusted import column_weights
from ...linalg.model import SparsityModel
from ...linalg.system import System
from .rules import least_agreement

_TINY = 0.02**2  # of the squared variation of y about its mean
_FEWEST_SAMPLES = 8  # that an error of method counts as, against terms that leave it rough
_SAMPLES_IF_TINY = 64  # or 2 n: against a tiny residual, so that a long record adds no trifles
ROWS_FOR_A_SPARE = 10  # a fit on more than nine tenths of the rows comes close to any y
# A search tries so many supports that it can meet single precision's tolerance by luck, unless it
# has this many equations to spare.
SPARE_AGAINST_LUCK = 6


def most_columns(m: int, is_single: bool = False) -> int:
    """A fit on more columns than this comes close to any y."""
    spare = max(2, m // ROWS_FOR_A_SPARE, min(SPARE_AGAINST_LUCK, m // 2) * is_single)
    return max(1, m - spare)


def most_units(m: int, model: SparsityModel, is_single: bool = False) -> int:
    most = most_columns(m, is_single) * model.units // model.n
    return min(model.units, max(1, most, len(model.included)))


def is_smooth(residual: Tensor) -> Tensor:
    """Whether neighbouring entries of (B, L, m) residuals agree in sign, far past chance."""
    signs = residual.sgn()  # so that a few large errors, as at the ends of a record, do not decide
    count = signs[0].numel()
    agreement = torch.linalg.vecdot(signs[:, :, 1:], signs[:, :, :-1]).real.sum(1) / count
    return agreement > least_agreement(count)


def follows_a_curve(system: System) -> Tensor | bool:
    """(B, 1): whether most columns change little from row to row, as along a trajectory.

    In a table that is sorted by its target the residual may do that, but the columns do not.
    """
    operator = system.operator
    if not operator.is_stored:
        return False
    m, weights = operator.measured, column_weights(operator)
    smooth = system.y.new_zeros(len(weights), dtype=torch.int64)
    numbers = torch.arange(weights.shape[1], device=weights.device).expand_as(weights)
    for block in numbers.split(max(1, BLOCK_ELEMENTS // (len(weights) * m)), 1):
        columns = operator.measured_atoms(block)
        spread = norm(columns - columns.mean(2, keepdim=True))
        smooth += (norm(columns.diff()) < spread).sum(1)  # sqrt(2) times it for noise
    return (2 * smooth >= (weights > 0).sum(1))[:, None]


class Criterion(NamedTuple):
    """Of two sizes, the larger wins if samples * log(rss ratio) exceeds the rise in the penalty."""

    samples: Tensor  # (sizes,): real numbers in y that a fit of each size leaves free
    penalty: Tensor  # (sizes,): infinite for fits on more than the share `most` of the rows
    most_samples: int  # to count against a tiny residual

    @classmethod
    def of(cls, model: SparsityModel, y: Tensor, sizes: int, most: float = 0.5) -> "Criterion":
        m = y.shape[1] // model.channels
        size, each = np.arange(sizes), model.channels * (1 + y.is_complex())
        columns = size * model.n / model.units
        least = len(model.included)
        ways = np.maximum(model.units - size + 1, 1) / np.maximum(size - least, 1)
        penalty = each * columns * np.log(m) + 2 * np.cumsum(np.log(ways) * (size > least))
        penalty[(size < least) | ((columns > most * m) & (size > least + 1))] = np.inf
        table = torch.from_numpy(np.stack([each * np.maximum(m - columns, 1), penalty]))
        samples, penalties = stored_as(y.real, table)
        return cls(samples, penalties, each * max(_SAMPLES_IF_TINY, 2 * model.n))

    def score(self, rss: Tensor, size: Tensor | slice = slice(None)) -> Tensor:
        """Lower is better."""
        return self.samples[0] * rss.log() + self.penalty[size]

    def best(self, system: System, rss: Tensor, smooth: Tensor) -> Tensor:
        """The size to keep, given each size's squared residual and whether that `is_smooth`.

        Here alone the order of the rows matters. A residual that is tiny and smooth, on smooth
        columns, is most likely an error of method such as that of finite differences. More terms
        can fit it but should not: they must cut it severalfold, and far more if it stays smooth.
        """
        y = system.by_channel(system.measured(system.y))
        tiny = rss < _TINY * norm((y - y.mean(2, keepdim=True)).flatten(1), keepdim=True).square()
        of_method = tiny & smooth
        if of_method.any():
            of_method &= follows_a_curve(system)
        # Along the second dimension lies a size, and along the third each that could replace it.
        weight = torch.where(
            tiny[:, :, None], self.samples.clamp_max(self.most_samples), self.samples
        )
        against_method = torch.where(smooth, 1, _FEWEST_SAMPLES)
        weight = torch.where(of_method[:, :, None], against_method[:, None], weight)
        evidence = weight.mul_((rss[:, :, None] / rss[:, None]).log_())
        wins = (evidence > self.penalty - self.penalty[:, None]).triu_(1)
        sizes = torch.arange(rss.shape[1], device=rss.device)
        successor = wins.to(torch.int8).argmax(2).maximum(sizes)  # the first to win, or itself
        for _ in range(len(sizes).bit_length()):
            successor = successor.gather(1, successor)
        return successor[:, len(system.model.included)]
