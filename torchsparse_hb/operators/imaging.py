"""How scanners and cameras measure: chosen pixels, centred k-space, coils, and blur."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.tensors import as_tensor, working_dtype
from .adapters import as_operator
from .base import Operator
from .transforms import Fourier, Subsampled, signal_shape


def _as_mask(mask: Any) -> Tensor:
    chosen = as_tensor(mask, "mask").cpu()
    if not ((chosen == 0) | (chosen == 1)).all() or not 1 <= chosen.ndim <= 3 or not chosen.any():
        raise ValueError(
            "the mask must have the signal's shape and hold True or 1 where it is measured, at "
            f"least once, and 0 elsewhere; got {chosen.dtype} of shape {tuple(chosen.shape)}"
        )
    return chosen != 0


class Pixels(Subsampled):
    """The samples that a mask keeps: `image[mask]`."""

    def __init__(self, mask: Any) -> None:
        chosen = _as_mask(mask)
        super().__init__(tuple(chosen.shape), chosen, is_complex=False)

    def _transform(self, signal: Tensor) -> Tensor:
        return signal

    def _inverse(self, spectrum: Tensor) -> Tensor:
        return spectrum

    def _column_norms(self, like: Tensor) -> Tensor:
        return self._zero_filled(like.real.new_ones(self.shape[0])).flatten()


class KSpace(Fourier):
    """Scanners' centred k-space: `fftshift(fftn(ifftshift(image), norm="ortho"))[mask]`."""

    def __init__(self, mask: Any) -> None:
        chosen = _as_mask(mask)
        self._axes = tuple(range(-chosen.ndim, 0))
        places = torch.arange(chosen.numel(), device=chosen.device).view(chosen.shape)
        super().__init__(tuple(chosen.shape), torch.fft.fftshift(places)[chosen])

    def _transform(self, signal: Tensor) -> Tensor:
        return super()._transform(torch.fft.ifftshift(signal, self._axes))

    def _inverse(self, spectrum: Tensor) -> Tensor:
        return torch.fft.fftshift(super()._inverse(spectrum), self._axes)


class Coils(Operator):
    """The signal times each coil's sensitivity, then sampled; y holds one coil after another.

    Args:
        sensitivities: (coils, ...) maps, each with the signal's shape.
        sampling: what each coil measures, such as `KSpace(mask)`; by default its whole image.
    """

    def __init__(self, sensitivities: Any, sampling: Any = None) -> None:
        maps = as_tensor(sensitivities, "sensitivities").detach()
        self._sampling = None if sampling is None else as_operator(sampling)
        if maps.ndim < 2 or not maps.isfinite().all():
            raise ValueError(
                f"sensitivities must be finite (coils, ...) maps, got {tuple(maps.shape)}"
            )
        self._maps, n = maps.flatten(1), maps[0].numel()
        m, columns = (n, n) if self._sampling is None else self._sampling.shape
        sides = getattr(self._sampling, "_sides", (columns,))
        if columns != n or (maps.ndim > 2 and len(sides) > 1 and maps.shape[1:] != sides):
            raise ValueError(
                f"the sensitivities have shape {tuple(maps.shape)}, but the sampling takes signals "
                f"of shape {sides}; put the coils first"
            )
        self._sides = sides if len(sides) > 1 else tuple(maps.shape[1:])
        is_complex = maps.is_complex() or (self._sampling is not None and self._sampling.is_complex)
        super().__init__((len(maps) * m, n), is_complex=is_complex)

    def _maps_for(self, like: Tensor) -> Tensor:
        return self._cached(
            "maps", like, lambda: self._maps.to(like.dtype, copy=True).to(like.device)
        )

    def _forward(self, x: Tensor) -> Tensor:
        images = x[..., None, :] * self._maps_for(x)
        return (images if self._sampling is None else self._sampling._forward(images)).flatten(-2)

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = y.unflatten(-1, (len(self._maps), -1))
        images = parts if self._sampling is None else self._sampling._adjoint(parts)
        return (images * self._maps_for(y).conj()).sum(-2)


class Convolution(Operator):
    """A blur that keeps the signal's shape, as `scipy.ndimage.convolve` makes it.

    Args:
        shape: the signal's.
        kernel: with as many dimensions, centred at `size // 2` in each.
        boundary: "zero" outside the signal, or "periodic".
    """

    def __init__(self, shape: int | tuple[int, ...], kernel: Any, boundary: str = "zero") -> None:
        self._sides, taps = signal_shape(shape), as_tensor(kernel, "kernel").detach().cpu()
        if boundary not in ("zero", "periodic"):
            raise ValueError(f"boundary must be 'zero' or 'periodic', got {boundary!r}")
        fits = taps.ndim == len(self._sides) and all(
            0 < size <= side for size, side in zip(taps.shape, self._sides, strict=True)
        )
        if not (fits and taps.isfinite().all()):
            raise ValueError(
                f"the kernel must be finite, and fit in a signal of shape {self._sides} with as "
                f"many dimensions; got shape {tuple(taps.shape)}"
            )
        margins = [size // 2 * (boundary == "zero") for size in taps.shape]
        # With a margin of zeros, any length will do, and transforms like multiples of 16.
        self._grid = [
            side + margin + (-(side + margin) % 16 if margin else 0)
            for side, margin in zip(self._sides, margins, strict=True)
        ]
        spread = taps.new_zeros(self._grid, dtype=working_dtype([torch.float64], taps.is_complex()))
        spread[tuple(map(slice, taps.shape))] = taps
        centred = spread.roll([-(size // 2) for size in taps.shape], list(range(taps.ndim)))
        self._response = torch.fft.fftn(centred)
        super().__init__((math.prod(self._sides),) * 2, is_complex=taps.is_complex())

    def _filter(self, x: Tensor, adjoint: bool) -> Tensor:
        response = self._cached(
            "response", x, lambda: self._response.to(x.dtype.to_complex(), copy=True).to(x.device)
        )
        spectrum = torch.fft.fftn(x.unflatten(-1, self._sides), self._grid)
        result = torch.fft.ifftn(spectrum * (response.conj() if adjoint else response), self._grid)
        result = result[(..., *map(slice, self._sides))].flatten(-len(self._sides))
        return result if x.is_complex() else result.real

    def _forward(self, x: Tensor) -> Tensor:
        return self._filter(x, adjoint=False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, adjoint=True)
