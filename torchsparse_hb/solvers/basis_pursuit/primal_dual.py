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
from ..recover.whitening import OWN_WHITENING
from ..result import Status
from .constraint import Constraint

_STEPS = 10  # between two looks at the duality gap
_PATIENCE = 8  # iterations
_GAP = 10  # times tol
_FIRST_STEP = 0.5  # of the mean magnitude of the x of least l2 norm
# A restart follows a fall of the change by so much; a lesser fall and then a rise; or a stretch
# that has become this share of the whole run.
_AMPLE, _SOME, _LONG = 0.2, 0.8, 0.36
_ADAPTING, _MOST_RATIO = 0.2, 10  # at a restart, the step moves so far toward the balanced one
_SPARSE = 0.75  # of the rank: a wider support is not worth polishing


class Bounds(NamedTuple):
    relative_atol: Tensor  # over ||y||


class Point(NamedTuple):
    x: Tensor
    u: Tensor  # the dual variable


class Stretch(NamedTuple):
    """The steps since the last restart."""

    anchor: Point
    steps: Tensor  # (B, 1), like the rest
    size: Tensor  # of the primal step; that of the dual one is its inverse
    first_change: Tensor
    last_change: Tensor


class State(NamedTuple):
    current: Iterate
    constraint: Constraint
    goal: Tensor  # for the residual
    point: Point
    stretch: Stretch
    multiplier: Tensor | None  # of the projection, if any problem allows for noise
    is_optimal: Tensor
    slack: Tensor  # by which its l1 norm may miss the least
    signature: None = None


