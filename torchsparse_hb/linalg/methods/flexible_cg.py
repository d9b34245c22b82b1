"""Flexible conjugate gradients on many right-hand sides, with the scalars kept on the host.

Each step must ask the device whether all have converged. It reads the inner products instead, so
the step lengths and the tests cost the device no operation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.products import matmul
from ...core.tensors import as_reals, binary_scale, norm
from ..cg import Map

_CANCELLATION = 256  # ulps of a squared residual: an update gives the next one no better
# With inexact products, the residual is recomputed each time that it has fallen by this factor.
_REPLACEMENT_FALL = 2**-8


class Solution(NamedTuple):
    x: Tensor
    converged: np.ndarray  # (B,)
    least_curvature: np.ndarray  # (B, 1): along any direction taken, so above the least eigenvalue
    b_norms: np.ndarray  # (B, L)


def flexible_cg(
    matvec: Map,
    precondition: Map,
    b: Tensor,
    goal_for: Callable[[np.ndarray], np.ndarray],
    floor: np.ndarray,
    max_steps: int,
    exact_matvec: Map | None = None,
) -> Solution:
    """Solve for each row of b (B, L, side), until its residual is within `goal_for(||b||)`.

    A row fails if a direction has a curvature below its problem's `floor` (B, 1). With
    `exact_matvec`, all but the last row of each problem solve its equations, and not `matvec`'s.
    """
    # The four vectors lie together and x is negated, so one operation can update several.
    state, unit = b.new_zeros(4, *b.shape), binary_scale(b)
    minus_x, residual, direction, image = state
    reals = as_reals(state).flatten(1, 2)
    updated, updates, last_three = reals[:2], reals[2:], reals[1:].transpose(0, 1)
    torch.div(b, unit, out=residual)

    norms, units = torch.stack([norm(residual), unit[:, :, 0]]).cpu().numpy()
    b_norms = norms.astype(float) * units
    goal, floor = (goal_for(b_norms) / units).astype(norms.dtype), floor.astype(norms.dtype)
    least = np.full_like(norms, np.inf)
    replace_at = _REPLACEMENT_FALL * norms[:, :-1]
    cancellation, inverse_curvature = _CANCELLATION * torch.finfo(b.dtype).eps, None
    for _ in range(max_steps):
        is_sound = least > floor
        if exact_matvec is not None and _have_fallen(norms, replace_at, goal, is_sound):
            image_of_x = exact_matvec(minus_x[:, :-1])
            torch.addcdiv(image_of_x, b[:, :-1], unit[:, :-1], out=residual[:, :-1])
            norms[:, :-1] = norm(residual[:, :-1]).cpu().numpy()
            replace_at = _REPLACEMENT_FALL * np.minimum(replace_at, norms[:, :-1])
        running = (norms > goal) & is_sound
        if not running.any():
            break

        z = precondition(residual)
        if inverse_curvature is None:
            direction.copy_(z)
        else:  # conjugate by construction, since a preconditioner's rounding is not quite linear
            z = as_reals(z).flatten(0, 1)
            overlap = matmul(z[:, None], reals[3, :, :, None])[:, 0].mul_(inverse_curvature)
            torch.addcmul(z, overlap, reals[2], value=-1, out=reals[2])
        image.copy_(matvec(direction))

        # The inner products among the residual r, the direction d and its image i.
        products = matmul(last_three, last_three.mT).cpu().numpy()
        rr, rd, ri, _, dd, curvature, _, _, ii = products.reshape(-1, 9).T.reshape(9, *norms.shape)
        scalars = np.zeros((2, *norms.shape), norms.dtype)
        step, reciprocal = scalars
        with np.errstate(all="ignore"):
            np.minimum(least, curvature / dd, out=least, where=running)
            np.reciprocal(curvature, out=reciprocal, where=running & (curvature > 0))
            np.multiply(rd, reciprocal, out=step)
            squares = np.maximum(rr - step * (2 * ri - step * ii), 0)
            np.sqrt(squares + cancellation * rr, out=norms, where=running)
        steps, inverse_curvature = torch.from_numpy(scalars.reshape(2, -1, 1)).to(b.device)
        updated.addcmul_(steps, updates, value=-1)
    converged = ((norms <= goal) & (least > floor)).all(1)
    return Solution(minus_x * unit.neg_(), converged, least.min(1, keepdims=True), b_norms)


def _have_fallen(
    norms: np.ndarray, replace_at: np.ndarray, goal: np.ndarray, is_sound: np.ndarray
) -> bool:
    """Whether every residual that will still be replaced is ready for it."""
    counts = is_sound[:, :-1] & is_sound[:, -1:] & (replace_at > goal[:, :-1])
    return bool(counts.any() and not (counts & (norms[:, :-1] > replace_at)).any())
