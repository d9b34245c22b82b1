"""Samples that a mask chooses, from an image or from its k-space."""

import math
from typing import Any

import torch
from torch import Tensor

from ...core.tensors import as_tensor, stored_as, whole_number
from ..base import Frames
from ..transforms import Fourier, Subsampled
from .inputs import is_on_grid

MOST_CHANNELS = 4  # an axis of up to so many holds colours, not places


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
        if not is_on_grid(y, self._sides, self.shape[0]):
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
        return y[..., self._mask.to(y.device)] if is_on_grid(y, self._sides, self.shape[0]) else y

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
