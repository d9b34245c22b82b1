"""Blur, applied by the FFT."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import as_tensor, binary_scale, squared_magnitude, stored_as
from ..base import Operator
from ..transforms import FFT_ROUNDING, signal_shape
from .inputs import held, is_finite, is_on_grid

_QUICK_LENGTH = 16  # transforms like multiples of it
_MOSTLY_POSITIVE = 0.8  # a measured blur has some negative noise


class Convolution(Operator):
    """A blur that keeps the signal's shape, as `scipy.ndimage.convolve` makes it.

    Args:
        shape: the signal's.
        kernel: with as many dimensions, centred at `size // 2` in each.
        boundary: "zero" outside the signal, or "periodic".

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import Convolution
        >>> Convolution(4, [1, 2, 1])(torch.tensor([1.0, 1, 0, 1])).round()
        tensor([3., 3., 2., 2.])
    """

    def __init__(self, shape: int | tuple[int, ...], kernel: Any, boundary: str = "zero") -> None:
        self._sides, taps = signal_shape(shape), held(as_tensor(kernel, "kernel"))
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
        margins = [size // 2 * (boundary == "zero") for size in taps.shape]
        # With a margin of zeros, any length will do.
        self._grid = [
            side + margin + (-(side + margin) % _QUICK_LENGTH if margin else 0)
            for side, margin in zip(self._sides, margins, strict=True)
        ]
        self._taps = taps
        super().__init__((math.prod(self._sides),) * 2, is_complex=taps.is_complex())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_response" in state:  # pickled by an earlier release
            taps = torch.fft.fftshift(torch.fft.ifftn(state.pop("_response")))
            state["_taps"] = taps if state["is_complex"] else taps.real
        vars(self).update(state)

    @property
    def _is_a_blur_in_a_frame(self) -> bool:
        taps = self._taps
        if taps.is_complex() or list(self._sides) == self._grid or list(taps.shape) == self._grid:
            return False
        return bool(taps.sum() > _MOSTLY_POSITIVE * taps.abs().sum())

    def _flat_measurements(self, y: Tensor) -> Tensor:
        return y.flatten(-len(self._sides)) if is_on_grid(y, self._sides, self.shape[0]) else y

    def _response(self, taps: Tensor) -> Tensor:
        room = [0] * (2 * taps.ndim)
        room[::-2] = [side - size for side, size in zip(self._grid, taps.shape, strict=True)]
        shifts = [-(size // 2) for size in taps.shape]
        return torch.fft.fftn(F.pad(taps, room).roll(shifts, list(range(taps.ndim))))

    def _filter(self, x: Tensor, response: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(x.unflatten(-1, self._sides), self._grid)
        result = torch.fft.ifftn(spectrum * response, self._grid)
        result = result[(..., *map(slice, self._sides))].flatten(-len(self._sides))
        return result if x.is_complex() else result.real

    def _response_for(self, like: Tensor) -> Tensor:
        return self._cached("response", like, lambda: self._response(stored_as(like, self._taps)))

    def _column_norms(self, like: Tensor) -> Tensor:
        taps = stored_as(like, self._taps)
        scale = binary_scale(taps.flatten())
        response = self._response(squared_magnitude(taps / scale))
        squares = self._filter(like.real.new_ones(self.shape[0]), response.conj())
        seen = squares > FFT_ROUNDING * torch.finfo(squares.dtype).eps * squares.max()
        return torch.where(seen, torch.where(seen, squares, 1).sqrt() * scale, 0)

    def _forward(self, x: Tensor) -> Tensor:
        return self._filter(x, self._response_for(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, self._response_for(y).conj())
