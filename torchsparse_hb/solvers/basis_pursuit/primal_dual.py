"""Chambolle and Pock's primal-dual steps for the least l1 norm, with restarted Halpern averaging.

The averaging and its restarts follow Lu and Yang, "Restarted Halpern PDHG for linear programming"
(2024). With orthonormal rows, the steps are those of ADMM.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm
from ...linalg.least_squares import project
from ...linalg.sparse import Count, Sparse, Support
from ...linalg.system import Iterate, System
from ..algorithm import Chunk, SelfStopping, Start, parameters_as
from ..recover.whitening import WHITENING_COPIES
from ..result import Status
from .constraint import Constraint

_STEPS = 10  # in one iteration, after which the duality gap is checked
_POLISH_EVERY = 8  # iterations
_GAP_OVER_TOL = 10
_FIRST_STEP_SIZE = 0.5  # times the mean magnitude of the x of least l2 norm
_MAX_POLISHED = 0.75  # A support wider than this fraction of the rank is not worth polishing.
# An epoch ends once its fixed-point error has fallen by the sufficient factor, or has fallen by
# the necessary one and then risen, or once the epoch makes up too much of the whole run.
_SUFFICIENT_DECAY, _NECESSARY_DECAY = 0.2, 0.8
_MAX_EPOCH_FRACTION = 0.36
# A restart multiplies the step size by (balanced step size / step size) to this power.
_ADAPTATION_POWER = 0.2
_MAX_RATIO = 10


class NoiseBound(NamedTuple):
    relative_atol: Tensor  # over ||y||


class Point(NamedTuple):
    x: Tensor
    u: Tensor  # the dual variable


class Epoch(NamedTuple):
    """The steps since the last restart. Each tensor but the anchor's is (B, 1)."""

    anchor: Point  # where the epoch began
    steps: Tensor
    step_size: Tensor  # of the primal step; that of the dual step is its inverse
    first_error: Tensor  # see `_fixed_point_error`
    last_error: Tensor


class State(NamedTuple):
    current: Iterate
    constraint: Constraint
    max_residual: Tensor  # an x fits if ||y - A x|| is at most this
    point: Point
    epoch: Epoch
    multiplier: Tensor | None  # of the projection; None if every constraint is an equality
    is_optimal: Tensor
    max_gap: Tensor  # how far the l1 norm may be from the least
    signature: None = None


