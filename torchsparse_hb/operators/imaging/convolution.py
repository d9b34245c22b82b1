"""Blur, applied by the FFT."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import as_tensor, cast_like, power_of_two_scale, squared_magnitude
from ..base import Operator
from ..transforms import FFT_ROUNDING_ULPS, signal_shape
from .inputs import copy_unless_learnable, is_finite, is_on_grid

_FAST_FFT_MULTIPLE = 16  # an FFT is fastest when its length is a multiple of this
_MIN_POSITIVITY = 0.8  # sum / sum of magnitudes; a measured blur kernel has some negative noise


class Convolution(Operator):
    """A blur that keeps the signal's shape, as `scipy.ndimage.convolve` makes it.

    Args:
        shape: the signal's length, or the sides of an image or volume.
        kernel: an array with as many dimensions as the signal, centred at `size // 2` in each.
        boundary: "zero" outside the signal, or "periodic".

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import Convolution
        >>> Convolution(4, [1, 2, 1])(torch.tensor([1.0, 1, 0, 1])).round()
        tensor([3., 3., 2., 2.])
    """

    def __init__(self, shape: int | tuple[int, ...], kernel: Any, boundary: str = "zero") -> None:
        self._sides = signal_shape(shape)
        taps = copy_unless_learnable(as_tensor(kernel, "kernel"))
        if boundary not in ("zero", "periodic"):
            raise ValueError(f"boundary must be 'zero' or 'periodic', got {boundary!r}")
        fits = taps.ndim == len(self._sides) and all(
            0 < size <= side for size, side in zip(taps.shape, self._sides, strict=True)
        )
        if not (fits and is_finite(taps)):
            raise ValueError(
                f"the kernel must be finite, and fit in a signal of shape {self._sides} with as "
                f"many dimensions; got shape {tuple(taps.shape)}"
            )
        self._grid = list(self._sides)  # the shape of the FFT
        if boundary == "zero":
            self._grid = list(map(_padded_length, self._sides, taps.shape))
        self._taps = taps
        n = math.prod(self._sides)
        super().__init__((n, n), is_complex=taps.is_complex())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also accept pickles that hold the frequency response instead of the kernel."""
        if "_response" in state:
            taps = torch.fft.fftshift(torch.fft.ifftn(state.pop("_response")))
            state["_taps"] = taps if state["is_complex"] else taps.real
        vars(self).update(state)

    @property
    def _is_zero_padded_blur(self) -> bool:
        """Whether the kernel is real and mostly positive, and the signal is padded with zeros."""
        taps = self._taps
        is_periodic = list(self._sides) == self._grid
        has_unknown_width = list(taps.shape) == self._grid  # as after `__setstate__` rebuilds it
        if taps.is_complex() or is_periodic or has_unknown_width:
            return False
        return bool(taps.sum() > _MIN_POSITIVITY * taps.abs().sum())

    def _flat_measurements(self, y: Tensor) -> Tensor:
        return y.flatten(-len(self._sides)) if is_on_grid(y, self._sides, self.shape[0]) else y

    def _response(self, taps: Tensor) -> Tensor:
        """Return the FFT of a kernel that is padded to the grid and centred at the origin."""
        padding = []
        for length, size in zip(self._grid[::-1], taps.shape[::-1], strict=True):
            padding += [0, length - size]  # F.pad starts with the last axis
        shifts = [-(size // 2) for size in taps.shape]
        return torch.fft.fftn(F.pad(taps, padding).roll(shifts, list(range(taps.ndim))))

    def _filter(self, x: Tensor, response: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(x.unflatten(-1, self._sides), self._grid)
        padded = torch.fft.ifftn(spectrum * response, self._grid)
        cropped = padded[(..., *map(slice, self._sides))].flatten(-len(self._sides))
        return cropped if x.is_complex() else cropped.real

    def _response_for(self, like: Tensor) -> Tensor:
        return self._cached("response", like, lambda: self._response(cast_like(like, self._taps)))

    def _column_norms(self, like: Tensor) -> Tensor:
        """The squared norms are an image of ones, correlated with the squares of the kernel."""
        taps = cast_like(like, self._taps)
        scale = power_of_two_scale(taps.flatten())
        response = self._response(squared_magnitude(taps / scale))
        squares = self._filter(like.real.new_ones(self.shape[0]), response.conj())
        is_nonzero = squares > FFT_ROUNDING_ULPS * torch.finfo(squares.dtype).eps * squares.max()
        # The inner `where` keeps the gradient of the square root finite.
        return torch.where(is_nonzero, torch.where(is_nonzero, squares, 1).sqrt() * scale, 0)

    def _forward(self, x: Tensor) -> Tensor:
        return self._filter(x, self._response_for(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, self._response_for(y).conj())


def _padded_length(side: int, kernel_size: int) -> int:
    """Return a fast FFT length with enough zeros that the kernel does not wrap around."""
    if kernel_size == 1:
        return side
    return math.ceil((side + kernel_size // 2) / _FAST_FFT_MULTIPLE) * _FAST_FFT_MULTIPLE
