"""A prior made from a user's denoiser."""

import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...core.devices import call_user_function
from ...core.tensors import as_tensor, cast_like
from ...operators.transforms import signal_shape
from .prior import Context, Memory, Prior, Schedule


class Denoiser(Prior):
    """A prior that calls any denoiser, as in plug-and-play methods.

    Args:
        fn: `fn(x, sigma)` removes white noise of the standard deviation sigma, both in your units.
            It gets one real tensor of `shape` and a float, and may return an array. A complex
            signal comes as its two parts in turn.
        shape: the signal's. Axes of length 1 may lead, as in (1, 1, H, W).
        batched: whether it takes (B, channels, H, W) with a sigma for each, as deepinv's networks
            do. By default that is so for a `torch.nn.Module`.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> from scipy.ndimage import gaussian_filter
        >>> image = torch.linspace(0, 1, 16).expand(16, 16)
        >>> known = torch.rand(16, 16, generator=torch.manual_seed(0)) < 0.7
        >>> prior = hb.priors.Denoiser(lambda x, sigma: gaussian_filter(x, 0.7), (16, 16))
        >>> hb.reconstruct(hb.operators.Pixels(known), image, prior).signal.shape
        torch.Size([16, 16])
    """

    schedule = Schedule(iterations=60, search_share=0.45, highest=1.0, lowest=6e-3)
    starts_from_wavelets = True

    def __init__(
        self,
        fn: Callable[[Tensor, Any], Any],
        shape: int | tuple[int, ...],
        *,
        batched: bool | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"Denoiser takes a function fn(x, sigma) and then a shape, got {fn!r}")
        self._shape = sides = (shape,) if isinstance(shape, numbers.Integral) else tuple(shape)  # type: ignore[arg-type]
        while len(sides) > 1 and sides[0] == 1:
            sides = sides[1:]
        self.sides = signal_shape(sides)
        self._fn = fn
        self._batched = isinstance(fn, torch.nn.Module) if batched is None else batched

    def __repr__(self) -> str:
        return f"Denoiser({self._fn!r:.60}, {self._shape})"

    def shrink(self, parts: Tensor, context: Context, memory: Memory) -> tuple[Tensor, Memory]:
        scale = context.scale[:, :, None]
        signals = (parts * scale).flatten(0, 1)
        sigmas = (context.threshold * context.scale).expand(parts.shape[:2]).flatten()
        if self._batched:
            like = parts
            if isinstance(self._fn, torch.nn.Module):  # A network keeps its dtype and its device.
                like = next(self._fn.parameters(), parts)
            shape = self.sides if len(self.sides) == 3 else (1, *self.sides)
            denoised = self._call(
                cast_like(like, signals.view(-1, *shape)), cast_like(like, sigmas)
            )
        else:
            pairs = zip(signals, sigmas.tolist(), strict=True)
            denoised = torch.stack([self._call(x.view(self._shape), sigma) for x, sigma in pairs])
        return cast_like(parts, denoised).reshape(parts.shape) / scale, memory

    def _call(self, x: Tensor, sigma: Any) -> Tensor:
        denoised = as_tensor(call_user_function(self._fn, x, sigma), "the denoiser's answer")
        if denoised.squeeze().shape != x.squeeze().shape or denoised.is_complex():
            raise ValueError(
                f"the denoiser turned real numbers of shape {tuple(x.shape)} into {denoised.dtype} "
                f"of shape {tuple(denoised.shape)}; it must return an image like its input"
            )
        if not denoised.isfinite().all() and x.isfinite().all():
            raise ValueError(f"the denoiser returned NaN or infinity for sigma = {sigma}")
        return denoised.clone()  # The denoiser may reuse its buffer.
