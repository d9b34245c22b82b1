"""An orthogonal wavelet basis with periodic boundaries."""

import math

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import whole_number
from .base import Operator
from .transforms import along_each_axis, signal_shape


class Wavelet(Operator):
    """Wavelet synthesis: coefficients in, flattened signal out. The adjoint is the analysis.

    Coefficients are laid out as by `pywt.coeffs_to_array` for `mode="periodization"`.

    Args:
        shape: the signal's length, or an image's (height, width).
        wavelet: an orthogonal PyWavelets name, such as "haar", "db4", "sym8" or "coif2".
        levels: how often to halve; by default as often as the sides and the filter allow.
    """

    def __init__(
        self, shape: int | tuple[int, ...], wavelet: str = "db4", levels: int | None = None
    ) -> None:
        import pywt

        self._sides = signal_shape(shape)
        names = [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]
        if wavelet not in names:
            raise ValueError(
                f"unknown orthogonal wavelet {wavelet!r}; use haar, db1 to db38, sym2 to sym20 "
                "or coif1 to coif17"
            )
        bank = pywt.Wavelet(wavelet)
        self._filters = torch.from_numpy(np.array([bank.rec_lo, bank.rec_hi]).T.copy())
        halvings = min((side & -side).bit_length() - 1 for side in self._sides)
        if levels is None:
            levels = max(1, min(halvings, pywt.dwt_max_level(min(self._sides), bank.dec_len)))
        self._levels = whole_number(levels, "levels", 1)
        if self._levels > halvings:
            raise ValueError(
                f"{levels} wavelet level(s) need sides divisible by {2**self._levels}, got "
                f"{self._sides}; pad the signal or use fewer levels"
            )
        n = math.prod(self._sides)
        super().__init__((n, n))

    def _forward(self, x: Tensor) -> Tensor:
        return self._cascade(x, synthesis=True)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._cascade(y, synthesis=False)

    def _column_norms(self, like: Tensor) -> Tensor:
        return like.real.new_ones(self.shape[1])

    def _cascade(self, vectors: Tensor, synthesis: bool) -> Tensor:
        array = vectors.unflatten(-1, self._sides).clone()
        step = self._merge if synthesis else self._split
        for level in sorted(range(self._levels), reverse=synthesis):
            corner = (..., *(slice(side >> level) for side in self._sides))
            array[corner] = along_each_axis(step, array[corner].clone(), len(self._sides))
        return array.flatten(-len(self._sides))

    def _windows(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The samples under each position of the filters, wrapped around, and the filters."""
        n, taps = like.shape[-1], len(self._filters)

        def make() -> tuple[Tensor, Tensor]:
            starts = torch.arange(0, n, 2, device=like.device)[:, None] + 1 - taps // 2
            places = (starts + torch.arange(taps, device=like.device)) % n
            return places.flatten(), self._filters.to(like.dtype, copy=True).to(like.device)

        return self._cached(("windows", n), like, make)

    def _split(self, signal: Tensor) -> Tensor:
        places, filters = self._windows(signal)
        windows = signal.gather(-1, places.expand(*signal.shape[:-1], -1))
        return (windows.unflatten(-1, (-1, len(filters))) @ filters).mT.flatten(-2)

    def _merge(self, bands: Tensor) -> Tensor:
        places, filters = self._windows(bands)
        windows = (bands.unflatten(-1, (2, -1)).mT @ filters.T).flatten(-2)
        return bands.new_zeros(bands.shape).scatter_add_(-1, places.expand_as(windows), windows)
