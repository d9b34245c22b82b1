"""Choosing the size of a support by the extended BIC, with an allowance for systematic error."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import BLOCK_ELEMENTS, cast_like, norm
from ...linalg.adjusted import column_weights
from ...linalg.model import SparsityModel
from ...linalg.system import System
from .rules import min_sign_agreement

_TINY_RSS = 0.02**2  # as a fraction of the squared variation of y about its mean
# A tiny residual counts as at most this many samples, or 2 n if that is more, so that a long time
# series does not justify negligible terms.
_SAMPLES_IF_TINY = 64
_SAMPLES_IF_SYSTEMATIC = 8  # when the larger fit leaves a rough residual, and otherwise 1
ROWS_PER_SPARE_ROW = 10  # A fit on more columns than nine tenths of the rows comes close to any y.
# A search tries so many supports that it can meet single precision's tolerance by chance, unless it
# has this many more equations than unknowns.
SPARE_ROWS_IN_SINGLE = 6


def max_columns(m: int, is_single: bool = False) -> int:
    """Return the number of columns past which a fit on m rows comes close to any y."""
    spare_rows = max(2, m // ROWS_PER_SPARE_ROW)
    if is_single:
        spare_rows = max(spare_rows, min(SPARE_ROWS_IN_SINGLE, m // 2))
    return max(1, m - spare_rows)


def identifiable_units(m: int, model: SparsityModel, is_single: bool = False) -> int:
    """Return `max_columns` as a number of units of average width."""
    units = max_columns(m, is_single) * model.units // model.n
    return min(model.units, max(1, units, len(model.included)))


def is_smooth(system: System, residual: Tensor) -> Tensor:
    """Return whether each residual's neighbouring entries agree in sign far more than by chance."""
    # Signs are used so that a few large errors, as at the ends of a time series, do not decide.
    signs = system.by_channel(system.measured(residual)).sgn()
    count = signs[0].numel()
    agreement = torch.linalg.vecdot(signs[:, :, 1:], signs[:, :, :-1]).real.sum(1) / count
    return agreement > min_sign_agreement(count)


def _has_smooth_columns(system: System) -> Tensor | bool:
    """Return (B, 1): whether most columns change little from row to row, as along a trajectory.

    A table that is sorted by its target may have a smooth residual, but its columns are rough.
    """
    operator = system.operator
    if not operator.is_stored:
        return False
    weights = column_weights(operator)
    smooth_count = system.y.new_zeros(len(weights), dtype=torch.int64)
    indices = torch.arange(weights.shape[1], device=weights.device).expand_as(weights)
    block_size = max(1, BLOCK_ELEMENTS // (len(weights) * operator.measured))
    for block in indices.split(block_size, 1):
        columns = operator.measured_atoms(block)
        spread = norm(columns - columns.mean(2, keepdim=True))
        # The differences of white noise are sqrt(2) times as large as its spread.
        smooth_count += (norm(columns.diff()) < spread).sum(1)
    return (2 * smooth_count >= (weights > 0).sum(1))[:, None]


class Criterion(NamedTuple):
    """The extended Bayesian information criterion, samples * log(rss) + penalty.

    The penalty is log(m) for each real coefficient, plus twice the log of the number of supports
    of that size.
    """

    samples: Tensor  # (sizes,): the real degrees of freedom in the residual of each size
    penalty: Tensor  # (sizes,): infinite for a size that may not be chosen
    samples_if_tiny: int

    @classmethod
    def of(cls, model: SparsityModel, y: Tensor, sizes: int, most: float = 0.5) -> "Criterion":
        """Tabulate the sizes below `sizes`, and rule out fits on more than `most` * m columns."""
        m = y.shape[1] // model.channels
        reals_per_entry = 2 * model.channels if y.is_complex() else model.channels
        included = len(model.included)
        size = np.arange(sizes)
        columns = size * model.n / model.units
        # The number of supports is a binomial coefficient, which grows by this ratio at each size.
        growth = np.maximum(model.units - size + 1, 1) / np.maximum(size - included, 1)
        log_supports = np.cumsum(np.where(size > included, np.log(growth), 0))
        penalty = reals_per_entry * columns * np.log(m) + 2 * log_supports
        is_too_wide = (columns > most * m) & (size > included + 1)
        penalty[(size < included) | is_too_wide] = np.inf
        samples = reals_per_entry * np.maximum(m - columns, 1)
        table = cast_like(y.real, torch.from_numpy(np.stack([samples, penalty])))
        return cls(table[0], table[1], reals_per_entry * max(_SAMPLES_IF_TINY, 2 * model.n))

    def score(self, rss: Tensor, size: Tensor | slice = slice(None)) -> Tensor:
        """Return the criterion, for which lower is better."""
        return self.samples[0] * rss.log() + self.penalty[size]

    def choose_size(self, system: System, rss: Tensor, smooth: Tensor) -> Tensor:
        """Return the (B,) size to keep, given each size's rss and whether its residual is smooth.

        Size j beats a smaller size i if samples * log(rss_i / rss_j) exceeds the rise in penalty.
        The choice starts at the included units, and moves on to the first size that beats it until
        none does.
        """
        # The tables below are (B, i, j).
        samples = self._effective_samples(system, rss, smooth)
        evidence = samples.mul_((rss[:, :, None] / rss[:, None]).log_())
        beats = (evidence > self.penalty - self.penalty[:, None]).triu_(1)
        sizes = torch.arange(rss.shape[1], device=rss.device)
        successor = beats.to(torch.int8).argmax(2).maximum(sizes)  # i itself if no j beats it
        for _ in range(len(sizes).bit_length()):  # Each pass doubles the number of hops.
            successor = successor.gather(1, successor)
        return successor[:, len(system.model.included)]

    def _effective_samples(self, system: System, rss: Tensor, smooth: Tensor) -> Tensor:
        """Return (B, i, j): how many samples count when size j is compared with size i.

        A residual that is tiny and smooth, on smooth columns, is most likely a systematic error
        such as that of finite differences. More terms can fit it but should not, so it counts as
        very few samples. They must then cut it severalfold, and far more if it stays smooth. This
        is the only place where the order of the rows matters.
        """
        y = system.by_channel(system.measured(system.y))
        variation = norm((y - y.mean(2, keepdim=True)).flatten(1), keepdim=True).square()
        is_tiny = rss < _TINY_RSS * variation
        is_systematic = is_tiny & smooth
        if is_systematic.any():
            is_systematic &= _has_smooth_columns(system)
        if_tiny = self.samples.clamp_max(self.samples_if_tiny)
        samples = torch.where(is_tiny[:, :, None], if_tiny, self.samples)
        if_systematic = torch.where(smooth, 1, _SAMPLES_IF_SYSTEMATIC)
        return torch.where(is_systematic[:, :, None], if_systematic[:, None], samples)
