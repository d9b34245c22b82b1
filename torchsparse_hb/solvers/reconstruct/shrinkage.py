"""Priors that shrink the coefficients in an orthonormal basis, according to their local energy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import HOST, norm, seeded_probes, squared_magnitude, working_dtype
from ...operators import DCT, Adjoint, Fourier, Operator, Wavelet, as_operator
from ...operators.imaging import MAX_CHANNELS
from .prior import Context, Memory, Prior, Schedule

_ORTHONORMAL_TOLERANCE = 1e-3  # This allows a basis that was stored to a few digits.
_MIRROR_MARGIN = 16  # Three times as many samples did no better.
_COARSE_SHIFTS = 32  # This many pairs of samples span the blocks of six levels.
_HAAR_INTERVAL = 3  # It is odd, so that Haar wavelets meet every parity of the grid's shifts.


@dataclass
class BasisPrior(Prior):
    synthesis: Operator  # takes coefficients to the signal
    sides: tuple[int, ...]

    schedule = Schedule(iterations=100, search_share=0.5, highest=1.0, lowest=2e-3)

    def __post_init__(self) -> None:
        self.takes_complex = self.synthesis.is_complex
        self._squeezed = tuple(side for side in self.sides if side > 1) or (1,)
        if len(self._squeezed) == 1:  # Gaps in 1-D are longer, and need a high threshold to fill.
            self.schedule = self.schedule._replace(highest=3.0)

    @classmethod
    def wavelets(cls, sides: tuple[int, ...], like: Wavelet | None = None) -> "BasisPrior":
        """Use the filters of `like` or the default ones. A shape they cannot take gets a DCT."""
        squeezed = tuple(side for side in sides if side > 1)
        if not 1 <= len(squeezed) <= 3:
            return cls(Adjoint(DCT(math.prod(sides))), (math.prod(sides),))
        wavelet = Wavelet(squeezed, levels=1)
        wavelet._chosen_levels = False
        wavelet._filters = (like or wavelet)._filters
        return cls(wavelet._with_max_levels(), squeezed)

    @classmethod
    def from_basis(cls, basis: Any) -> "BasisPrior":
        """`DCT` and `Fourier` take a signal to its coefficients. Other bases do the reverse."""
        if callable(basis) and not (isinstance(basis, Operator) or hasattr(basis, "matvec")):
            raise TypeError("to use a denoiser, pass hb.priors.Denoiser(fn, shape)")
        operator = as_operator(basis)
        transform = operator._parts[0] if isinstance(operator, Adjoint) else operator
        n = max(operator.shape)
        sides = getattr(transform, "_sides", (n,))
        if operator.shape != (n, n):
            raise ValueError(
                f"the basis is {operator!r}; give it the signal's shape and all its rows, or for a "
                "dictionary D, use hb.recover(A @ D, y)"
            )
        if isinstance(transform, Wavelet):
            return cls(transform._with_max_levels(), sides)
        if type(transform) in (DCT, Fourier):
            return cls(Adjoint(transform), sides)
        dtype = working_dtype([operator.dtype or torch.float32], operator.is_complex)
        probe = seeded_probes((2, n), torch.empty(0, dtype=dtype, device=operator.device or HOST))
        round_trip_error = norm(operator.adjoint(operator(probe)) - probe)
        if not (round_trip_error <= _ORTHONORMAL_TOLERANCE * norm(probe)).all():
            raise ValueError(
                "the basis is not orthonormal; for a dictionary D, use hb.recover(A @ D, y)"
            )
        return cls(operator, sides)

    def non_periodic(self) -> Prior:
        if isinstance(self.synthesis, Wavelet):
            return MirroredWavelets(self.sides, self.synthesis)
        return self

    def shrink(self, parts: Tensor, context: Context, memory: Memory) -> tuple[Tensor, Memory]:
        mean = parts.mean(2, keepdim=True)  # A constant offset must change nothing.
        shifts = self._grid_shifts(context.iteration)
        coefficients = self.synthesis._adjoint(self._roll(parts - mean, shifts))
        coefficients = coefficients * self._gains(coefficients, context.threshold)
        shrunk = self.synthesis._forward(coefficients)
        return self._roll(shrunk, [-shift for shift in shifts]) + mean, memory

    def _roll(self, parts: Tensor, shifts: list[int]) -> Tensor:
        dims = list(range(2, 2 + len(shifts)))
        return parts.unflatten(2, self._squeezed).roll(shifts, dims).flatten(2)

    def _gains(self, coefficients: Tensor, threshold: Tensor) -> Tensor:
        """Return 1 - (threshold^2 / local energy)^(3/4), or 0 where that is negative.

        This lies between a soft threshold and a garrote.
        """
        energy = squared_magnitude(coefficients).unflatten(2, self._squeezed)
        for dim in range(2, energy.ndim):  # A coefficient counts once, and its neighbours half.
            padded = F.pad(energy, [0, 0] * (energy.ndim - 1 - dim) + [1, 1])
            before, after = (padded.narrow(dim, start, energy.shape[dim]) for start in (0, 2))
            energy = energy.add_(before, alpha=0.5).add_(after, alpha=0.5)
        total_weight = 2 ** len(self._squeezed)
        min_energy = threshold[:, None].square() * total_weight * self._level_factors(threshold)
        ratio = (min_energy / energy.flatten(2)).nan_to_num_(1).clamp_max_(1).sqrt_()
        return ratio.sqrt().mul_(ratio).neg_().add_(1)  # 1 - ratio^(3/2), in place

    def _level_factors(self, like: Tensor) -> Tensor | float:
        """Coarser wavelets get lower thresholds, so that gaps fill in smoothly first."""
        wavelet = self.synthesis
        if not isinstance(wavelet, Wavelet):
            return 1.0
        return wavelet._cached(
            ("level factors", wavelet._levels),
            like,
            lambda: torch.from_numpy(0.5 ** wavelet._coefficient_levels().ravel()).to(like),
        )

    def _grid_shifts(self, iteration: int) -> list[int]:
        """Shift the wavelet grid each time (cycle spinning), so that its blocks leave no trace."""
        axes = len(self._squeezed)
        if not isinstance(self.synthesis, Wavelet):
            return [0] * axes
        coarse = np.random.default_rng(iteration).integers(_COARSE_SHIFTS, size=axes)
        # Consecutive iterations run through all parities, which the finest level needs.
        return [2 * int(shift) + ((iteration >> axis) & 1) for axis, shift in enumerate(coarse)]


@dataclass
class MirroredWavelets(Prior):
    """Wavelets for filling gaps. The signal is mirrored, so that no border sees the opposite one.

    A long filter reaches over the rim of a hole to an edge behind it, and continues that edge's
    slope into the hole. Haar wavelets keep a flat region flat, but they make steps in a smooth one.
    So in a hole they take a share of the shrinkage, which grows with the signal's sharpness.
    """

    sides: tuple[int, ...]
    like: Wavelet

    def __post_init__(self) -> None:
        self._margins = [
            min(side // 2, _MIRROR_MARGIN) if side > MAX_CHANNELS else 0 for side in self.sides
        ]
        axes = zip(self.sides, self._margins, strict=True)
        padded_sides = tuple(side + 2 * margin for side, margin in axes)
        self._inner = BasisPrior.wavelets(padded_sides, self.like)
        self._haar = BasisPrior.wavelets(padded_sides, Wavelet(2, "haar"))
        self.schedule = self._inner.schedule

    def shrink(self, parts: Tensor, context: Context, memory: Memory) -> tuple[Tensor, Memory]:
        x = parts.unflatten(2, self.sides)
        for dim, (side, margin) in enumerate(zip(self.sides, self._margins, strict=True), 2):
            before = x.narrow(dim, 0, margin).flip(dim)
            after = x.narrow(dim, side - margin, margin).flip(dim)
            x = torch.cat([before, x, after], dim)
        shrunk = self._shrink_and_crop(self._inner, x, context)
        if context.holes is not None and context.iteration % _HAAR_INTERVAL == 0:
            share = self._sharpness(x).square() * context.holes[:, None]
            shrunk = torch.lerp(shrunk, self._shrink_and_crop(self._haar, x, context), share)
        return shrunk, memory

    def _shrink_and_crop(self, prior: BasisPrior, mirrored: Tensor, context: Context) -> Tensor:
        x = prior.shrink(mirrored.flatten(2), context, ())[0].view(mirrored.shape)
        for dim, (side, margin) in enumerate(zip(self.sides, self._margins, strict=True), 2):
            x = x.narrow(dim, margin, side)
        return x.flatten(2)

    def _sharpness(self, x: Tensor) -> Tensor:
        """Return (B, 1, 1) numbers from 0 for a smooth signal to 1 for one that is made of steps.

        The second differences of a step have twice the energy of its first differences.
        """
        first = second = x.new_zeros(len(x))
        for dim, margin in enumerate(self._margins, 2):
            if margin:  # An axis of colours has none.
                differences = x.diff(dim=dim)
                first = first + norm(differences.flatten(1)).square()
                second = second + norm(differences.diff(dim=dim).flatten(1)).square()
        return (second / (2 * first)).nan_to_num(0).clamp_max(1)[:, None, None]
