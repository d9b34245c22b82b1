"""Removing what a basis cannot describe in few coefficients, judged by their local energy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import norm, seeded_probes, squared_magnitude
from ...operators import DCT, Adjoint, Fourier, Operator, Wavelet, as_operator

_ORTHONORMAL = 1e-3  # the error of a round trip, which allows a basis stored to a few digits
_COARSE_SHIFTS = 32  # pairs of samples, which spans the blocks of six levels


@dataclass(frozen=True)
class Shrinker:
    synthesis: Operator
    sides: tuple[int, ...]

    @classmethod
    def of(cls, basis: Any, sampling: Operator, like: Tensor) -> "Shrinker":
        """`DCT` and `Fourier` take a signal to its coefficients. Any other basis, the reverse."""
        operator, n = as_operator(basis), sampling.shape[1]
        inner = operator._parts[0] if isinstance(operator, Adjoint) else operator
        sides = getattr(inner, "_sides", (n,))
        expected = getattr(sampling, "_sides", sides)
        if operator.shape != (n, n) or (len(sides) == len(expected) and sides != expected):
            raise ValueError(
                f"the sampling takes signals of {n} samples, shaped {expected}, but the basis is "
                f"{operator!r} for shape {sides}; give it the signal's shape and all its rows"
            )
        if isinstance(inner, Wavelet):
            return cls(inner._deepened(), sides)
        if type(inner) in (DCT, Fourier):
            return cls(Adjoint(inner), sides)
        probe = seeded_probes((2, n), like)
        if not (
            norm(operator.adjoint(operator(probe)) - probe) <= _ORTHONORMAL * norm(probe)
        ).all():
            raise ValueError(
                "the basis is not orthonormal; for a dictionary D, use hb.recover(A @ D, y)"
            )
        return cls(operator, sides)

    def __call__(self, x: Tensor, threshold: Tensor, iteration: int) -> Tensor:
        """Shrink (B, n) signals by (B, 1) thresholds."""
        if self.synthesis.is_complex or not x.is_complex():
            return self._shrink(x[:, None], threshold, iteration)[:, 0]
        # Turned so that most of the signal is real, the other part is often all error, and goes.
        turn = x.square().sum(1, keepdim=True).sgn().sqrt()
        turn = torch.where(turn == 0, 1, turn)
        parts = self._shrink(torch.view_as_real(x * turn.conj()).mT, threshold, iteration)
        return torch.complex(parts[:, 0], parts[:, 1]) * turn

    def _shrink(self, parts: Tensor, threshold: Tensor, iteration: int) -> Tensor:
        axes, shifts = list(range(2, 2 + len(self.sides))), self._shifts(iteration)
        shifted = parts.unflatten(2, self.sides).roll(shifts, axes).flatten(2)
        coefficients = self.synthesis._adjoint(shifted)
        energy = squared_magnitude(coefficients).unflatten(2, self.sides)
        for axis in axes:  # each coefficient counts once, and its neighbours half
            padded = F.pad(energy, [0, 0] * (energy.ndim - 1 - axis) + [1, 1])
            before, after = (padded.narrow(axis, at, energy.shape[axis]) for at in (0, 2))
            energy = energy.add_(before, alpha=0.5).add_(after, alpha=0.5)
        level = threshold[:, None].square() * 2 ** len(axes) * self._by_scale(threshold)
        ratio = (level / energy.flatten(2)).nan_to_num_(1).clamp_max_(1).sqrt_()
        # 1 - (threshold^2 / energy)^(3/4), which lies between a soft threshold and a garrote.
        kept = self.synthesis._forward(coefficients * ratio.sqrt().mul_(ratio).neg_().add_(1))
        return kept.unflatten(2, self.sides).roll([-shift for shift in shifts], axes).flatten(2)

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
            return [0] * len(self.sides)
        # Neighbouring iterations run through all parities, which the finest level needs.
        coarse = np.random.default_rng(iteration).integers(_COARSE_SHIFTS, size=len(self.sides))
        return [2 * int(shift) + (iteration >> axis & 1) for axis, shift in enumerate(coarse)]
