"""Coil maps that do not fit their scan, as when the body is wider than the field of view.

Their errors grow with the signal, so they lie in the strongest measurements. Those are never held
out, so the search for the threshold cannot see them, and inverting the coils would magnify them.
"""

import warnings

import torch
from torch import Tensor

from ...core.callers import depth_in_package
from ...core.tensors import norm
from ...linalg.system import System
from .agreement import Geometry, along, pull

_MORE_THAN_NOISE = 2.0  # times the mean error of the weak measurements
_WORTH_A_WARNING = 0.03


def misfit(y: Tensor, residual: Tensor, measured: Tensor, weak: Tensor) -> Tensor:
    """(B, 1): the share of y's energy that is left over, past what white noise would leave."""
    noise = norm(residual * weak, True).square() * measured.sum(1, True) / weak.sum(1, True)
    excess = norm(residual, True).square() - _MORE_THAN_NOISE * noise
    return (excess / norm(y, True).square()).nan_to_num(0).clamp(0, 1)


def plain_image(system: System, measured: Tensor, geometry: Geometry) -> Tensor:
    """About what zero filling gives. It magnifies nothing, so a poor fit falls back toward it."""
    x = pull(system, system.y, measured, geometry, torch.ones_like(geometry.spread))
    return x * along(system.apply(x) * measured, system.y)


def warn_of(misfits: list[Tensor]) -> None:
    if misfits and (worst := float(torch.cat(misfits).max())) > _WORTH_A_WARNING:
        warnings.warn(
            f"the coil maps leave {worst:.0%} of the scan's energy unexplained, so the image is "
            "little sharper than zero filling; check their order and orientation, and whether the "
            "body is wider than the field of view",
            stacklevel=depth_in_package(),
        )
