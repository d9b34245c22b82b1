"""Flexible conjugate gradients on many right-hand sides, steered from the host.

A step must ask the device whether all have arrived. It fetches its inner products instead, so that
the lengths and the tests cost the device no operation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import as_reals, binary_scale, norm
from ..cg import Map

_LOST_IN_A_SUM = 256  # last places of a squared residual: the next is known no better


class Descent(NamedTuple):
    solution: Tensor
    arrived: np.ndarray  # (B,)
    flattest: np.ndarray  # (B, 1): the least curvature along any direction that it took
    sizes: np.ndarray  # (B, L): those of the right-hand sides


def descend(
    bend: Map,
    precondition: Map,
    b: Tensor,
    goal_for: Callable[[np.ndarray], np.ndarray],
    floor: np.ndarray,
    steps: int,
) -> Descent:
    """On each row of `b`, until it is within the goal for its size or bends less than `floor`."""
    unit, state = binary_scale(b), b.new_zeros(4, *b.shape)
    # The solution has the opposite sign, so that one operation moves it and the residual.
    solution, residual, direction, image = state
    reals = as_reals(state).flatten(1, 2)
    moved, moving, last_three = reals[:2], reals[2:], reals[1:].transpose(0, 1)
    torch.div(b, unit, out=residual)
    left, units = _fetched(torch.stack([norm(residual), unit[:, :, 0]]))
    sizes, flattest, eps = left * units, np.full_like(left, np.inf), torch.finfo(b.dtype).eps
    goal, inverse = goal_for(sizes) / units, None
    for _ in range(steps):
        if _all_ended(running := (left > goal) & (flattest > floor)):
            break
        towards = precondition(residual)
        if inverse is None:
            direction.copy_(towards)
        else:  # conjugate by construction, since a preconditioner's rounding is not quite linear
            towards = as_reals(towards).flatten(0, 1)
            overlap = towards[:, None].bmm(reals[3, :, :, None])[:, 0].mul_(inverse)
            torch.addcmul(towards, overlap, reals[2], value=-1, out=reals[2])
        image.copy_(bend(direction))
        products = _fetched(last_three.bmm(last_three.mT)).reshape(*left.shape, 9)
        rr, rd, ri, _, dd, curvature, _, _, ii = np.moveaxis(products, 2, 0)
        with np.errstate(all="ignore"):
            flattest = np.where(running, np.minimum(flattest, curvature / dd), flattest)
            reciprocal = np.where(running & (curvature > 0), 1 / curvature, 0)
            length = rd * reciprocal
            squares = np.maximum(rr - length * (2 * ri - length * ii), 0)
            left = np.where(running, np.sqrt(squares + _LOST_IN_A_SUM * eps * rr), left)
            sent = np.stack([length, reciprocal]).astype(f"f{reals.itemsize}").reshape(2, -1, 1)
        lengths, inverse = torch.from_numpy(sent).to(b.device)
        moved.addcmul_(lengths, moving, value=-1)
    arrived = ((left <= goal) & (flattest > floor)).all(1)
    return Descent(solution * unit.neg_(), arrived, flattest.min(1, keepdims=True), sizes)


def _fetched(numbers: Tensor) -> np.ndarray:
    return numbers.cpu().numpy().astype(float)


def _all_ended(running: np.ndarray) -> bool:
    return not running.any()
