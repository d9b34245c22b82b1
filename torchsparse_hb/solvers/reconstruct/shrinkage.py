"""Removing what a basis cannot describe in few coefficients, judged by their local energy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import HOST, norm, seeded_probes, squared_magnitude, working_dtype
from ...operators import DCT, Adjoint, Fourier, Operator, Wavelet, as_operator
from ...operators.imaging import MOST_CHANNELS
from .prior import Memory, Prior, Round, Schedule

_ORTHONORMAL = 1e-3  # the error of a round trip, which allows a basis stored to a few digits
_MARGIN = 16  # samples of a mirror image; three times as many did no better
_COARSE_SHIFTS = 32  # pairs of samples, which spans the blocks of six levels


@dataclass
class Shrinker(Prior):
    synthesis: Operator
    sides: tuple[int, ...]

    schedule = Schedule(iterations=100, searching=0.5, highest=1.0, lowest=2e-3)

    def __post_init__(self) -> None:
        self.takes_complex = self.synthesis.is_complex
        self._long = tuple(side for side in self.sides if side > 1) or (1,)
        if len(self._long) == 1:  # a record's gaps are longer, and only a high threshold fills them
            self.schedule = self.schedule._replace(highest=3.0)

    @classmethod
    def for_shape(cls, sides: tuple[int, ...], like: Wavelet | None = None) -> "Shrinker":
        """In the wavelets of `like`, or the default ones. Axes of one sample are left alone."""
        long = tuple(side for side in sides if side > 1)[-3:]
        if math.prod(long) != math.prod(sides) or not long:
            return cls(Adjoint(DCT(math.prod(sides))), (math.prod(sides),))
        wavelet = Wavelet(long, levels=1)
        wavelet._chosen_levels, wavelet._filters = False, (like or wavelet)._filters
        return cls(wavelet._deepened(), long)

    @classmethod
    def of(cls, basis: Any) -> "Shrinker":
        """`DCT` and `Fourier` take a signal to its coefficients. Any other basis, the reverse."""
        if callable(basis) and not (isinstance(basis, Operator) or hasattr(basis, "matvec")):
            raise TypeError("to use a denoiser, pass hb.priors.Denoiser(fn, shape)")
        operator = as_operator(basis)
        inner = operator._parts[0] if isinstance(operator, Adjoint) else operator
        n = max(operator.shape)
        sides = getattr(inner, "_sides", (n,))
        if operator.shape != (n, n):
            raise ValueError(
                f"the basis is {operator!r}; give it the signal's shape and all its rows, or for a "
                "dictionary D, use hb.recover(A @ D, y)"
            )
        if isinstance(inner, Wavelet):
            return cls(inner._deepened(), sides)
        if type(inner) in (DCT, Fourier):
            return cls(Adjoint(inner), sides)
        dtype = working_dtype([operator.dtype or torch.float32], operator.is_complex)
        probe = seeded_probes((2, n), torch.empty(0, dtype=dtype, device=operator.device or HOST))
        if not (
            norm(operator.adjoint(operator(probe)) - probe) <= _ORTHONORMAL * norm(probe)
        ).all():
            raise ValueError(
                "the basis is not orthonormal; for a dictionary D, use hb.recover(A @ D, y)"
            )
        return cls(operator, sides)

    def with_edges(self) -> Prior:
        return Mirrored(self.sides, own) if isinstance(own := self.synthesis, Wavelet) else self

    def shrink(self, parts: Tensor, round: Round, memory: Memory) -> tuple[Tensor, Memory]:
        mean = parts.mean(2, keepdim=True)  # so that a pedestal changes nothing
        return self._shrink(parts - mean, round.threshold, round.iteration) + mean, memory

    def _shrink(self, parts: Tensor, threshold: Tensor, iteration: int) -> Tensor:
        axes, shifts = list(range(2, 2 + len(self._long))), self._shifts(iteration)
        shifted = parts.unflatten(2, self._long).roll(shifts, axes).flatten(2)
        coefficients = self.synthesis._adjoint(shifted)
        energy = squared_magnitude(coefficients).unflatten(2, self._long)
        for axis in axes:  # each coefficient counts once, and its neighbours half
            padded = F.pad(energy, [0, 0] * (energy.ndim - 1 - axis) + [1, 1])
            before, after = (padded.narrow(axis, at, energy.shape[axis]) for at in (0, 2))
            energy = energy.add_(before, alpha=0.5).add_(after, alpha=0.5)
        level = threshold[:, None].square() * 2 ** len(axes) * self._by_scale(threshold)
        ratio = (level / energy.flatten(2)).nan_to_num_(1).clamp_max_(1).sqrt_()
        # 1 - (threshold^2 / energy)^(3/4), which lies between a soft threshold and a garrote.
        kept = self.synthesis._forward(coefficients * ratio.sqrt().mul_(ratio).neg_().add_(1))
        return kept.unflatten(2, self._long).roll([-shift for shift in shifts], axes).flatten(2)

    def _by_scale(self, like: Tensor) -> Tensor | float:
        """Coarser wavelets get lower thresholds, so that gaps fill in smoothly first."""
        if not isinstance(wavelet := self.synthesis, Wavelet):
            return 1.0
        return wavelet._cached(
            ("tilt", wavelet._levels),
            like,
            lambda: torch.from_numpy(0.5 ** wavelet._depths().ravel()).to(like),
        )

    def _shifts(self, iteration: int) -> list[int]:
        """A new place for the wavelet grid each time, so that its blocks leave no trace."""
        if not isinstance(self.synthesis, Wavelet):
            return [0] * len(self._long)
        # Neighbouring iterations run through all parities, which the finest level needs.
        coarse = np.random.default_rng(iteration).integers(_COARSE_SHIFTS, size=len(self._long))
        return [2 * int(shift) + (iteration >> axis & 1) for axis, shift in enumerate(coarse)]


@dataclass
class Mirrored(Prior):
    """Wavelets on the signal with its mirror image around it, so no edge sees the opposite one."""

    sides: tuple[int, ...]
    like: Wavelet

    def __post_init__(self) -> None:
        self._margins = [min(side // 2, _MARGIN) * (side > MOST_CHANNELS) for side in self.sides]
        wider = tuple(side + 2 * own for side, own in zip(self.sides, self._margins, strict=True))
        self._inner = Shrinker.for_shape(wider, self.like)
        self.schedule = self._inner.schedule

    def shrink(self, parts: Tensor, round: Round, memory: Memory) -> tuple[Tensor, Memory]:
        x = parts.unflatten(2, self.sides)
        for axis, (side, own) in enumerate(zip(self.sides, self._margins, strict=True), 2):
            before, after = (x.narrow(axis, first, own).flip(axis) for first in (0, side - own))
            x = torch.cat([before, x, after], axis)
        x = self._inner.shrink(x.flatten(2), round, memory)[0].view(x.shape)
        for axis, (side, own) in enumerate(zip(self.sides, self._margins, strict=True), 2):
            x = x.narrow(axis, own, side)
        return x.flatten(2), memory
