"""Turning a complex signal so that most of it is real. What is left is then often all error."""

import torch
from torch import Tensor

from ...core.tensors import norm

_WIDTH = 4.0  # samples: the deviation of the blur whose phase is taken
_SHORTEST = 8  # an axis of up to so many holds frames or channels, and is not blurred
_MUCH_LESS = 0.3  # a smooth phase must leave under this share of the imaginary part


def turn_of(x: Tensor, sides: tuple[int, ...]) -> Tensor:
    """(B, n) numbers of magnitude 1: one for the whole signal, or a smooth phase.

    A real signal that changes sign has the first, since its own phase would jump.
    """
    whole = _unit(x.square().sum(1, keepdim=True).sgn().sqrt())
    whole = torch.where((x.sum(1, keepdim=True) * whole.conj()).real < 0, -whole, whole)
    smooth = _unit(_blurred(x.unflatten(1, sides)).flatten(1).sgn())
    left = [norm((x * turn.conj()).imag, keepdim=True) for turn in (smooth, whole)]
    return torch.where(left[0] < _MUCH_LESS * left[1], smooth, whole)


def _unit(signs: Tensor) -> Tensor:
    return torch.where(signs == 0, 1, signs)


def _blurred(signals: Tensor) -> Tensor:
    for axis, side in enumerate(signals.shape[1:], 1):
        if side > _SHORTEST:
            length = side + 4 * int(_WIDTH)  # so that opposite edges do not meet
            frequency = torch.fft.fftfreq(length, dtype=signals.real.dtype, device=signals.device)
            response = (-2 * (torch.pi * _WIDTH * frequency).square()).exp()
            spectrum = torch.fft.fft(signals.movedim(axis, -1), length) * response
            signals = torch.fft.ifft(spectrum)[..., :side].movedim(-1, axis)
    return signals
