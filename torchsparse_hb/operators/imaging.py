"""How scanners and cameras measure: chosen pixels, centred k-space, coils, and blur."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import as_tensor, binary_scale, squared_magnitude, stored_as
from ..core.tracing import inside_transform, is_followed, outside_autograd
from .adapters import as_operator
from .base import Operator
from .norms import matrix_column_norms
from .transforms import FFT_ROUNDING, Fourier, Subsampled, signal_shape

_QUICK_LENGTH = 16  # transforms like multiples of it


def _as_mask(mask: Any) -> Tensor:
    chosen = as_tensor(mask, "mask").cpu()
    if not ((chosen == 0) | (chosen == 1)).all() or not 1 <= chosen.ndim <= 3 or not chosen.any():
        raise ValueError(
            "the mask must have the signal's shape and hold True or 1 where it is measured, at "
            f"least once, and 0 elsewhere; got {chosen.dtype} of shape {tuple(chosen.shape)}"
        )
    return chosen != 0


def _held(tensor: Tensor) -> Tensor:
    """What is being learned, or may be, stays the caller's own. Anything else is copied."""
    tied = isinstance(tensor, torch.nn.Parameter) or is_followed(tensor)
    return tensor if tied else outside_autograd(tensor.clone)


def _is_finite(tensor: Tensor) -> bool:
    """Under `torch.vmap` nothing can be read, and a solve will give the status NON_FINITE."""
    return inside_transform() or bool(tensor.isfinite().all())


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
        maps = _held(as_tensor(sensitivities, "sensitivities"))
        self._sampling = None if sampling is None else as_operator(sampling)
        if maps.ndim < 2 or not _is_finite(maps):
            raise ValueError(
                f"sensitivities must be finite (coils, ...) maps, got {tuple(maps.shape)}"
            )
        self._maps, n = maps, maps[0].numel()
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
        return self._cached("maps", like, lambda: stored_as(like, self._maps).flatten(1))

    @property
    def _has_exact_norms(self) -> bool:
        return self._sampling is None or self._sampling._has_exact_norms

    def _column_norms(self, like: Tensor) -> Tensor:
        norms = matrix_column_norms(self._maps_for(like)[None])[0]
        return norms if self._sampling is None else norms * self._sampling._norms(like)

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
        self._sides, taps = signal_shape(shape), _held(as_tensor(kernel, "kernel"))
        if boundary not in ("zero", "periodic"):
            raise ValueError(f"boundary must be 'zero' or 'periodic', got {boundary!r}")
        fits = taps.ndim == len(self._sides) and all(
            0 < size <= side for size, side in zip(taps.shape, self._sides, strict=True)
        )
        if not (fits and _is_finite(taps)):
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
