"""Flexible conjugate gradients on many right-hand sides, with the scalars kept on the host.

Each step would have to read from the device whether all have converged. It reads the inner products
instead, so the step lengths and the tests of convergence cost the device no operation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.products import matmul
from ...core.tensors import as_reals, norm, power_of_two_scale
from ..cg import Map

# The next squared norm of a residual is predicted to within this many ulps of the present one.
_CANCELLATION_ULPS = 256
# With inexact products, the residual is recomputed each time that it has fallen by this factor.
_REPLACEMENT_FACTOR = 2**-8


class Solution(NamedTuple):
    x: Tensor  # (B, L, side)
    converged: np.ndarray  # (B,): whether all of a problem's right-hand sides did
    min_curvature: np.ndarray  # (B, 1): an upper bound on the smallest eigenvalue
    b_norms: np.ndarray  # (B, L)


def flexible_cg(
    matvec: Map,
    precondition: Map,
    b: Tensor,
    tolerance_for: Callable[[np.ndarray], np.ndarray],
    min_eigenvalue: np.ndarray,
    max_steps: int,
    exact_matvec: Map | None = None,
) -> Solution:
    """Solve M x = b for each of the L right-hand sides of each problem, with b (B, L, side).

    A right-hand side converges when its residual is within `tolerance_for(||b||)`. It fails if a
    direction d has a curvature d^H M d / d^H d of at most the (B, 1) `min_eigenvalue`.

    If `matvec` works in low precision, `exact_matvec` replaces the residuals from time to time.
    That leaves out each problem's last right-hand side, the random probe, whose x is not used.
    """
    # The four vectors share one tensor, and x is negated, so that one operation updates two:
    # (-x, r) -= step * (d, M d). All inner products needed are real, so they use real views.
    vectors = b.new_zeros(4, *b.shape)
    scale = power_of_two_scale(b)
    minus_x, residual, direction, M_direction = vectors
    real_vectors = as_reals(vectors).flatten(1, 2)
    minus_x_and_r, d_and_Md = real_vectors[:2], real_vectors[2:]
    r_d_and_Md = real_vectors[1:].transpose(0, 1)
    torch.div(b, scale, out=residual)

    # The host keeps (B, L) arrays, for the equations that have been divided by `scale`.
    residual_norms, scales = torch.stack([norm(residual), scale[:, :, 0]]).cpu().numpy()
    b_norms = residual_norms.astype(float) * scales
    tolerance = (tolerance_for(b_norms) / scales).astype(residual_norms.dtype)
    min_eigenvalue = min_eigenvalue.astype(residual_norms.dtype)
    min_curvature = np.full_like(residual_norms, np.inf)
    replace_at = _REPLACEMENT_FACTOR * residual_norms[:, :-1]
    cancellation = _CANCELLATION_ULPS * torch.finfo(b.dtype).eps
    inverse_dMd = None

    for _ in range(max_steps):
        is_definite = min_curvature > min_eigenvalue
        if exact_matvec is not None and _should_replace(
            residual_norms, replace_at, tolerance, is_definite
        ):
            minus_Mx = exact_matvec(minus_x[:, :-1])
            torch.addcdiv(minus_Mx, b[:, :-1], scale[:, :-1], out=residual[:, :-1])
            residual_norms[:, :-1] = norm(residual[:, :-1]).cpu().numpy()
            replace_at = _REPLACEMENT_FACTOR * np.minimum(replace_at, residual_norms[:, :-1])
        running = (residual_norms > tolerance) & is_definite
        if not running.any():
            break

        z = precondition(residual)
        if inverse_dMd is None:
            direction.copy_(z)
        else:
            # d = z - (z^H M d / d^H M d) d is conjugate to the last direction by construction.
            # The usual recurrence needs a linear preconditioner, which rounding does not give.
            z = as_reals(z).flatten(0, 1)
            beta = matmul(z[:, None], real_vectors[3, :, :, None])[:, 0].mul_(inverse_dMd)
            torch.addcmul(z, beta, real_vectors[2], value=-1, out=real_vectors[2])
        M_direction.copy_(matvec(direction))

        # The step's one read from the device is the 3 x 3 Gram matrix of r, d and M d.
        gram = matmul(r_d_and_Md, r_d_and_Md.mT).cpu().numpy()
        gram = gram.reshape(*residual_norms.shape, 3, 3).transpose(2, 3, 0, 1)
        (rr, rd, rMd), (_, dd, dMd), (_, _, MdMd) = gram
        scalars = np.zeros((2, *residual_norms.shape), residual_norms.dtype)
        step, inverse = scalars  # Both stay zero for a right-hand side that has stopped.
        with np.errstate(all="ignore"):
            np.minimum(min_curvature, dMd / dd, out=min_curvature, where=running)
            np.reciprocal(dMd, out=inverse, where=running & (dMd > 0))
            np.multiply(rd, inverse, out=step)
            # This is ||r - step M d||^2. Adding its possible error prevents a false convergence.
            next_rr = np.maximum(rr - step * (2 * rMd - step * MdMd), 0)
            np.sqrt(next_rr + cancellation * rr, out=residual_norms, where=running)
        device_step, inverse_dMd = torch.from_numpy(scalars.reshape(2, -1, 1)).to(b.device)
        minus_x_and_r.addcmul_(device_step, d_and_Md, value=-1)

    converged = ((residual_norms <= tolerance) & (min_curvature > min_eigenvalue)).all(1)
    x = minus_x * scale.neg_()
    return Solution(x, converged, min_curvature.min(1, keepdims=True), b_norms)


def _should_replace(
    norms: np.ndarray, replace_at: np.ndarray, tolerance: np.ndarray, is_definite: np.ndarray
) -> bool:
    """Return whether all residuals that still need a replacement have fallen to `replace_at`."""
    # A right-hand side needs none if it or its probe has failed, or if it will converge first.
    is_pending = is_definite[:, :-1] & is_definite[:, -1:] & (replace_at > tolerance[:, :-1])
    is_too_large = norms[:, :-1] > replace_at
    return bool(is_pending.any() and not (is_pending & is_too_large).any())
