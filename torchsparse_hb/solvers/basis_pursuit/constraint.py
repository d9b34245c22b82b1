"""The constraint ||y - A x|| <= atol, rewritten for a linear map K of norm at most 1.

It becomes the ellipsoid sum(eigenvalues |b - K z|^2) <= radius^2. For a stored matrix z is x, and K
has orthonormal rows, so that the condition of A does not slow the iteration. For an operator K is A
with its rows and columns scaled, and x is z times the scales of the columns.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm, squared_magnitude
from ...linalg.matrices import normalizing_weights
from ...linalg.system import MAX_ACCURATE_ROWS, System
from ...operators.equilibration import MAX_EVEN_RATIO, Scales
from ..recover.whitening import Whitened, linear_estimator
from .fit import Goal, rescaled

_MARGIN = 1.05  # An operator's largest squared singular value is estimated from below.
_NEWTON_STEPS = 2  # So few suffice because they start from the previous multiplier.
_NEWTON_STEPS_FROM_ZERO = 12
MAX_SHARE_OF_NOISE = 0.1  # An error below this share of the effect of the noise is of no account.
_MAX_CONDITION = 1e3  # Past this, a small residual says too little about the error in x.


class Constraint(NamedTuple):
    whitened: Whitened | None  # None for an operator
    scales: Scales | None  # of an operator's rows and columns, if they are uneven
    b: Tensor  # (B, r)
    eigenvalues: Tensor  # (B, r) or (B, 1), at most 1
    operator_norm: Tensor  # (B, 1): the largest singular value of A, after its `scales`
    radius: Tensor  # (B, 1), relative to `operator_norm`
    rounding: Tensor  # (B, 1): that of y, in the units of the radius
    is_well_conditioned: Tensor  # (B, 1), which is assumed of an operator
    is_infeasible: Tensor  # (B, 1): whether no x fits; False where the rank is not clear
    max_avoidable: Tensor  # (B, 1): the residual in the range of A at which such an x is nearest

    @classmethod
    def of(cls, system: System, goal: Goal, tol: float) -> "Constraint":
        if not system.operator.is_stored:
            return cls._of_operator(system, goal)
        atol = goal.atol - goal.margin
        linear = _whitened(system)
        largest = _largest(linear.eigenvalues)
        scale, eigenvalues = largest.sqrt(), linear.eigenvalues / largest
        # The part of y outside the range of A uses up some of atol.
        outside = norm(_remainder(system, linear), keepdim=True)
        radius = ((atol - outside).clamp_min(0) * (atol + outside)).sqrt() / scale
        is_weak = (eigenvalues > 0) & (eigenvalues < _MAX_CONDITION**-2)
        is_well_conditioned = ~(is_weak.any(1) | goal.scales.is_uneven())[:, None]
        tolerance = tol / 2 * goal.y_norm
        return cls(
            whitened=linear,
            scales=None,
            b=linear.y,
            eigenvalues=eigenvalues,
            operator_norm=scale,
            radius=radius,
            rounding=system.eps * goal.y_norm / scale,
            is_well_conditioned=is_well_conditioned,
            is_infeasible=is_well_conditioned & (outside > goal.atol.maximum(tolerance)),
            max_avoidable=tolerance.minimum(MAX_SHARE_OF_NOISE * outside),
        )

    @classmethod
    def _of_operator(cls, system: System, goal: Goal) -> "Constraint":
        atol, scales = goal.atol - goal.margin, None
        eigenvalues = torch.ones_like(atol)
        # Short columns cost much and are seldom used, so only the very long ones are scaled.
        relative = goal.scales.columns / goal.scales.columns.median(1, keepdim=True).values
        columns = relative.where(relative < MAX_EVEN_RATIO**-0.5, 1)
        if Scales(goal.scales.rows, columns).is_uneven().any():
            scales = Scales(goal.scales.rows, columns)
            system, eigenvalues = rescaled(system, scales), scales.rows**-2
        scale = (_MARGIN * _largest(linear_estimator(system).eigenvalues)).sqrt()
        everywhere = torch.ones_like(atol, dtype=torch.bool)
        return cls(
            whitened=None,
            scales=scales,
            b=system.y / scale,
            eigenvalues=eigenvalues,
            operator_norm=scale,
            radius=atol / scale,
            rounding=system.eps * goal.y_norm / scale,
            is_well_conditioned=everywhere,
            is_infeasible=~everywhere,
            max_avoidable=torch.zeros_like(atol),
        )

    @property
    def costs(self) -> Tensor | float:
        """What each entry of z counts in the l1 norm, which is also the factor from z to x."""
        return 1.0 if self.scales is None else self.scales.columns

    def forward(self, system: System, z: Tensor) -> Tensor:
        """Return K z."""
        if self.whitened is not None:
            return self.whitened.forward(system.operator, z)
        if self.scales is None:
            return system.apply(z) / self.operator_norm
        return self.scales.rows * system.apply(self.scales.columns * z) / self.operator_norm

    def adjoint(self, system: System, u: Tensor) -> Tensor:
        """Return K^H u."""
        if self.whitened is not None:
            return self.whitened.adjoint(system.operator, u)
        if self.scales is None:
            return system.correlate(u / self.operator_norm)
        return self.scales.columns * system.correlate(self.scales.rows * u / self.operator_norm)

    def least_l2(self, system: System) -> Tensor:
        """Return the feasible z of least l2 norm, or for an operator a guess at it.

        Fitting all of b instead would amplify its noise by the condition number of A.
        """
        if not self.radius.any():
            return self.adjoint(system, self.b)
        zero = torch.zeros_like(self.radius)
        fraction, _ = self.fraction_outside(self.b, zero, _NEWTON_STEPS_FROM_ZERO)
        return self.adjoint(system, fraction * self.b)

    def is_nearest(self, system: System, x: Tensor) -> Tensor:
        """Return (B, 1): whether no x meets the constraint, and this one comes as near as any."""
        if not self.is_infeasible.any():
            return self.is_infeasible
        residual = self.eigenvalues.sqrt() * (self.b - self.forward(system, x))
        avoidable = self.operator_norm * norm(residual, keepdim=True)
        return self.is_infeasible & (avoidable <= self.max_avoidable)

    def fraction_outside(
        self, w: Tensor, multiplier: Tensor, steps: int = _NEWTON_STEPS
    ) -> tuple[Tensor, Tensor]:
        """Return f such that f w is w minus its projection on the ellipsoid, and the multiplier.

        The projection is w / (1 + multiplier eigenvalues), for the Lagrange multiplier at which its
        weighted norm is the radius, or 0 if w is inside. The given `multiplier` is refined by
        Newton's method on 1 / norm, which never passes the root from below (Moré and Sorensen).
        """
        weighted_squares = self.eigenvalues * squared_magnitude(w)
        is_equality = self.radius == 0
        for _ in range(steps):
            shrinkage = (multiplier * self.eigenvalues + 1).reciprocal()
            terms = weighted_squares * shrinkage.square()
            squared_norm = terms.sum(1, keepdim=True)
            slope = (terms * shrinkage * self.eigenvalues).sum(1, keepdim=True)
            newton_step = (squared_norm.sqrt() / self.radius - 1) * squared_norm / slope
            multiplier = (multiplier + newton_step).nan_to_num(0, 0).clamp_min(0)
        scaled = multiplier * self.eigenvalues
        return torch.where(is_equality, 1, scaled / (scaled + 1)), multiplier

    def dual_objective(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least Re <K^H u, z> over feasible z, and its sensitivity to the radius.

        Both are (B, 1). If no entry of K^H u exceeds its cost, the first bounds the l1 norm from
        below.
        """
        dual_norm = norm(u * normalizing_weights(self.eigenvalues.sqrt()), keepdim=True)
        objective = (u.conj() * self.b).real.sum(1, keepdim=True) - self.radius * dual_norm
        return objective, dual_norm


def _whitened(system: System) -> Whitened:
    linear = linear_estimator(system, keeps_small_values=True)
    assert isinstance(linear, Whitened)
    if linear.factor is not None or system.y.shape[1] <= max(system.n, MAX_ACCURATE_ROWS):
        return linear
    # Sums over so many rows lose digits, which would make an exact y seem to lie outside the range.
    rest = linear_estimator(replace(system, y=_remainder(system, linear)), keeps_small_values=True)
    assert isinstance(rest, Whitened)
    return linear._replace(y=linear.y + rest.y)


def _remainder(system: System, linear: Whitened) -> Tensor:
    return system.y - system.apply(linear.adjoint(system.operator, linear.y))


def _largest(eigenvalues: Tensor) -> Tensor:
    largest = eigenvalues.amax(1, keepdim=True)
    return largest.masked_fill(largest == 0, 1)
