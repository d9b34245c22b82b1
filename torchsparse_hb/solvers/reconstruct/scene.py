"""Deblurring a photograph, whose scene goes on past its frame."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.tensors import norm
from ...operators import Convolution, Operator, Pixels, Wavelet
from .prior import Memory, Prior, Round
from .shrinkage import Shrinker

_CLEARLY_SMOOTHER = 0.9


def goes_past_frame(sampling: Operator, y: Tensor) -> Tensor | None:
    """For each of the (N, m) images; None if that is so for none, or this is no blur.

    Zeros outside darken the edges. If undoing that makes the image no smoother, there are none.
    """
    if not isinstance(sampling, Convolution) or not sampling._is_a_blur_in_a_frame:
        return None
    light = sampling._forward(y.real.new_ones(y.shape[1]))
    light = (light / light.max()).clamp_min(torch.finfo(light.dtype).eps).view(sampling._sides)
    images = (y / y.abs().amax(1, keepdim=True)).unflatten(1, sampling._sides)

    def roughness(images: Tensor) -> Tensor:
        pairs = (
            (images.diff(dim=axis + 1), light.diff(dim=axis).abs()) for axis in range(light.ndim)
        )
        return norm(torch.cat([(step * edge.sqrt()).flatten(1) for step, edge in pairs], 1))

    is_open = roughness(images / light) > _CLEARLY_SMOOTHER * roughness(images)
    return is_open if is_open.any() else None


@dataclass
class Scene(Prior):
    """The image with a margin as wide as the blur reaches. Wavelets are the margin's prior."""

    inner: Prior
    blur: Convolution

    def __post_init__(self) -> None:
        reach = [size // 2 for size in self.blur._taps.shape]
        self._window = [
            slice(own, own + side) for own, side in zip(reach, self.blur._sides, strict=True)
        ]
        self.sides = tuple(
            side + 2 * own for own, side in zip(reach, self.blur._sides, strict=True)
        )
        self.schedule, self.needs_a_start = self.inner.schedule, self.inner.needs_a_start
        self.takes_complex = self.inner.takes_complex
        wavelet = getattr(self.inner, "synthesis", None)
        self._is_wavelet = isinstance(wavelet, Wavelet)
        self._whole = Shrinker.for_shape(self.sides, wavelet if self._is_wavelet else None)

    @property
    def sampling(self) -> Operator:
        frame = torch.zeros(self.sides, dtype=torch.bool, device="cpu")
        frame[tuple(self._window)] = True
        return Pixels(frame) @ Convolution(self.sides, self.blur._taps)

    def image(self, x: Tensor) -> Tensor:
        return self._view(x).flatten(-len(self.sides))

    def _view(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, self.sides)[(..., *self._window)]

    def shrink(self, parts: Tensor, round: Round, memory: Memory) -> tuple[Tensor, Memory]:
        whole, _ = self._whole.shrink(parts, round, ())
        if not self._is_wavelet:
            image, memory = self.inner.shrink(self.image(parts), round, memory)
            self._view(whole).copy_(image.unflatten(-1, self.blur._sides))
        return whole, memory
