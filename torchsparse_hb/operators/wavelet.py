"""An orthogonal wavelet basis with periodic boundaries."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.devices import as_index
from ..core.tensors import checked_int
from .base import Operator
from .transforms import signal_shape

_MIN_BAND_LENGTH = 4  # a shorter band holds little but the mean
_BLOCK_COEFFICIENTS = 16  # of each band; filtering in blocks turns it into a matrix product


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
        self._filters = np.array([bank.rec_lo, bank.rec_hi]).T  # (taps, 2)
        self._chosen_levels = levels is not None

        long_sides = [side for side in self._sides if side > 1] or [2]
        if levels is None:
            filter_limit = pywt.dwt_max_level(min(long_sides), bank.dec_len)
            even_halvings = min(map(_factors_of_two, long_sides))
            levels = max(1, min(even_halvings, filter_limit) if even_halvings else filter_limit)
        max_levels = (min(long_sides) - 1).bit_length()  # ceil(log2) of the shortest side
        if checked_int(levels, "levels", 1) > max_levels:
            raise ValueError(
                f"a signal of shape {self._sides} allows {max_levels} level(s), not {levels}"
            )
        self._levels = _levels_per_axis(self._sides, int(levels))
        n = math.prod(self._sides)
        super().__init__((n, n))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also accept pickles that hold one number of levels, or the filters as a tensor."""
        if isinstance(state["_levels"], int):
            state["_levels"] = _levels_per_axis(state["_sides"], state["_levels"])
        if isinstance(state["_filters"], Tensor):
            state["_filters"] = state["_filters"].cpu().numpy()
        vars(self).update({"_chosen_levels": True} | state)

    def _with_max_levels(self) -> "Wavelet":
        """Return a copy with as many levels as each axis allows, unless the user chose them."""
        result = copy.copy(self)
        if not self._chosen_levels:
            shortest_band = max(len(self._filters) - 1, _MIN_BAND_LENGTH)
            result._levels = tuple(
                max(1, (side // shortest_band).bit_length() - 1) if side > 1 else 0
                for side in self._sides
            )
        return result

    def _coefficient_levels(self) -> np.ndarray:
        """Return each coefficient's level, shaped like the signal. The finest details have 0."""
        depths = np.zeros(self._sides, dtype=np.float32)
        for level in range(1, max(self._levels) + 1):
            depths[self._approximation_index(level)] = level
        return depths

    def _approximation_index(self, level: int) -> tuple[Any, ...]:
        """Return the index of the corner that holds the approximation after `level` levels."""
        lengths = [
            math.ceil(side / 2 ** min(level, axis_levels))
            for side, axis_levels in zip(self._sides, self._levels, strict=True)
        ]
        return (..., *map(slice, lengths))

    def _forward(self, x: Tensor) -> Tensor:
        return self._cascade(x, synthesis=True)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._cascade(y, synthesis=False)

    def _column_norms(self, like: Tensor) -> Tensor:
        return like.real.new_ones(self.shape[1])

    def _cascade(self, vectors: Tensor, synthesis: bool) -> Tensor:
        """Run every level: from fine to coarse for the analysis, and back for the synthesis."""
        if vectors.is_complex():
            parts = self._cascade(torch.stack([vectors.real, vectors.imag]), synthesis)
            return torch.complex(parts[0], parts[1])
        axes = len(self._sides)
        array = vectors.unflatten(-1, self._sides).clone()
        for level in sorted(range(max(self._levels)), reverse=synthesis):
            index = self._approximation_index(level)
            corner = array[index]
            if array.requires_grad:  # autograd saves this input, which is overwritten below
                corner = corner.clone()
            for axis_levels in reversed(self._levels):
                if level < axis_levels:
                    corner = self._filter_last_axis(corner, synthesis)
                corner = corner.movedim(-1, -axes)  # brings the next axis to the end
            array[index] = corner
        return array.flatten(-axes)

    def _filter_last_axis(self, signal: Tensor, synthesis: bool) -> Tensor:
        """Run one level along the last dimension.

        The coefficients are laid out as [approximation, odd sample, detail]. The odd sample is the
        last one of a signal of odd length, and is copied without filtering.
        """
        length = signal.shape[-1]
        half = length // 2
        indices, matrix = self._cached(
            (length, synthesis), signal, lambda: self._block_filter(signal, synthesis)
        )
        windows = signal.gather(-1, indices.expand(*signal.shape[:-1], -1))
        blocks = windows.unflatten(-1, (-1, len(matrix))) @ matrix
        # The last block may wrap around past the end, so the outputs are cut to length.
        if synthesis:
            samples = blocks.flatten(-2)[..., : 2 * half]
            if length % 2:
                return torch.cat([samples, signal[..., half : half + 1]], -1)
            return samples
        approximation, detail = (band.flatten(-2)[..., :half] for band in blocks.chunk(2, -1))
        return torch.cat([approximation, signal[..., 2 * half :], detail], -1)

    def _block_filter(self, like: Tensor, synthesis: bool) -> tuple[Tensor, Tensor]:
        """Write one level along the last dimension of `like` as a gather and a matrix product.

        A block covers `size` coefficients of each band, and the 2 * size samples that correspond to
        them. Its outputs depend on a slightly wider window of inputs, which wraps around.

        Returns:
            The indices of all the windows, concatenated, and the (window, 2 * size) matrix that
            turns any one window into its block of outputs.
        """
        half, odd = divmod(like.shape[-1], 2)
        taps = len(self._filters)
        size = min(_BLOCK_COEFFICIENTS, half)
        block_starts = np.arange(0, half, size)[:, None]
        # `samples` and `coefficients` are positions relative to the start of a block.
        if synthesis:
            margin = taps // 4 + 1
            samples = np.arange(2 * size)
            coefficients = np.arange(-margin, size + margin)
            in_band = (block_starts + coefficients) % half
            indices = np.concatenate([in_band, in_band + half + odd], 1)  # approximation, detail
        else:
            margin = taps // 2 - 1
            samples = np.arange(-margin, 2 * size + margin)
            coefficients = np.arange(size)
            indices = (2 * block_starts + samples) % (2 * half)
        # This is the tap that links each sample to each coefficient, in PyWavelets' alignment.
        tap = samples[:, None] - 2 * coefficients + taps // 2 - 1
        is_in_filter = (tap >= 0) & (tap < taps)
        weights = self._filters[tap.clip(0, taps - 1)] * is_in_filter[:, :, None]
        analysis = weights.swapaxes(1, 2).reshape(len(samples), -1)  # (samples, 2 * coefficients)
        matrix = torch.from_numpy(np.ascontiguousarray(analysis.T if synthesis else analysis))
        return as_index(indices.ravel(), like.device), matrix.to(like.dtype).to(like.device)


def _factors_of_two(number: int) -> int:
    lowest_set_bit = number & -number
    return lowest_set_bit.bit_length() - 1


def _levels_per_axis(sides: tuple[int, ...], levels: int) -> tuple[int, ...]:
    return tuple(levels if side > 1 else 0 for side in sides)
