"""||y - A x|| <= atol, rewritten for a map K of norm at most 1.

It is then sum(strength |b - K x|^2) <= radius^2. For a stored matrix K has orthonormal rows, so
that the condition of A does not slow the iteration.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm, squared_magnitude
from ...linalg.matrices import normalizing_weights
from ...linalg.system import System
from ..recover.whitening import Whitened, linear_estimator

_MARGIN = 1.05  # over an operator's largest squared singular value, which is found from below
_NEWTON_STEPS = 2  # from the last step's multiplier


class Constraint(NamedTuple):
    whitened: Whitened | None
    b: Tensor  # (B, r)
    strength: Tensor  # (B, r), or (B, 1) for an operator; the largest is 1
    largest: Tensor  # (B, 1): the singular value that `strength` and `radius` are relative to
    radius: Tensor  # (B, 1)
    is_unmet: Tensor | None = None  # (B, 1): whether no x comes within atol; None if all can

    @classmethod
    def of(cls, system: System, atol: Tensor, tolerated: Tensor) -> "Constraint":
        """It aims a little inside `atol`, so that the iterates do not merely tend to it."""
        atol = (atol - tolerated / 2).clamp_min(0)
        linear = linear_estimator(system, is_fine=True)
        top = linear.strength.amax(1, keepdim=True)
        top = top.masked_fill(top == 0, 1)
        if not isinstance(linear, Whitened):
            largest = (_MARGIN * top).sqrt()
            return cls(None, system.y / largest, torch.ones_like(atol), largest, atol / largest)
        nearest = system.apply(linear.adjoint(system.operator, linear.y))
        outside, largest = norm(system.y - nearest, keepdim=True), top.sqrt()
        radius = ((atol - outside).clamp_min(0) * (atol + outside)).sqrt() / largest
        is_unmet = outside > atol.maximum(tolerated / 2)
        unmet = is_unmet if is_unmet.any() else None
        return cls(linear, linear.y, linear.strength / top, largest, radius, unmet)

    def forward(self, system: System, x: Tensor) -> Tensor:
        if self.whitened is None:
            return system.apply(x) / self.largest
        return self.whitened.forward(system.operator, x)

    def adjoint(self, system: System, u: Tensor) -> Tensor:
        if self.whitened is None:
            return system.correlate(u / self.largest)
        return self.whitened.adjoint(system.operator, u)

    def avoidable(self, system: System, x: Tensor) -> Tensor:
        """(B, 1): the norm of the part of the residual that lies in the range of A."""
        return self.largest * norm(self.strength.sqrt() * (self.b - self.forward(system, x)), True)

    def excess(self, w: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        """The share of each entry of `w` that lies beyond the ellipsoid, and the multiplier for it.

        Its projection is w / (1 + multiplier strength). Newton's method on the inverse of that
        one's length never passes the root from below (Moré and Sorensen).
        """
        energy, is_point = self.strength * squared_magnitude(w), self.radius == 0
        for _ in range(_NEWTON_STEPS):
            shrink = (multiplier * self.strength + 1).reciprocal()
            terms = energy * shrink.square()
            length = terms.sum(1, keepdim=True)
            slope = (terms * shrink * self.strength).sum(1, keepdim=True)
            change = (length.sqrt() / self.radius - 1) * length / slope
            multiplier = (multiplier + change).nan_to_num(0, 0).clamp_min(0)
        stretch = multiplier * self.strength
        return torch.where(is_point, 1, stretch / (stretch + 1)), multiplier

    def bound(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """(B, 1): no x that fits has less of <K^H u, x>; and how far a change in y moves that."""
        reach = norm(u * normalizing_weights(self.strength.sqrt()), keepdim=True)
        least = (u.conj() * self.b).real.sum(1, keepdim=True) - self.radius * reach
        return least, reach / self.largest
