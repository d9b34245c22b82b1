"""How scanners and cameras measure: chosen pixels, centred k-space, coils, and blur."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import HOST, as_tensor, binary_scale, squared_magnitude, stored_as, whole_number
from ..core.tracing import inside_transform, is_followed, outside_autograd
from .adapters import as_operator
from .base import Frames, Operator
from .norms import matrix_column_norms
from .transforms import FFT_ROUNDING, Fourier, Subsampled, signal_shape

MOST_CHANNELS = 4  # an axis of up to so many holds colours, not places
_QUICK_LENGTH = 16  # transforms like multiples of it
_MOSTLY_POSITIVE = 0.8  # a measured blur has some negative noise


def _as_mask(mask: Any) -> Tensor:
    chosen = as_tensor(mask, "mask").cpu()
    marks = chosen[chosen != 0]
    is_binary = len(marks) > 0 and bool((marks == marks[0]).all() and marks[0].real > 0)
    if not is_binary or not 1 <= chosen.ndim <= 3:
        raise ValueError(
            "the mask must have the signal's shape and hold True, 1 or 255 where it is measured, "
            f"at least once, and 0 elsewhere; got {chosen.dtype} of shape {tuple(chosen.shape)}"
        )
    return chosen != 0


def _is_on_grid(y: Tensor, grid: tuple[int, ...], m: int) -> bool:
    return y.shape[-len(grid) :] == grid and y.shape[-1] != m


def _held(tensor: Tensor) -> Tensor:
    """What is being learned, or may be, stays the caller's own. Anything else is copied."""
    tied = isinstance(tensor, torch.nn.Parameter) or is_followed(tensor)
    return tensor if tied else outside_autograd(tensor.clone)


def _is_finite(tensor: Tensor) -> bool:
    """Under `torch.vmap` nothing can be read, and a solve will give the status NON_FINITE."""
    return inside_transform() or bool(tensor.isfinite().all())


class Pixels(Subsampled):
    """The samples that a mask keeps: `image[mask]`.

    Args:
        mask: shaped like the signal, and not 0 where a sample is known.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import Pixels
        >>> Pixels([[1, 0], [0, 1]])(torch.tensor([1.0, 2, 3, 4]))
        tensor([1., 4.])
    """

    def __init__(self, mask: Any) -> None:
        chosen = _as_mask(mask)
        super().__init__(tuple(chosen.shape), chosen, is_complex=False)

    def _transform(self, signal: Tensor) -> Tensor:
        return signal

    def _inverse(self, spectrum: Tensor) -> Tensor:
        return spectrum

    def _column_norms(self, like: Tensor) -> Tensor:
        return self._zero_filled(like.real.new_ones(self.shape[0])).flatten()

    def _shared_places(self) -> Tensor | None:
        sides = [1 if side <= MOST_CHANNELS else side for side in self._sides]
        if math.prod(sides) in (1, self.shape[1]):
            return None
        pixels = torch.arange(math.prod(sides), device=self._rows.device)
        return pixels.view(sides).expand(self._sides).flatten()[self._rows]

    def _flat_measurements(self, y: Tensor) -> Tensor:
        if not _is_on_grid(y, self._sides, self.shape[0]):
            return y
        return y.flatten(-len(self._sides))[..., self._rows.to(y.device)]


