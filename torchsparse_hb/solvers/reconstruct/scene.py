"""Deblurring a photograph, whose scene goes on past its frame."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.tensors import norm
from ...operators import Convolution, Operator, Pixels, Wavelet
from .prior import Context, Memory, Prior
from .shrinkage import BasisPrior

_CLEARLY_SMOOTHER = 0.9


def needs_margin(sampling: Operator, y: Tensor) -> Tensor | None:
    """Return a mask of the (N, m) blurred images whose scene goes on, or None if there are none.

    Zeros outside the frame would darken the edges. If undoing that makes an image no smoother
    there, then what lies outside is not zero.
    """
    if not isinstance(sampling, Convolution) or not sampling._is_zero_padded_blur:
        return None
    brightness = sampling._forward(y.real.new_ones(y.shape[1]))
    eps = torch.finfo(brightness.dtype).eps
    brightness = (brightness / brightness.max()).clamp_min(eps).view(sampling._sides)
    images = (y / y.abs().amax(1, keepdim=True)).unflatten(1, sampling._sides)

    def edge_roughness(images: Tensor) -> Tensor:
        differences = []
        for axis in range(brightness.ndim):
            weight = brightness.diff(dim=axis).abs().sqrt()
            differences.append((images.diff(dim=axis + 1) * weight).flatten(1))
        return norm(torch.cat(differences, 1))

    goes_on = edge_roughness(images / brightness) > _CLEARLY_SMOOTHER * edge_roughness(images)
    return goes_on if goes_on.any() else None


@dataclass
class WithMargin(Prior):
    """A prior for the image plus a margin as wide as the blur reaches, which gets wavelets."""

    inner: Prior
    blur: Convolution

    def __post_init__(self) -> None:
        margins = [size // 2 for size in self.blur._taps.shape]
        axes = list(zip(margins, self.blur._sides, strict=True))
        self._frame = tuple(slice(margin, margin + side) for margin, side in axes)
        self.sides = tuple(side + 2 * margin for margin, side in axes)
        self.schedule = self.inner.schedule
        self.starts_from_wavelets = self.inner.starts_from_wavelets
        self.takes_complex = self.inner.takes_complex
        basis = getattr(self.inner, "synthesis", None)
        self._inner_is_wavelets = isinstance(basis, Wavelet)
        self._wavelets = BasisPrior.wavelets(self.sides, basis if self._inner_is_wavelets else None)

    @property
    def sampling(self) -> Operator:
        """The operator that blurs the whole scene and keeps what lies in the frame."""
        in_frame = torch.zeros(self.sides, dtype=torch.bool, device="cpu")
        in_frame[self._frame] = True
        return Pixels(in_frame) @ Convolution(self.sides, self.blur._taps)

    def crop(self, x: Tensor) -> Tensor:
        return self._frame_view(x).flatten(-len(self.sides))

    def _frame_view(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, self.sides)[(..., *self._frame)]

    def shrink(self, parts: Tensor, context: Context, memory: Memory) -> tuple[Tensor, Memory]:
        scene, _ = self._wavelets.shrink(parts, context, ())
        if not self._inner_is_wavelets:
            image, memory = self.inner.shrink(self.crop(parts), context, memory)
            self._frame_view(scene).copy_(image.unflatten(-1, self.blur._sides))
        return scene, memory
