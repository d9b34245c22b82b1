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
# With rounded products, a residual is replaced by the true one each time it falls to this share.
REPLACEMENTS, _TRUSTED_FALL = 2, 2**-8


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
    exact_bend: Map | None = None,
) -> Descent:
    """On each row of `b`, until it is within the goal for its size or bends less than `floor`.

    With `exact_bend`, all but each problem's last row come to solve its equations, not `bend`'s.
    """
    unit, state = binary_scale(b), b.new_zeros(4, *b.shape)
    # The solution has the opposite sign, so that one operation moves it and the residual.
    solution, residual, direction, image = state
    reals = as_reals(state).flatten(1, 2)
    moved, moving, last_three = reals[:2], reals[2:], reals[1:].transpose(0, 1)
    torch.div(b, unit, out=residual)
    left, units = _fetched(torch.stack([norm(residual), unit[:, :, 0]]))
    sizes, flattest, eps = left * units, np.full_like(left, np.inf), torch.finfo(b.dtype).eps
    goal, inverse = goal_for(sizes) / units, None
    due = _TRUSTED_FALL * left[:, :-1]
    for _ in range(steps):
        if exact_bend is not None and _has_fallen(
            left[:, :-1], due, goal[:, :-1], flattest > floor
        ):
            torch.addcdiv(
                exact_bend(solution[:, :-1]), b[:, :-1], unit[:, :-1], out=residual[:, :-1]
            )
            left[:, :-1] = _fetched(norm(residual[:, :-1]))
            due = _TRUSTED_FALL * np.minimum(due, left[:, :-1])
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


def _has_fallen(left: np.ndarray, due: np.ndarray, goal: np.ndarray, is_sound: np.ndarray) -> bool:
    """A problem that has failed is not waited for."""
    counts = is_sound.all(1, keepdims=True) & (due > goal)
    return bool(counts.any() and (left <= due)[counts].all())


def _all_ended(running: np.ndarray) -> bool:
    return not running.any()