class KSpace(Fourier):
    """Scanners' centred k-space: `fftshift(fftn(ifftshift(image), norm="ortho"))[mask]`.

    Args:
        mask: shaped like the signal, and not 0 where it is measured.
        axes: how many of the last axes are transformed; by default all. The others hold frames.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import KSpace
        >>> KSpace([0, 0, 1, 1])(torch.ones(4)).abs()  # frequency 0 is in the middle
        tensor([2., 0.])
    """

    def __init__(self, mask: Any, axes: int | None = None) -> None:
        chosen = _as_mask(mask)
        if axes is not None and whole_number(axes, "axes", 1) > chosen.ndim:
            raise ValueError(f"axes is {axes}, but the mask has only {chosen.ndim}")
        self._axes = tuple(range(-(axes or chosen.ndim), 0))
        places = torch.arange(chosen.numel(), device=chosen.device).view(chosen.shape)
        super().__init__(tuple(chosen.shape), torch.fft.fftshift(places, self._axes)[chosen])

    def _transform(self, signal: Tensor) -> Tensor:
        return torch.fft.fftn(signal, dim=self._axes, norm="ortho")

    def _inverse(self, spectrum: Tensor) -> Tensor:
        return torch.fft.ifftn(spectrum, dim=self._axes, norm="ortho")

    def _forward(self, x: Tensor) -> Tensor:
        return super()._forward(x) * self._ramp(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return super()._adjoint(y * self._ramp(y).conj())

    def _ramp(self, like: Tensor) -> Tensor:
        """What centring the image does to each sample, which is quicker than moving the image."""

        def make() -> Tensor:
            turns, rest = torch.zeros_like(self._rows, dtype=torch.float64), self._rows
            for side in self._sides[::-1][: len(self._axes)]:  # `unravel_index` would load SymPy
                turns, rest = turns + (rest * (side // 2) % side).double() / side, rest // side
            return stored_as(like, torch.exp(2j * torch.pi * turns))

        return self._cached("ramp", like, make)

    @property
    def _mask(self) -> Tensor:
        chosen = torch.zeros(self.shape[1], dtype=torch.bool, device=self._rows.device)
        return torch.fft.fftshift(
            chosen.index_fill_(0, self._rows, True).view(self._sides), self._axes
        )

    def _column_norms(self, like: Tensor) -> Tensor:
        shares = self._mask.double().mean(self._axes, keepdim=True)
        return stored_as(like.real, shares.sqrt()).expand(self._sides).flatten()

    def _flat_measurements(self, y: Tensor) -> Tensor:
        return y[..., self._mask.to(y.device)] if _is_on_grid(y, self._sides, self.shape[0]) else y

    def _frame_by_frame(self) -> Frames | None:
        if len(self._axes) == len(self._sides):
            return None
        mask, first = self._mask, self._axes[0]
        return Frames(KSpace(mask.new_ones(self._sides[first:])), mask.flatten(first))

    def _on_full_grid(self, y: Tensor) -> Tensor:
        y, mask = self._flat_measurements(y), self._mask.to(y.device)
        if y.shape[-1:] != self.shape[:1]:
            raise ValueError(f"y has shape {tuple(y.shape)}, but the masks have {self._sides}")
        grid = y.new_zeros(*y.shape[:-1], *self._sides)
        grid[..., mask] = y
        return grid.flatten(self._axes[0])


class Coils(Operator):
    """The signal times each coil's sensitivity, then sampled; y holds one coil after another.

    Args:
        sensitivities: (coils, ...) maps, each with the shape of the signal or of one frame.
        sampling: what each coil measures, such as `KSpace(mask)`; by default its whole image.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import Coils, KSpace
        >>> Coils(torch.ones(4, 8, 8), KSpace(torch.eye(8))).shape  # 4 coils of 8 samples
        (32, 64)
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
        is_shared = (
            len(sides) >= maps.ndim and sides[1 - maps.ndim :] == maps.shape[1:]
        )  # by frames
        if not is_shared and (
            columns != n or (maps.ndim > 2 and len(sides) > 1 and maps.shape[1:] != sides)
        ):
            raise ValueError(
                f"the sensitivities have shape {tuple(maps.shape)}, but the sampling takes signals "
                f"of shape {sides}; put the coils first"
            )
        self._sides = sides if len(sides) > 1 else tuple(maps.shape[1:])
        is_complex = maps.is_complex() or (self._sampling is not None and self._sampling.is_complex)
        super().__init__((len(maps) * m, columns), is_complex=is_complex)

    def _maps_for(self, like: Tensor) -> Tensor:
        frames = self.shape[1] // self._maps[0].numel()
        return self._cached(
            "maps", like, lambda: stored_as(like, self._maps).flatten(1).repeat(1, frames)
        )

    def _shared_places(self) -> Tensor:
        return torch.arange(self.shape[0] // len(self._maps), device=HOST).tile(len(self._maps))

    def _coil_gains(self, like: Tensor) -> Tensor:
        return matrix_column_norms(self._maps_for(like)[None])[0]

    def _flat_measurements(self, y: Tensor) -> Tensor:
        coils, sides, m = len(self._maps), self._sides, self.shape[0]
        frames = sides[: len(sides) + 1 - self._maps.ndim]
        if frames and y.shape[-1 - len(sides) :] == (*frames, *self._maps.shape):
            y = y.movedim(-self._maps.ndim, -1 - len(sides))  # each frame had all of its coils
        if y.shape[-1:] == (m,):
            return y
        each = self._sampling._flat_measurements(y) if self._sampling is not None else y
        for first in range(each.ndim - 2, -1, -1):  # each coil's may have any shape
            if each.shape[first] == coils and each.shape[first:].numel() == m:
                return each.flatten(first)
        return y

    def _frame_by_frame(self) -> Frames | None:
        frames = self._sampling and self._sampling._frame_by_frame()
        if not frames or frames.sampling.shape[1] != self._maps[0].numel():
            return None
        return Frames(Coils(self._maps, frames.sampling), frames.mask.tile(len(self._maps)))

    def _on_full_grid(self, y: Tensor) -> Tensor:
        assert self._sampling is not None
        if (flat := self._flat_measurements(y)).shape[-1:] != self.shape[:1]:
            raise ValueError(f"y has shape {tuple(y.shape)}; give it as (frames, coils, H, W)")
        grids = self._sampling._on_full_grid(flat.unflatten(-1, (len(self._maps), -1)))
        return grids.movedim(flat.ndim - 1, -2).flatten(-2)

    @property
    def _has_exact_norms(self) -> bool:
        return self._sampling is None or self._sampling._has_exact_norms

    def _column_norms(self, like: Tensor) -> Tensor:
        norms = self._coil_gains(like)
        return norms if self._sampling is None else norms * self._sampling._norms(like)

    def _forward(self, x: Tensor) -> Tensor:
        images = x[..., None, :] * self._maps_for(x)
        return (images if self._sampling is None else self._sampling._forward(images)).flatten(-2)

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = y.unflatten(-1, (len(self._maps), -1))
        images = parts if self._sampling is None else self._sampling._adjoint(parts)
        return torch.linalg.vecdot(self._maps_for(y), images, dim=-2)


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

    @property
    def _is_a_blur_in_a_frame(self) -> bool:
        taps = self._taps
        if taps.is_complex() or list(self._sides) == self._grid or list(taps.shape) == self._grid:
            return False
        return bool(taps.sum() > _MOSTLY_POSITIVE * taps.abs().sum())

    def _flat_measurements(self, y: Tensor) -> Tensor:
        return y.flatten(-len(self._sides)) if _is_on_grid(y, self._sides, self.shape[0]) else y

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