@dataclass(frozen=True)
class PrimalDual(SelfStopping[State]):
    tol: float
    cuts: bool  # its answers to k entries

    max_iter = 1000
    typical_iterations = 0  # in the sense of those that a Gram matrix would serve
    fit_width = 0
    dense_vectors = 32
    efficient_batch = 128
    rescalable = True

    def numbers_for_weights(self, m: int, n: int) -> int:
        return OWN_WHITENING * min(m, n) ** 2

    def init(self, system: System, k: Count, start: Start) -> State:
        size = norm(system.y, keepdim=True)
        atol = parameters_as(Bounds, start.parameters).relative_atol * size
        constraint = Constraint.of(system, atol, self.tol * size)
        least_l2 = constraint.adjoint(system, constraint.b)
        point, zero = Point(least_l2, torch.zeros_like(constraint.b)), torch.zeros_like(size)
        step = _FIRST_STEP * least_l2.abs().mean(1, keepdim=True)
        stretch = Stretch(point, zero, step.masked_fill(step == 0, 1), zero + torch.inf, zero)
        multiplier = zero if constraint.radius.any() else None
        goal = atol.maximum(self.tol * size)
        return State(
            start.current, constraint, goal, point, stretch, multiplier, zero[:, 0] > 0, zero
        )

    def step(self, system: System, k: Count, state: State, iteration: int) -> State:
        constraint, stretch, multiplier = state.constraint, state.stretch, state.multiplier
        (x, u), size, inverse = state.point, stretch.size, stretch.size.reciprocal()
        counts = stretch.steps + torch.arange(2, _STEPS + 2, device=x.device)
        for pull in counts.reciprocal().to(x.dtype).split(1, 1):
            before, descent = Point(x, u), constraint.adjoint(system, u)
            new_x = _shrunk(torch.addcmul(x, size, descent), size, system.model.nonnegative)
            reflected = x.lerp(new_x, 2.0)
            new_u = torch.addcmul(u, inverse, constraint.b - constraint.forward(system, reflected))
            if multiplier is not None:
                share, multiplier = constraint.excess(size * new_u, multiplier)
                new_u = share * new_u
            x = reflected.lerp_(stretch.anchor.x, pull)
            u = u.lerp(new_u, 2.0).lerp_(stretch.anchor.u, pull)

        new, new_descent = Point(new_x, new_u), constraint.adjoint(system, new_u)
        change = _change(before, new, new_descent - descent, size)
        stretch, restarts = _next(stretch, new, change, _STEPS * (iteration + 1))
        point = Point(new_x.where(restarts, x), new_u.where(restarts, u))
        current = _at(system, new_x)
        is_least, fits, slack = self._judged(system, state, current, new_u, new_descent)
        # Rounding in y can keep the steps from ever fitting it, where one exact fit would.
        if iteration % _PATIENCE == _PATIENCE - 1:
            current, is_exact = self._polished(system, state, current, is_least & ~fits, slack)
            fits |= is_exact
        is_optimal = (is_least & fits)[:, 0]
        return State(current, constraint, state.goal, point, stretch, multiplier, is_optimal, slack)

    def _judged(
        self, system: System, state: State, current: Iterate, u: Tensor, descent: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each (B, 1): whether x has the least norm, whether it fits, and that norm's slack."""
        constraint, length = state.constraint, _length(current.x.values)
        steepest = (descent if system.model.nonnegative else descent.abs()).amax(1, keepdim=True)
        least, sensitivity = constraint.bound(u / steepest.clamp_min(1))
        size = norm(system.y, keepdim=True)
        slack = _GAP * self.tol * length + system.eps * size * sensitivity
        fits = norm(current.residual, keepdim=True) <= state.goal
        if constraint.is_unmet is not None:
            left = constraint.avoidable(system, current.x.values)
            fits |= constraint.is_unmet & (left <= self.tol / 2 * size)
        return ((length - least).abs() <= slack) | (length == 0), fits, slack

    def finished(self, state: State) -> Tensor:
        return state.is_optimal

    def conclude(self, system: System, chunk: Chunk, state: State) -> tuple[Iterate, Tensor]:
        answer, _ = self._polished(
            system, state, state.current, state.is_optimal[:, None], state.slack
        )
        if self.cuts:
            kept = system.model.threshold(answer.x.values, chunk.k)
            answer = project(system, kept.support, kept)
        fits = norm(answer.residual) <= state.goal[:, 0]
        return answer, torch.where(fits, Status.CONVERGED.value, Status.FIXED_POINT.value)

    def _polished(
        self, system: System, state: State, current: Iterate, wanted: Tensor, slack: Tensor
    ) -> tuple[Iterate, Tensor]:
        """The exact fit on the entries that are more than error, and where that is as good."""
        (support, x), residual = current
        clear = x * (x.abs() > slack * norm(x, keepdim=True) / _length(x))
        count = clear.count_nonzero(1)[:, None]
        is_sparse = (count > 0) & (count <= _SPARSE * state.point.u.shape[1])
        wanted = wanted & is_sparse & (state.constraint.radius == 0)
        if not wanted.any():
            return current, wanted
        start = system.model.sparse(clear * wanted)
        fit, left = project(system, start.support, start)
        exact = fit.dense(system.n)
        better = (
            wanted
            & (_length(exact) <= _length(x) + slack)
            & (norm(left, keepdim=True) <= state.goal)
        )
        return Iterate(
            Sparse(support, exact.where(better, x)), left.where(better, residual)
        ), better


def _at(system: System, x: Tensor) -> Iterate:
    everywhere = Support(torch.arange(system.n, device=x.device).expand_as(x))
    return Iterate(Sparse(everywhere, x), system.y - system.apply(x))


def _length(x: Tensor) -> Tensor:
    return x.abs().sum(1, keepdim=True)


def _shrunk(v: Tensor, by: Tensor, nonnegative: bool) -> Tensor:
    if nonnegative:
        return v.sub_(by).clamp_min_(0)
    if v.is_complex():
        return v.mul_((1 - by / v.abs()).clamp_min_(0))
    return v.sub_(v.clamp(-by, by))


def _change(old: Point, new: Point, of_descent: Tensor, size: Tensor) -> Tensor:
    """The length of a step, in the norm in which steps never grow."""
    unseen = norm(new.u - old.u, keepdim=True).square() - norm(of_descent, keepdim=True).square()
    seen = norm(torch.addcmul(new.x - old.x, size, of_descent), keepdim=True)
    return torch.hypot(seen, size * unseen.clamp_min(0).sqrt())


def _next(stretch: Stretch, new: Point, change: Tensor, total: int) -> tuple[Stretch, Tensor]:
    """The stretch after some more steps, and which problems start a new one from `new`."""
    steps, first = stretch.steps + _STEPS, stretch.first_change
    has_risen = (change <= _SOME * first) & (change > stretch.last_change)
    restarts = (change <= _AMPLE * first) | has_risen | (steps >= _LONG * total)
    primal, dual = (norm(a - b, keepdim=True) for a, b in zip(new, stretch.anchor, strict=True))
    ratio = (primal / dual / stretch.size).nan_to_num(1, 1).clamp(1 / _MOST_RATIO, _MOST_RATIO)
    size = stretch.size * ratio**_ADAPTING
    anew = Stretch(new, torch.zeros_like(steps), size, change * (size / stretch.size), change)
    anchor = Point(*(a.where(restarts, b) for a, b in zip(new, stretch.anchor, strict=True)))
    kept = steps, stretch.size, first, change
    rest = (a.where(restarts, b) for a, b in zip(anew[1:], kept, strict=True))
    return Stretch(anchor, *rest), restarts
