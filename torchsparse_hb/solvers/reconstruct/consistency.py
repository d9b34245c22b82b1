"""Data consistency: moving a signal toward its measurements, and measuring what stays unexplained.

`rows` is a (B, m) mask of the measurements to use. The sampling may be ill-conditioned.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm, seeded_probes
from ...linalg.system import System

_ORTHOGONALITY_TOLERANCE = 0.01  # If A A^H turns a probe by less, then one step inverts A.
_MIN_RELATIVE_GAIN = 0.05  # The preconditioner boosts a fainter sample no further.
_POWER_STEPS = 12  # They find the norm to about a tenth, and the heavy ball tolerates a quarter.
_MAX_CHEBYSHEV_DEGREE = 12
_MAX_CG_STEPS = 10
_MIN_CG_PROGRESS = 0.1  # CG stops when a step removes less than this share of the squared residual.
_CG_TOLERANCE = 0.02  # It also stops when only this share of the first squared residual is left.
_NOISE_ALLOWANCE = 2.0  # A residual with up to this multiple of the noise's energy is no mismatch.


class Conditioning(NamedTuple):
    """What the steps need to know of A. It is measured, so A^H may be off by any factor."""

    step_size: Tensor  # (B, 1): one over the largest eigenvalue of A A^H
    eigenvalue_ratio: Tensor  # (B, 1): that eigenvalue over a typical one
    has_orthogonal_rows: Tensor  # (B, 1)
    preconditioner: Tensor | None  # (B, n): boosts the samples that the coils see only faintly

    @classmethod
    def estimate(cls, system: System, rows: Tensor, coil_gains: Tensor | None) -> "Conditioning":
        """Run the power method on A A^H from a random probe."""
        # Numbering only the measured rows gives a frame the same probe on its full grid as alone.
        probe = seeded_probes((rows.shape[1],), system.y.real)[rows.cumsum(1) - 1]
        probe = (probe * rows).to(system.y.dtype)
        preconditioner = None
        if coil_gains is not None:
            relative_gains = (coil_gains / coil_gains.max()).clamp_min(_MIN_RELATIVE_GAIN)
            preconditioner = (relative_gains**-2).expand(len(probe), -1)

        product = system.apply(_descent(system, probe, preconditioner)) * rows
        typical_step = step = best_scale(product, probe)
        deviation = norm(probe - step * product, keepdim=True)
        is_orthogonal = deviation < _ORTHOGONALITY_TOLERANCE * norm(probe, keepdim=True)
        if not is_orthogonal.all():
            for _ in range(_POWER_STEPS):
                length = norm(product, keepdim=True).clamp_min(torch.finfo(product.dtype).tiny)
                probe = product / length
                product = system.apply(_descent(system, probe, preconditioner)) * rows
                step = torch.where(is_orthogonal, typical_step, best_scale(product, probe))
        return cls(step, (typical_step / step).abs().nan_to_num(1), is_orthogonal, preconditioner)


def _descent(system: System, residual: Tensor, preconditioner: Tensor | None) -> Tensor:
    direction = system.correlate(residual)
    return direction if preconditioner is None else direction * preconditioner


def best_scale(direction: Tensor, target: Tensor) -> Tensor:
    """Return the (B, 1) factor c that minimises ||target - c direction||."""
    length = norm(direction, keepdim=True)
    overlap = torch.linalg.vecdot(direction, target)[:, None]
    return torch.where(length > 0, overlap / length / length, 0)


def chebyshev_pinv(
    system: System, residual: Tensor, rows: Tensor, conditioning: Conditioning, effort: Tensor
) -> Tensor:
    """Approximate A^+ residual by Chebyshev's iteration of the fourth kind.

    Unlike conjugate gradients it is linear, so that momentum cannot make it unstable, and it
    leaves alone the small singular values, where noise would grow. `effort` multiplies its degree.
    """
    step_size, eigenvalue_ratio, is_orthogonal, preconditioner = conditioning
    degree = (effort * eigenvalue_ratio.sqrt()).round().clamp(1, _MAX_CHEBYSHEV_DEGREE)
    degree = degree.masked_fill(is_orthogonal, 1)
    residual = residual * rows
    # Chebyshev's first step is 4/3 of the plain one, which is already exact for orthogonal rows.
    first_step_size = torch.where(is_orthogonal, step_size, step_size / 0.75)
    total = update = _descent(system, residual, preconditioner) * first_step_size
    for order in range(1, int(degree.nan_to_num(1).max())):
        residual = residual - system.apply(update) * rows
        descent = _descent(system, residual, preconditioner) * step_size
        update = ((2 * order - 1) * update + (8 * order + 4) * descent) / (2 * order + 3)
        total = total + update * (order < degree)
    return total


def fit_by_cg(
    system: System, x: Tensor, residual: Tensor, rows: Tensor, conditioning: Conditioning
) -> Tensor:
    """Reduce the `residual` of `x` by conjugate gradients, for as long as they make quick progress.

    Noise is slow to fit, so it stops them early.
    """
    residual = residual * rows
    initial_rss = rss = norm(residual, keepdim=True).square()
    running = rss > 0
    previous = None
    for _ in range(_MAX_CG_STEPS):
        direction = _descent(system, residual, conditioning.preconditioner)
        product = system.apply(direction) * rows
        if previous is not None:  # Directions are conjugate if their products are orthogonal.
            previous_direction, previous_product = previous
            overlap = best_scale(previous_product, product)
            direction = direction - overlap * previous_direction
            product = product - overlap * previous_product
        previous = direction, product
        step = best_scale(product, residual) * running
        x = x.addcmul(step, direction)
        residual = residual.addcmul(step, product, value=-1)

        previous_rss, rss = rss, norm(residual, keepdim=True).square()
        made_progress = previous_rss - rss > _MIN_CG_PROGRESS * previous_rss
        running = running & made_progress & (rss > _CG_TOLERANCE * initial_rss)
        if not running.any():
            break
    return x


def zero_filled_image(system: System, rows: Tensor, conditioning: Conditioning) -> Tensor:
    """Return about what zero filling gives. It is blurred, but it magnifies no error."""
    effort = torch.ones_like(conditioning.eigenvalue_ratio)
    x = chebyshev_pinv(system, system.y, rows, conditioning, effort)
    return x * best_scale(system.apply(x) * rows, system.y)


def coil_mismatch(y: Tensor, residual: Tensor, measured: Tensor, held_out: Tensor) -> Tensor:
    """Return the (B, 1) share of y's energy in the residual, beyond what white noise would leave.

    Coil maps may not fit their scan, as when the body is wider than the field of view. Their errors
    grow with the signal, so they lie in the strongest measurements. Those are never held out, so
    the search for the threshold cannot see them, and inverting the coils would magnify them.
    """
    held_out_energy = norm(residual * held_out, keepdim=True).square()
    noise_energy = held_out_energy * measured.sum(1, keepdim=True) / held_out.sum(1, keepdim=True)
    excess = norm(residual, keepdim=True).square() - _NOISE_ALLOWANCE * noise_energy
    return (excess / norm(y, keepdim=True).square()).nan_to_num(0).clamp(0, 1)
