"""How many units the data support: the extended BIC, with allowance for noise that is not white."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.model import SparsityModel
from ..linalg.system import System

_SMALL = 0.02**2  # of ||y||^2
_FEWEST_SAMPLES = 8


def most_columns(m: int) -> int:
    """A fit on more columns than this comes close to any y."""
    return max(1, m - max(2, m // 10))


def most_units(m: int, model: SparsityModel) -> int:
    return min(model.units, max(1, most_columns(m) * model.units // model.n))


def smoothness(residual: Tensor) -> Tensor:
    """The correlation of neighbouring entries of (B, L, m) residuals, past what chance gives."""
    signs = residual.sgn()  # so that a few large errors, as at the ends of a record, do not decide
    agreement = (
        torch.linalg.vecdot(signs[:, :, 1:], signs[:, :, :-1]).real.sum(1) / signs[0].numel()
    )
    return torch.where(agreement > 3 / signs[0].numel() ** 0.5, (agreement * torch.pi / 2).sin(), 0)


class Criterion(NamedTuple):
    """Of two sizes, the larger wins if samples * log(rss ratio) exceeds the rise in the penalty."""

    samples: Tensor  # (sizes,): real numbers in y that a fit of each size leaves free
    penalty: Tensor  # (sizes,): infinite for fits on over half of the rows
    most_samples: int  # to count against a small residual, so that a long record adds no trifles

    @classmethod
    def of(cls, system: System, sizes: int) -> "Criterion":
        model, m = system.model, system.sensing.shape[0]
        size, each = np.arange(sizes), model.channels * (1 + system.y.is_complex())
        columns = size * model.n / model.units
        choices = np.cumsum(np.log(np.maximum(model.units - size + 1, 1) / np.maximum(size, 1)))
        penalty = each * columns * np.log(m) + 2 * (choices - choices[0])
        penalty[(2 * columns > m) & (size > 1)] = np.inf
        table = torch.from_numpy(np.stack([each * np.maximum(m - columns, 1), penalty]))
        samples, penalties = table.to(system.y.device)
        return cls(samples, penalties, each * max(64, 2 * model.n))

    def best_if_white(self, rss: Tensor) -> Tensor:
        return (self.samples[0] * rss.log() + self.penalty).argmin(1)

    def best(self, rss: Tensor, smooth: Tensor) -> Tensor:
        """The size to keep, given each size's squared residual and its `smoothness`.

        Correlated noise holds fewer independent samples. A residual that is small and smooth is
        most likely an error of method, such as that of finite differences, which more terms can
        fit but should not: they must cut it severalfold, and far more if it stays smooth.
        """
        independent = (self.samples * (1 - smooth) / (1 + smooth)).clamp_min(_FEWEST_SAMPLES)
        independent = torch.minimum(independent, self.samples)
        small = rss < _SMALL * rss[:, :1]
        against_smooth = torch.where(smooth > 0, 1, _FEWEST_SAMPLES)
        against_small = independent.clamp_max(self.most_samples)
        best = torch.zeros_like(rss[:, :1], dtype=torch.int64)
        for size in range(1, rss.shape[1]):
            this = slice(size, size + 1)
            weight = torch.where(
                smooth.gather(1, best) > 0, against_smooth[:, this], against_small[:, this]
            )
            weight = torch.where(small.gather(1, best), weight, independent[:, this])
            evidence = weight * (rss.gather(1, best) / rss[:, this]).log()
            best = torch.where(evidence > self.penalty[size] - self.penalty[best], size, best)
        return best[:, 0]