@dataclass(frozen=True)
class PrimalDual(SelfStopping[State]):
    """Minimise ||x||_1 subject to b - K x lying in the ellipsoid of a `Constraint`."""

    tol: float
    truncates: bool  # whether answers are cut to their k largest entries and fitted again

    max_iter = 1000
    typical_iterations = 0  # No iteration would gain from a Gram matrix.
    fit_width = 0
    dense_vectors = 32
    efficient_batch = 128
    rescalable = True

    def numbers_for_weights(self, m: int, n: int) -> int:
        return WHITENING_COPIES * min(m, n) ** 2

    def init(self, system: System, k: Count, start: Start) -> State:
        y_norm = norm(system.y, keepdim=True)
        atol = parameters_as(NoiseBound, start.parameters).relative_atol * y_norm
        tolerance = self.tol * y_norm
        constraint = Constraint.of(system, atol, tolerance)
        least_l2 = constraint.adjoint(system, constraint.b)
        point = Point(least_l2, torch.zeros_like(constraint.b))
        zero = torch.zeros_like(y_norm)
        step_size = _FIRST_STEP_SIZE * least_l2.abs().mean(1, keepdim=True)
        step_size = step_size.masked_fill(step_size == 0, 1)
        epoch = Epoch(point, zero, step_size, first_error=zero + torch.inf, last_error=zero)
        return State(
            current=start.current,
            constraint=constraint,
            max_residual=atol.maximum(tolerance),
            point=point,
            epoch=epoch,
            multiplier=zero if constraint.radius.any() else None,
            is_optimal=torch.zeros_like(zero[:, 0], dtype=torch.bool),
            max_gap=zero,
        )

    def step(self, system: System, k: Count, state: State, iteration: int) -> State:
        """Take `_STEPS` Halpern steps, restart where that is due, and test for optimality."""
        constraint, epoch, multiplier = state.constraint, state.epoch, state.multiplier
        x, u = state.point
        tau = epoch.step_size
        sigma = tau.reciprocal()
        # Step t of an epoch, counting from 0, gives the anchor a weight of 1 / (t + 2).
        denominators = epoch.steps + torch.arange(2, _STEPS + 2, device=x.device)
        for weight in denominators.reciprocal().to(x.dtype).split(1, 1):
            old = Point(x, u)
            # x+ = soft_threshold(x + tau K^H u, tau)
            adjoint_u = constraint.adjoint(system, u)
            new_x = _soft_threshold(torch.addcmul(x, tau, adjoint_u), tau, system.model.nonnegative)
            # u+ = v - sigma projection(tau v), where v = u + sigma (b - K (2 x+ - x))
            reflected_x = x.lerp(new_x, 2.0)
            new_u = torch.addcmul(u, sigma, constraint.b - constraint.forward(system, reflected_x))
            if multiplier is not None:
                fraction, multiplier = constraint.fraction_outside(tau * new_u, multiplier)
                new_u = fraction * new_u
            # z = (1 - weight) (2 z+ - z) + weight anchor, for z = (x, u)
            x = reflected_x.lerp_(epoch.anchor.x, weight)
            u = u.lerp(new_u, 2.0).lerp_(epoch.anchor.u, weight)

        new = Point(new_x, new_u)
        adjoint_new_u = constraint.adjoint(system, new_u)
        error = _fixed_point_error(old, new, adjoint_new_u - adjoint_u, tau)
        epoch, restarts = _next_epoch(epoch, new, error, total_steps=_STEPS * (iteration + 1))
        point = Point(new_x.where(restarts, x), new_u.where(restarts, u))

        current = _dense_iterate(system, new_x)
        y_norm = norm(system.y, keepdim=True)
        has_least_norm, max_gap = self._check_gap(system, constraint, new, adjoint_new_u, y_norm)
        fits = self._fits(system, state, current, y_norm)
        # Rounding in y can keep the steps from ever fitting it, although a least-squares fit would.
        if (iteration + 1) % _POLISH_EVERY == 0:
            current, is_polished = _polish(system, state, current, has_least_norm & ~fits, max_gap)
            fits |= is_polished
        is_optimal = (has_least_norm & fits)[:, 0]
        return State(
            current, constraint, state.max_residual, point, epoch, multiplier, is_optimal, max_gap
        )

    def _check_gap(
        self,
        system: System,
        constraint: Constraint,
        point: Point,
        adjoint_u: Tensor,
        y_norm: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Return whether the duality gap is small enough, and the gap allowed, both as (B, 1)."""
        l1_norm = _l1_norm(point.x)
        # A dual point is feasible once no entry of K^H u exceeds 1.
        entries = adjoint_u if system.model.nonnegative else adjoint_u.abs()
        feasible_u = point.u / entries.amax(1, keepdim=True).clamp_min(1)
        lower_bound, sensitivity = constraint.dual_objective(feasible_u)
        rounding = system.eps * y_norm * sensitivity
        max_gap = _GAP_OVER_TOL * self.tol * l1_norm + rounding
        return ((l1_norm - lower_bound).abs() <= max_gap) | (l1_norm == 0), max_gap

    def _fits(self, system: System, state: State, current: Iterate, y_norm: Tensor) -> Tensor:
        """Return (B, 1): whether x meets the constraint, or comes as near to it as any x can."""
        constraint = state.constraint
        fits = norm(current.residual, keepdim=True) <= state.max_residual
        if constraint.is_infeasible is not None:
            avoidable = constraint.residual_in_range(system, current.x.values)
            fits |= constraint.is_infeasible & (avoidable <= self.tol / 2 * y_norm)
        return fits

    def finished(self, state: State) -> Tensor:
        return state.is_optimal

    def conclude(self, system: System, chunk: Chunk, state: State) -> tuple[Iterate, Tensor]:
        answer, _ = _polish(system, state, state.current, state.is_optimal[:, None], state.max_gap)
        if self.truncates:
            kept = system.model.threshold(answer.x.values, chunk.k)
            answer = project(system, kept.support, kept)
        fits = norm(answer.residual) <= state.max_residual[:, 0]
        return answer, torch.where(fits, Status.CONVERGED.value, Status.FIXED_POINT.value)


def _polish(
    system: System, state: State, current: Iterate, among: Tensor, max_gap: Tensor
) -> tuple[Iterate, Tensor]:
    """Try least squares on the significant entries of x, for the problems `among` with A x = y.

    The fit replaces x where it fits y, and its l1 norm is at most `max_gap` larger. The second
    result says where that is.
    """
    x = current.x.values
    significant = x * (x.abs() > max_gap * norm(x, keepdim=True) / _l1_norm(x))
    count = significant.count_nonzero(1)[:, None]
    rank = state.point.u.shape[1]
    is_sparse = (count > 0) & (count <= _MAX_POLISHED * rank)
    tries = among & is_sparse & (state.constraint.radius == 0)
    if not tries.any():
        return current, tries
    start = system.model.sparse(significant * tries)
    fit = project(system, start.support, start)
    polished = fit.x.dense(system.n)
    accepted = tries & (_l1_norm(polished) <= _l1_norm(x) + max_gap)
    accepted = accepted & (norm(fit.residual, keepdim=True) <= state.max_residual)
    new_x = Sparse(current.x.support, polished.where(accepted, x))
    return Iterate(new_x, fit.residual.where(accepted, current.residual)), accepted


def _dense_iterate(system: System, x: Tensor) -> Iterate:
    all_columns = Support(torch.arange(system.n, device=x.device).expand_as(x))
    return Iterate(Sparse(all_columns, x), system.y - system.apply(x))


def _l1_norm(x: Tensor) -> Tensor:
    return x.abs().sum(1, keepdim=True)


def _soft_threshold(v: Tensor, threshold: Tensor, nonnegative: bool) -> Tensor:
    """Apply the proximal map of the l1 norm to `v`, in place."""
    if nonnegative:
        return v.sub_(threshold).clamp_min_(0)
    if v.is_complex():
        return v.mul_((1 - threshold / v.abs()).clamp_min_(0))
    return v.sub_(v.clamp(-threshold, threshold))


def _fixed_point_error(old: Point, new: Point, adjoint_du: Tensor, tau: Tensor) -> Tensor:
    """Return the length of the step (dx, du), in the norm in which the method is non-expansive.

    Its square is ||dx + tau K^H du||^2 + tau^2 (||du||^2 - ||K^H du||^2).
    """
    dual_part = norm(new.u - old.u, keepdim=True).square() - norm(adjoint_du, keepdim=True).square()
    primal_part = norm(torch.addcmul(new.x - old.x, tau, adjoint_du), keepdim=True)
    return torch.hypot(primal_part, tau * dual_part.clamp_min(0).sqrt())


def _next_epoch(epoch: Epoch, new: Point, error: Tensor, total_steps: int) -> tuple[Epoch, Tensor]:
    """Return the epoch after `_STEPS` more steps, and which problems restart it from `new`."""
    anchor, first = epoch.anchor, epoch.first_error
    steps = epoch.steps + _STEPS
    has_risen = (error <= _NECESSARY_DECAY * first) & (error > epoch.last_error)
    is_too_long = steps >= _MAX_EPOCH_FRACTION * total_steps
    restarts = (error <= _SUFFICIENT_DECAY * first) | has_risen | is_too_long
    # The balanced step size is the distance that x has moved in the epoch, over that of u.
    balanced = norm(new.x - anchor.x, keepdim=True) / norm(new.u - anchor.u, keepdim=True)
    ratio = (balanced / epoch.step_size).nan_to_num(1, 1).clamp(1 / _MAX_RATIO, _MAX_RATIO)
    step_size = epoch.step_size * ratio**_ADAPTATION_POWER
    rescaled_error = error * (step_size / epoch.step_size)  # The norm depends on the step size.
    next_epoch = Epoch(
        anchor=Point(new.x.where(restarts, anchor.x), new.u.where(restarts, anchor.u)),
        steps=steps.masked_fill(restarts, 0),
        step_size=step_size.where(restarts, epoch.step_size),
        first_error=rescaled_error.where(restarts, first),
        last_error=error,
    )
    return next_epoch, restarts
