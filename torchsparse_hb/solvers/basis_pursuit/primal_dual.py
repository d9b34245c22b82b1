"""Chambolle and Pock's primal-dual steps for the least l1 norm, with restarted Halpern averaging.

The averaging and its restarts follow Lu and Yang, "Restarted Halpern PDHG for linear programming"
(2024). With orthonormal rows, the steps are those of ADMM. They are fast on a well-conditioned
A. A problem on a stored matrix that they do not finish soon goes to the `ExactSolver`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import ROUNDING_ULPS, cast_like, norm
from ...linalg.least_squares import project
from ...linalg.sparse import Count, Sparse, Support, take
from ...linalg.system import Iterate, System
from ..algorithm import Chunk, SelfStopping, Start, parameters_as
from ..recover.whitening import WHITENING_COPIES
from ..result import Status
from .constraint import MAX_SHARE_OF_NOISE, Constraint
from .exact import EXACT_GAP, ExactSolver, rounding_deviation
from .fit import Goal, exact_fit

_STEPS = 10  # in one iteration, after which the duality gap is checked
_POLISH_EVERY = 8  # iterations
_GAP_OVER_TOL = 10
_MAX_SENSITIVITY = (
    100  # A fit to tol says little if the least norm changes this much faster than y.
)
# The exact solver takes over after about as many iterations as it costs, or almost at once on a
# matrix that is not well conditioned, or once an exact fit has failed.
_MIN_ITERATIONS, _ITERATIONS_PER_RANK, _ITERATIONS_IF_HARD = 500, 3, 24
_MAX_GROWTH = 1e3  # Steps whose residual is this many times ||y|| have been ruined by rounding.
_FIRST_STEP_SIZE = 0.5  # times the mean magnitude of the x of least l2 norm
_MAX_POLISHED = 0.75  # A support wider than this fraction of the rows is not worth polishing.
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


class Verdict(NamedTuple):
    """What is known of an x. Each is (B, 1)."""

    is_finished: Tensor
    is_optimal: Tensor
    was_polished: Tensor  # whether an exact fit on its support has been tried


class State(NamedTuple):
    current: Iterate
    constraint: Constraint
    goal: Goal
    point: Point
    epoch: Epoch
    multiplier: Tensor | None  # of the projection; None if every constraint is an equality
    verdict: Verdict
    signature: None = None


@dataclass(frozen=True)
class PrimalDual(SelfStopping[State]):
    """Minimise ||x||_1 subject to b - K x lying in the ellipsoid of a `Constraint`."""

    tol: float
    is_tol_given: bool  # By default, a fit must also lose no term that stands above the rounding.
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
        relative_atol = parameters_as(NoiseBound, start.parameters).relative_atol
        goal = Goal.of(system, relative_atol, self.tol, self.is_tol_given)
        constraint = Constraint.of(system, goal, self.tol)
        least_l2 = constraint.least_l2(system)
        point = Point(least_l2, torch.zeros_like(constraint.b))
        zero = torch.zeros_like(relative_atol)
        step_size = _FIRST_STEP_SIZE * least_l2.abs().mean(1, keepdim=True)
        step_size = step_size.masked_fill(step_size == 0, 1)
        epoch = Epoch(point, zero, step_size, first_error=zero + torch.inf, last_error=zero)
        multiplier = zero if constraint.radius.any() else None
        verdict = Verdict(zero > 0, zero > 0, zero > 0)
        return State(start.current, constraint, goal, point, epoch, multiplier, verdict)

    def step(self, system: System, k: Count, state: State, iteration: int) -> State:
        """Take `_STEPS` Halpern steps, restart where that is due, and test for optimality."""
        constraint, epoch, multiplier = state.constraint, state.epoch, state.multiplier
        x, u = state.point
        tau = epoch.step_size
        sigma, threshold = tau.reciprocal(), tau * constraint.costs
        # Step t of an epoch, counting from 0, gives the anchor a weight of 1 / (t + 2).
        denominators = epoch.steps + torch.arange(2, _STEPS + 2, device=x.device)
        for weight in denominators.reciprocal().to(x.dtype).split(1, 1):
            old = Point(x, u)
            # x+ = soft_threshold(x + tau K^H u, tau)
            adjoint_u = constraint.adjoint(system, u)
            new_x = _soft_threshold(
                torch.addcmul(x, tau, adjoint_u), threshold, system.model.nonnegative
            )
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

        current = _dense_iterate(system, new_x * constraint.costs)
        state = state._replace(current=current, point=point, epoch=epoch, multiplier=multiplier)
        state = self._judged(system, state, new_u, adjoint_new_u, iteration + 1)
        if system.operator.is_stored:
            return self._with_slow_problems_solved(system, state, iteration + 1)
        return state

    def _judged(
        self, system: System, state: State, u: Tensor, adjoint_u: Tensor, iterations: int
    ) -> State:
        """Finish the problems whose x is optimal, or becomes so by an exact fit on its support."""
        constraint, goal, x = state.constraint, state.goal, state.current.x.values
        # A dual point is feasible once no entry of its subgradient exceeds 1.
        subgradient = adjoint_u if constraint.scales is None else adjoint_u / constraint.costs
        entries = subgradient if system.model.nonnegative else subgradient.abs()
        excess = entries.amax(1, keepdim=True).clamp_min(1)
        lower_bound, sensitivity = constraint.dual_objective(u / excess)
        l1_norm = _l1_norm(x)
        gap, max_gap = (l1_norm - lower_bound).abs(), _GAP_OVER_TOL * self.tol * l1_norm
        is_zero = l1_norm == 0
        is_nearly_least = (gap <= max_gap.addcmul(constraint.rounding, sensitivity)) | is_zero
        if not is_nearly_least.any():
            return state

        fits = goal.is_met(system, x, state.current.residual)
        is_optimal = is_nearly_least & (fits | constraint.is_nearest(system, x))
        is_optimal &= constraint.is_well_conditioned | (gap <= max_gap)
        # Rounding in y can keep the steps from ever fitting it, although a least-squares fit would.
        is_due = fits & ~state.verdict.was_polished
        if iterations % _POLISH_EVERY == 0:
            is_due = torch.ones_like(fits)
        elif not (is_optimal | is_due).any():
            return state

        is_equality = (constraint.radius == 0) & ~constraint.is_infeasible
        significant = x * (x.abs() > max_gap * norm(x, keepdim=True) / l1_norm)
        count, m = significant.count_nonzero(1)[:, None], system.y.shape[1]
        if not self.is_tol_given:
            # Beside a few huge terms, a small share of the l1 norm may hide all the others.
            is_resolved = gap < MAX_SHARE_OF_NOISE * constraint.radius * sensitivity
            if system.operator.is_stored:  # The exact solver needs less of a margin.
                is_resolved &= goal.margin * sensitivity <= max_gap * constraint.operator_norm
            is_stable = norm(u) * norm(constraint.b) <= _MAX_SENSITIVITY * l1_norm[:, 0]
            has_many_terms = is_equality & (2 * count > m) & constraint.is_well_conditioned
            is_resolved |= has_many_terms & is_stable[:, None]
            is_optimal &= is_resolved | is_zero | constraint.is_infeasible
        most = int(_MAX_POLISHED * m)
        is_due &= is_nearly_least & is_equality & (count > 0) & (count <= most)
        was_polished = state.verdict.was_polished | (is_due & fits)
        state = state._replace(verdict=Verdict(is_optimal, is_optimal, was_polished))

        rows = is_due[:, 0].nonzero()[:, 0]
        if len(rows) == 0:
            return state
        start = take((goal, significant, subgradient / excess), rows)
        polished, is_accepted = self._polished(system.take(rows), *start, most)
        accepted = is_accepted[:, 0].nonzero()[:, 0]
        return _with_answers(state, *take((rows, polished, is_accepted), accepted))

    def _polished(
        self, system: System, goal: Goal, x: Tensor, subgradient: Tensor, most: int
    ) -> tuple[Iterate, Tensor]:
        """Return the exact fits near x, and (B, 1) whether the dual point proves them optimal."""
        x, is_exact = exact_fit(system, goal.scales, x, most)
        fit, l1_norm = _dense_iterate(system, x), _l1_norm(x)
        # No vector with the same A x has a norm below this.
        lower_bound = (subgradient.conj() * x).real.sum(1, keepdim=True)
        is_least = l1_norm - lower_bound <= _GAP_OVER_TOL * self.tol * l1_norm
        return fit, is_exact & is_least & goal.is_met(system, x, fit.residual)

    def _with_slow_problems_solved(self, system: System, state: State, iterations: int) -> State:
        limit = max(_MIN_ITERATIONS, _ITERATIONS_PER_RANK * state.point.u.shape[1])
        is_slow = ~(norm(state.current.residual, keepdim=True) < _MAX_GROWTH * state.goal.y_norm)
        if iterations >= _ITERATIONS_IF_HARD:
            is_slow |= ~state.constraint.is_well_conditioned | state.verdict.was_polished
        if iterations >= min(limit, self.max_iter):
            is_slow = torch.ones_like(is_slow)
        rows = (is_slow & ~state.verdict.is_finished)[:, 0].nonzero()[:, 0]
        if len(rows) == 0:
            return state
        slow, goal = system.take(rows), take(state.goal, rows)
        max_gap = max(_GAP_OVER_TOL * self.tol, EXACT_GAP)
        rounding = ROUNDING_ULPS * rounding_deviation(system.eps) * goal.y_norm
        x, is_optimal = _solve_exactly(slow, goal.atol - goal.margin.minimum(rounding), max_gap)
        return _with_answers(state, rows, _dense_iterate(slow, x), is_optimal)

    def finished(self, state: State) -> Tensor:
        return state.verdict.is_finished[:, 0]

    def conclude(self, system: System, chunk: Chunk, state: State) -> tuple[Iterate, Tensor]:
        answer, is_optimal = state.current, state.verdict.is_optimal
        goal = state.goal._replace(allows_rounding=state.goal.atol > 0)
        if self.truncates:
            answer, may_be_optimal = self._truncated(system, goal, answer, chunk.k)
            is_optimal = is_optimal & may_be_optimal
        is_confirmed = is_optimal & goal.is_met(system, answer.x.values, answer.residual)
        status = torch.where(is_confirmed[:, 0], Status.CONVERGED.value, Status.UNCONFIRMED.value)
        return answer, status

    def _truncated(
        self, system: System, goal: Goal, answer: Iterate, k: Count
    ) -> tuple[Iterate, Tensor]:
        """Fit y on the k largest nonzeros. Also return (B, 1) whether a fit would confirm that."""
        x = answer.x.values
        kept = system.model.sparse(system.model.threshold(x, k).dense(system.n))
        is_exact = (goal.atol == 0) & goal.is_met(system, x, answer.residual)
        is_final = is_exact & (x.count_nonzero(1) <= k.each)[:, None]
        fit = x.where(is_final, project(system, kept.support, kept).x.dense(system.n))
        # As many columns as there are rows fit any y, so only their norm can confirm them.
        weights = system.operator.adjustments.rows
        m = system.y.shape[1] if weights is None else weights.scales.count_nonzero(1)
        is_trivial = ((fit.count_nonzero(1) >= m) & (m < system.n))[:, None]
        is_least = _l1_norm(fit) <= (1 + _GAP_OVER_TOL * self.tol) * _l1_norm(x)
        return _dense_iterate(system, fit), is_least | ~is_trivial


def _solve_exactly(system: System, atol: Tensor, max_gap: float) -> tuple[Tensor, Tensor]:
    """Return each problem's x from the `ExactSolver`, and (B, 1) whether it is proven optimal."""
    dtype = torch.promote_types(system.y.dtype, torch.float64)
    columns = torch.arange(system.n, device=system.y.device)[None]
    answers = []
    for row, (y, bound) in enumerate(zip(system.y.cpu(), atol.cpu(), strict=True)):
        A = system.operator.take(slice(row, row + 1)).atoms(columns)[0].mT.cpu()
        solver = ExactSolver(A.to(dtype).numpy(), system.eps, system.model.nonnegative)
        answers.append(solver.solve(y.to(dtype).numpy(), float(bound), max_gap))
    x, is_optimal = (torch.from_numpy(np.array(field)) for field in zip(*answers, strict=True))
    return cast_like(system.y, x), is_optimal[:, None].to(system.y.device)


def _with_answers(state: State, rows: Tensor, answers: Iterate, is_optimal: Tensor) -> State:
    """Finish the problems in `rows` with these answers."""
    (support, x), residual = state.current
    x = x.index_put((rows,), answers.x.values)
    verdict = state.verdict._replace(
        is_finished=state.verdict.is_finished.index_put((rows,), torch.ones_like(is_optimal)),
        is_optimal=state.verdict.is_optimal.index_put((rows,), is_optimal),
    )
    current = Iterate(Sparse(support, x), residual.index_put((rows,), answers.residual))
    return state._replace(current=current, verdict=verdict)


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
