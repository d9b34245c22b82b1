"""An orthogonal wavelet basis with periodic boundaries."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import whole_number
from ..core.transfers import as_index
from .base import Operator
from .transforms import signal_shape

_SHORTEST_BAND = 4  # samples; a coarser one holds little but the mean
_BLOCK = 16  # filtering in blocks turns it into matrix products


class Wavelet(Operator):
    """Wavelet synthesis: coefficients in, flattened signal out. The adjoint is the analysis.

    Coefficients are laid out as by `pywt.coeffs_to_array` for `mode="periodization"`, if the sides
    halve evenly. Otherwise the odd sample moves up a level unfiltered, which keeps it orthonormal.

    Args:
        shape: the signal's length, or the sides of an image or volume.
        wavelet: an orthogonal PyWavelets name, such as "haar", "db4", "sym8" or "coif2".
        levels: how often to halve; by default as often as the filter allows and even sides halve.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import Wavelet
        >>> Wavelet(4, "haar")(torch.tensor([2.0, 0, 0, 0]))
        tensor([1.0000, 1.0000, 1.0000, 1.0000])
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
        self._filters = np.array([bank.rec_lo, bank.rec_hi]).T
        self._chosen_levels = levels is not None
        long = [side for side in self._sides if side > 1] or [2]  # an axis of 1 is left alone
        if levels is None:
            deepest = pywt.dwt_max_level(min(long), bank.dec_len)
            halvings = min((side & -side).bit_length() - 1 for side in long)
            levels = max(1, min(halvings or deepest, deepest))
        if whole_number(levels, "levels", 1) > (most := (min(long) - 1).bit_length()):
            raise ValueError(
                f"a signal of shape {self._sides} allows {most} level(s), not {levels}"
            )
        self._levels = tuple(int(levels) * (side > 1) for side in self._sides)
        n = math.prod(self._sides)
        super().__init__((n, n))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled one number of levels, and the filters as a tensor."""
        if isinstance(state["_levels"], int):
            state["_levels"] = tuple(state["_levels"] * (side > 1) for side in state["_sides"])
        if isinstance(state["_filters"], Tensor):
            state["_filters"] = state["_filters"].cpu().numpy()
        vars(self).update({"_chosen_levels": True} | state)

    def _deepened(self) -> "Wavelet":
        """Unless the levels were chosen: as many on each axis as its length allows."""
        twin = copy.copy(self)
        if not self._chosen_levels:
            shortest = max(len(self._filters) - 1, _SHORTEST_BAND)
            twin._levels = tuple(
                max((side // shortest).bit_length() - 1, int(side > 1)) for side in self._sides
            )
        return twin

    def _depths(self) -> np.ndarray:
        """Shaped like the signal: how many levels lie below each coefficient's own."""
        depths = np.zeros(self._sides, dtype=np.float32)
        for level in range(1, max(self._levels) + 1):
            depths[self._corner(level)] = level
        return depths

    def _corner(self, level: int) -> tuple[Any, ...]:
        pairs = zip(self._sides, self._levels, strict=True)
        return (..., *(slice(-(-side >> min(level, last))) for side, last in pairs))

    def _forward(self, x: Tensor) -> Tensor:
        return self._cascade(x, synthesis=True)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._cascade(y, synthesis=False)

    def _column_norms(self, like: Tensor) -> Tensor:
        return like.real.new_ones(self.shape[1])

    def _cascade(self, vectors: Tensor, synthesis: bool) -> Tensor:
        if vectors.is_complex():
            parts = self._cascade(torch.stack([vectors.real, vectors.imag]), synthesis)
            return torch.complex(parts[0], parts[1])
        array, axes = vectors.unflatten(-1, self._sides).clone(), len(self._sides)
        for level in sorted(range(max(self._levels)), reverse=synthesis):
            corner = self._corner(level)
            part = array[corner].clone() if array.requires_grad else array[corner]
            for last in reversed(self._levels):
                part = (self._step(part, synthesis) if level < last else part).movedim(-1, -axes)
            array[corner] = part
        return array.flatten(-axes)

    def _step(self, signal: Tensor, synthesis: bool) -> Tensor:
        """One level along the last dimension. An odd last sample joins the coarse half as it is."""
        half, odd = divmod(signal.shape[-1], 2)
        places, matrix = self._cached(
            (signal.shape[-1], synthesis), signal, lambda: self._blocks(signal, synthesis)
        )
        windows = signal.gather(-1, places.expand(*signal.shape[:-1], -1))
        blocks = windows.unflatten(-1, (-1, len(matrix))) @ matrix
        if synthesis:
            result = blocks.flatten(-2)[..., : 2 * half]
            return torch.cat([result, signal[..., half : half + 1]], -1) if odd else result
        coarse, fine = (band.flatten(-2)[..., :half] for band in blocks.chunk(2, -1))
        return torch.cat([coarse, signal[..., 2 * half :], fine], -1)

    def _blocks(self, like: Tensor, synthesis: bool) -> tuple[Tensor, Tensor]:
        """The entries that each block of outputs draws on, wrapped around, and their weights."""
        (half, odd), taps = divmod(like.shape[-1], 2), len(self._filters)
        size = min(_BLOCK, half)  # coefficients in each band
        firsts, margin = np.arange(0, half, size)[:, None], taps // 4 + 1
        if synthesis:
            samples, coefficients = np.arange(2 * size), np.arange(-margin, size + margin)
            wrapped = (firsts + coefficients) % half
            places = np.concatenate([wrapped, wrapped + half + odd], 1)
        else:
            samples = np.arange(1 - taps // 2, 2 * size + taps // 2 - 1)
            coefficients = np.arange(size)
            places = (2 * firsts + samples) % (2 * half)
        tap = samples[:, None] - 2 * coefficients - 1 + taps // 2
        weights = self._filters[tap.clip(0, taps - 1)] * ((tap >= 0) & (tap < taps))[:, :, None]
        matrix = weights.swapaxes(1, 2).reshape(len(samples), -1)
        matrix = torch.from_numpy(np.ascontiguousarray(matrix.T if synthesis else matrix))
        return as_index(places.ravel(), like.device), matrix.to(like.dtype).to(like.device)
