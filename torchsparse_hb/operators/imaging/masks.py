"""Samples that a mask chooses, from an image or from its k-space."""

import math
from typing import Any

import torch
from torch import Tensor

from ...core.tensors import as_tensor, cast_like, checked_int
from ..base import Frames
from ..transforms import Fourier, Subsampled
from .inputs import is_on_grid

MAX_CHANNELS = 4  # an axis that is no longer than this is taken to hold colours


def _as_mask(mask: Any) -> Tensor:
    """Check that a user's mask holds 0 and one positive value, and return it as booleans."""
    values = as_tensor(mask, "mask").cpu()
    nonzero = values[values != 0]
    is_binary = len(nonzero) > 0 and bool((nonzero == nonzero[0]).all() and nonzero[0].real > 0)
    if not is_binary or not 1 <= values.ndim <= 3:
        raise ValueError(
            "the mask must have the signal's shape and hold True, 1 or 255 where it is measured, "
            f"at least once, and 0 elsewhere; got {values.dtype} of shape {tuple(values.shape)}"
        )
    return values != 0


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

    def _measurement_locations(self) -> Tensor | None:
        """Return the pixel of each measurement, if the image has several colours per pixel."""
        spatial_sides = [1 if side <= MAX_CHANNELS else side for side in self._sides]
        pixel_count = math.prod(spatial_sides)
        if pixel_count in (1, self.shape[1]):
            return None
        pixels = torch.arange(pixel_count, device=self._rows.device)
        return pixels.view(spatial_sides).expand(self._sides).flatten()[self._rows]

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
        if axes is not None and checked_int(axes, "axes", 1) > chosen.ndim:
            raise ValueError(f"axes is {axes}, but the mask has only {chosen.ndim}")
        self._axes = tuple(range(-(axes or chosen.ndim), 0))
        # The mask is centred, and the rows index the plain FFT, which has frequency 0 first.
        indices = torch.arange(chosen.numel(), device=chosen.device).view(chosen.shape)
        super().__init__(tuple(chosen.shape), torch.fft.fftshift(indices, self._axes)[chosen])

    def _transform(self, signal: Tensor) -> Tensor:
        return torch.fft.fftn(signal, dim=self._axes, norm="ortho")

    def _inverse(self, spectrum: Tensor) -> Tensor:
        return torch.fft.ifftn(spectrum, dim=self._axes, norm="ortho")

    def _forward(self, x: Tensor) -> Tensor:
        return super()._forward(x) * self._phase_ramp(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return super()._adjoint(y * self._phase_ramp(y).conj())

    def _phase_ramp(self, like: Tensor) -> Tensor:
        """Return the (m,) phase factors that stand in for `ifftshift(image)`, which is slower.

        A shift by side // 2 multiplies frequency f by exp(2 pi i f (side // 2) / side).
        """

        def make() -> Tensor:
            cycles = torch.zeros_like(self._rows, dtype=torch.float64)
            # `index % side` is the frequency on each axis in turn; `unravel_index` loads SymPy.
            index = self._rows
            for side in reversed(self._sides[self._axes[0] :]):
                cycles = cycles + (index * (side // 2) % side).double() / side
                index = index // side
            return cast_like(like, torch.exp(2j * torch.pi * cycles))

        return self._cached("ramp", like, make)

    @property
    def _mask(self) -> Tensor:
        """The centred mask, as the user gave it."""
        flat = torch.zeros(self.shape[1], dtype=torch.bool, device=self._rows.device)
        flat.index_fill_(0, self._rows, True)
        return torch.fft.fftshift(flat.view(self._sides), self._axes)

    def _column_norms(self, like: Tensor) -> Tensor:
        sampled_fractions = self._mask.double().mean(self._axes, keepdim=True)  # of each frame
        return cast_like(like.real, sampled_fractions.sqrt()).expand(self._sides).flatten()

    def _flat_measurements(self, y: Tensor) -> Tensor:
        return y[..., self._mask.to(y.device)] if is_on_grid(y, self._sides, self.shape[0]) else y

    def _frame_by_frame(self) -> Frames | None:
        if len(self._axes) == len(self._sides):
            return None
        mask = self._mask
        frame_shape = self._sides[self._axes[0] :]
        return Frames(KSpace(mask.new_ones(frame_shape)), mask.flatten(self._axes[0]))

    def _on_full_grid(self, y: Tensor) -> Tensor:
        y = self._flat_measurements(y)
        if y.shape[-1:] != self.shape[:1]:
            raise ValueError(f"y has shape {tuple(y.shape)}, but the masks have {self._sides}")
        grid = y.new_zeros(*y.shape[:-1], *self._sides)
        grid[..., self._mask.to(y.device)] = y
        return grid.flatten(self._axes[0])
