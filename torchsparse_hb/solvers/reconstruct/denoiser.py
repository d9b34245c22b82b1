"""A prior made from a user's denoiser."""

import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...core.tensors import as_tensor, stored_as
from ...core.transfers import called_anywhere
from ...operators.transforms import signal_shape
from .prior import Memory, Prior, Round, Schedule


class Denoiser(Prior):
    """Any denoiser as a prior.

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

    schedule = Schedule(iterations=60, searching=0.45, highest=1.0, lowest=6e-3)
    needs_a_start = True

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
        self.sides, self._fn = signal_shape(sides), fn
        self._batched = isinstance(fn, torch.nn.Module) if batched is None else batched

    def __repr__(self) -> str:
        return f"Denoiser({self._fn!r:.60}, {self._shape})"

    def shrink(self, parts: Tensor, round: Round, memory: Memory) -> tuple[Tensor, Memory]:
        unit = round.unit[:, :, None]
        signals = (parts * unit).flatten(0, 1)
        sigmas = (round.threshold * round.unit).expand(parts.shape[:2]).flatten()
        if self._batched:
            own = (
                next(self._fn.parameters(), parts)
                if isinstance(self._fn, torch.nn.Module)
                else parts
            )
            shape = self.sides if len(self.sides) == 3 else (1, *self.sides)
            found = self._call(*(stored_as(own, t) for t in (signals.view(-1, *shape), sigmas)))
        else:
            pairs = zip(signals, sigmas.tolist(), strict=True)
            found = torch.stack([self._call(x.view(self._shape), sigma) for x, sigma in pairs])
        return stored_as(parts, found).reshape(parts.shape) / unit, memory

    def _call(self, x: Tensor, sigma: Any) -> Tensor:
        found = as_tensor(called_anywhere(self._fn, x, sigma), "the denoiser's answer")
        if found.squeeze().shape != x.squeeze().shape or found.is_complex():
            raise ValueError(
                f"the denoiser turned real numbers of shape {tuple(x.shape)} into {found.dtype} of "
                f"shape {tuple(found.shape)}; it must return an image like its input"
            )
        if not found.isfinite().all() and x.isfinite().all():
            raise ValueError(f"the denoiser returned NaN or infinity for sigma = {sigma}")
        return found.clone()  # it may reuse its buffer
