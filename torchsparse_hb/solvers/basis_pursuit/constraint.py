"""The constraint ||y - A x|| <= atol, rewritten for a linear map K of norm at most 1.

It becomes the ellipsoid sum(eigenvalues |b - K x|^2) <= radius^2. For a stored matrix K has
orthonormal rows, so that the condition of A does not slow the iteration. For an operator K is a
multiple of A.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm, squared_magnitude
from ...linalg.matrices import normalizing_weights
from ...linalg.system import System
from ..recover.whitening import Whitened, linear_estimator

_MARGIN = 1.05  # An operator's largest squared singular value is estimated from below.
_NEWTON_STEPS = 2  # So few suffice because they start from the previous multiplier.


class Constraint(NamedTuple):
    whitened: Whitened | None  # None for an operator
    b: Tensor  # (B, r)
    eigenvalues: Tensor  # (B, r), or (B, 1) for an operator: those of A A^H over the largest
    operator_norm: Tensor  # (B, 1): the largest singular value of A
    radius: Tensor  # (B, 1), relative to `operator_norm`
    is_infeasible: Tensor | None = None  # (B, 1): whether no x comes within atol; None if all do

    @classmethod
    def of(cls, system: System, atol: Tensor, tolerance: Tensor) -> "Constraint":
        """Aim half a `tolerance` inside `atol`, so that the iterates do not merely tend to it."""
        atol = (atol - tolerance / 2).clamp_min(0)
        linear = linear_estimator(system, keeps_small_values=True)
        largest = linear.eigenvalues.amax(1, keepdim=True)
        largest = largest.masked_fill(largest == 0, 1)
        if not isinstance(linear, Whitened):
            scale = (_MARGIN * largest).sqrt()
            return cls(None, system.y / scale, torch.ones_like(atol), scale, atol / scale)
        # No x can fit the part of y outside the range of A, so that part uses up some of atol.
        inside = system.apply(linear.adjoint(system.operator, linear.y))
        outside = norm(system.y - inside, keepdim=True)
        scale = largest.sqrt()
        radius = ((atol - outside).clamp_min(0) * (atol + outside)).sqrt() / scale
        is_infeasible = outside > atol.maximum(tolerance / 2)
        infeasible_or_none = is_infeasible if is_infeasible.any() else None
        return cls(
            linear, linear.y, linear.eigenvalues / largest, scale, radius, infeasible_or_none
        )

    def forward(self, system: System, x: Tensor) -> Tensor:
        """Return K x."""
        if self.whitened is None:
            return system.apply(x) / self.operator_norm
        return self.whitened.forward(system.operator, x)

    def adjoint(self, system: System, u: Tensor) -> Tensor:
        """Return K^H u."""
        if self.whitened is None:
            return system.correlate(u / self.operator_norm)
        return self.whitened.adjoint(system.operator, u)

    def residual_in_range(self, system: System, x: Tensor) -> Tensor:
        """Return the (B, 1) norm of the part of y - A x that lies in the range of A."""
        residual = self.eigenvalues.sqrt() * (self.b - self.forward(system, x))
        return self.operator_norm * norm(residual, keepdim=True)

    def fraction_outside(self, w: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        """Return f such that f w is w minus its projection on the ellipsoid, and the multiplier.

        The projection is w / (1 + multiplier eigenvalues), for the Lagrange multiplier at which its
        weighted norm is the radius, or 0 if w is inside. The given `multiplier` is refined by
        Newton's method on 1 / norm, which never passes the root from below (Moré and Sorensen).
        """
        weighted_squares = self.eigenvalues * squared_magnitude(w)
        is_equality = self.radius == 0
        for _ in range(_NEWTON_STEPS):
            shrinkage = (multiplier * self.eigenvalues + 1).reciprocal()
            terms = weighted_squares * shrinkage.square()
            squared_norm = terms.sum(1, keepdim=True)
            slope = (terms * shrinkage * self.eigenvalues).sum(1, keepdim=True)
            newton_step = (squared_norm.sqrt() / self.radius - 1) * squared_norm / slope
            multiplier = (multiplier + newton_step).nan_to_num(0, 0).clamp_min(0)
        scaled = multiplier * self.eigenvalues
        return torch.where(is_equality, 1, scaled / (scaled + 1)), multiplier

    def dual_objective(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least Re <K^H u, x> over feasible x, and its sensitivity to a change in y.

        Both are (B, 1). If no entry of K^H u exceeds 1, the first bounds the l1 norm from below.
        """
        dual_norm = norm(u * normalizing_weights(self.eigenvalues.sqrt()), keepdim=True)
        objective = (u.conj() * self.b).real.sum(1, keepdim=True) - self.radius * dual_norm
        return objective, dual_norm / self.operator_norm
