"""How many units the data support: the extended BIC, with allowance for noise that is not white."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import squared_magnitude
from ..linalg.system import System

_SMALL = 0.02**2  # of ||y||^2
_SMOOTH = 0.3
_FEWEST_SAMPLES = 8


def smoothness(residual: Tensor) -> Tensor:
    """The correlation of neighbouring entries of (B, L, m) residuals, past what chance gives."""
    overlap = torch.linalg.vecdot(residual[:, :, 1:], residual[:, :, :-1]).real.sum(1)
    correlation = (overlap / squared_magnitude(residual).sum((1, 2))).nan_to_num(0)
    return torch.where(correlation > 3 / residual[0].numel() ** 0.5, correlation, 0)


class Criterion(NamedTuple):
    """Of two sizes, the larger wins if samples * log(rss ratio) exceeds the rise in the penalty."""

    samples: Tensor  # (sizes,): real numbers in y that a fit of each size leaves free
    penalty: Tensor  # (sizes,): infinite for fits on over half of the rows

    @classmethod
    def of(cls, system: System, sizes: int) -> "Criterion":
        model, m = system.model, system.sensing.shape[0]
        size, each = np.arange(sizes), model.channels * (1 + system.y.is_complex())
        columns = size * model.n / model.units
        choices = np.cumsum(np.log(np.maximum(model.units - size + 1, 1) / np.maximum(size, 1)))
        penalty = each * columns * np.log(m) + 2 * (choices - choices[0])
        penalty[(2 * columns > m) & (size > 1)] = np.inf
        table = torch.from_numpy(np.stack([each * np.maximum(m - columns, 1), penalty]))
        return cls(*table.to(system.y.device))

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
        systematic = (rss < _SMALL * rss[:, :1]) & (smooth > _SMOOTH)
        against_systematic = torch.where(smooth > _SMOOTH, 1, _FEWEST_SAMPLES)
        best = torch.zeros_like(rss[:, :1], dtype=torch.int64)
        for size in range(1, rss.shape[1]):
            this = slice(size, size + 1)
            weight = torch.where(
                systematic.gather(1, best), against_systematic[:, this], independent[:, this]
            )
            evidence = weight * (rss.gather(1, best) / rss[:, this]).log()
            best = torch.where(evidence > self.penalty[size] - self.penalty[best], size, best)
        return best[:, 0]
