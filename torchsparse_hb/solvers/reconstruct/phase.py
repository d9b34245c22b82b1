"""Applies a prior for real signals to complex ones.

Taking out the phase leaves a signal that is mostly real, whose imaginary part is often all error.
"""

import torch
from torch import Tensor

from ...core.tensors import norm
from .prior import Context, Memory, Prior

_IMAGINARY_THRESHOLD = 0.02  # This share of the threshold shrinks the whole imaginary part.
_BLUR_SIGMA = 4.0  # The smooth phase is that of the signal under a Gaussian blur this wide.
_MAX_FRAMES = 8  # An axis of up to this length holds frames or channels, and is not blurred.
_SMOOTH_PHASE_RATIO = 0.3  # A smooth phase must leave under this share of the imaginary part.


def shrink_complex(
    prior: Prior, x: Tensor, phase: Tensor, context: Context, memory: Memory
) -> tuple[Tensor, Memory]:
    parts, memory = prior.shrink(torch.view_as_real(x * phase.conj()).mT, context, memory)
    real, imaginary = parts.unbind(1)
    # Shrinking the imaginary part as a whole lets a real signal's spectrum fill in its own mirror.
    block_threshold = _IMAGINARY_THRESHOLD * context.threshold * x.shape[1] ** 0.5
    removed = (block_threshold / norm(imaginary, keepdim=True)).nan_to_num(1)
    return torch.complex(real, imaginary * (1 - removed).clamp_min(0)) * phase, memory


def estimate_phase(x: Tensor, sides: tuple[int, ...]) -> Tensor:
    """Return (B, n) numbers of magnitude 1: a constant, or a smooth phase if that is much better.

    A real signal that changes sign gets the constant, since its own phase would jump.
    """
    # Half the angle of sum(x^2) leaves the least imaginary part. The sign makes the mean positive.
    constant = _one_if_zero(x.square().sum(1, keepdim=True).sgn().sqrt())
    is_flipped = (x.sum(1, keepdim=True) * constant.conj()).real < 0
    constant = torch.where(is_flipped, -constant, constant)
    smooth = _one_if_zero(_gaussian_blur(x.unflatten(1, sides)).flatten(1).sgn())

    def imaginary_norm(phase: Tensor) -> Tensor:
        return norm((x * phase.conj()).imag, keepdim=True)

    smooth_wins = imaginary_norm(smooth) < _SMOOTH_PHASE_RATIO * imaginary_norm(constant)
    return torch.where(smooth_wins, smooth, constant)


def _one_if_zero(signs: Tensor) -> Tensor:
    return torch.where(signs == 0, 1, signs)


def _gaussian_blur(signals: Tensor) -> Tensor:
    for axis, side in enumerate(signals.shape[1:], 1):
        if side > _MAX_FRAMES:
            length = side + 4 * int(_BLUR_SIGMA)  # The padding keeps opposite edges apart.
            frequency = torch.fft.fftfreq(length, dtype=signals.real.dtype, device=signals.device)
            response = (-2 * (torch.pi * _BLUR_SIGMA * frequency).square()).exp()
            spectrum = torch.fft.fft(signals.movedim(axis, -1), length) * response
            signals = torch.fft.ifft(spectrum)[..., :side].movedim(-1, axis)
    return signals
