"""HBHT and HBHTP, Algorithms 1 and 2 of the paper. With beta = 0 they are IHT and HTP."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.least_squares import project
from ..linalg.sparse import Count, Sparse, fingerprint, hard_threshold, largest, magnitude
from ..linalg.system import Iterate, System
from .algorithm import Algorithm, Start
from .motion import Motion

# (alpha, beta) for unit-norm columns, from section 5.1.2.
PAPER_PARAMETERS = {"hbht": (0.6, 0.1), "hbhtp": (1.7, 0.7), "iht": (1.0, 0.0), "htp": (1.0, 0.0)}


class Ball(NamedTuple):
    current: Iterate
    previous: Sparse
    alpha: Tensor
    beta: Tensor

    def rolled(self, system: System, iteration: int) -> Tensor:
        """u = x + alpha A^H (y - A x) + beta (x - x_previous)."""
        alpha, beta = self.alpha, self.beta
        if alpha.shape[1] > 1:
            alpha, beta = alpha[:, iteration, None], beta[:, iteration, None]
        u = alpha * system.gradient(self.current)
        return self.previous.add_to(self.current.x.add_to(u, 1 + beta), -beta)

    def moved_to(self, iterate: Iterate) -> "Ball":
        return Ball(iterate, self.current.x, self.alpha, self.beta)


class ThresholdingState(NamedTuple):
    ball: Ball
    motion: Motion

    @property
    def current(self) -> Iterate:
        return self.ball.current

    @property
    def signature(self) -> Tensor | None:
        # With parameters that change, standing still says nothing of the next step.
        return self.motion.signature if self.ball.alpha.shape[1] == 1 else None


@dataclass(frozen=True)
class HBHT(Algorithm[ThresholdingState]):
    """x <- H_k(u)."""

    max_iter = 300
    typical_iterations = 30
    fit_width = 0

    def init(self, system: System, k: Count, start: Start) -> ThresholdingState:
        ball = Ball(start.current, start.previous, *start.parameters)
        return ThresholdingState(ball, Motion.at_rest(system, start.current))

    def step(
        self, system: System, k: Count, state: ThresholdingState, iteration: int
    ) -> ThresholdingState:
        u = state.ball.rolled(system, iteration)
        iterate = system.at(hard_threshold(u, k, system.policy))
        return ThresholdingState(
            state.ball.moved_to(iterate), state.motion.after(iterate, iteration)
        )


class PursuitState(NamedTuple):
    ball: Ball
    support_hash: Tensor
    signature: Tensor
    memory: Tensor  # the weight of the previous support in the signature

    @property
    def current(self) -> Iterate:
        return self.ball.current


@dataclass(frozen=True)
class HBHTP(Algorithm[PursuitState]):
    """x <- the least-squares fit on L_k(u)."""

    def init(self, system: System, k: Count, start: Start) -> PursuitState:
        ball = Ball(start.current, start.previous, *start.parameters)
        # With momentum the state is two supports, so one repeated support is not a fixed point.
        memory = 2 * (ball.beta[:, 0] != 0)
        return PursuitState(ball, torch.zeros_like(k.each), torch.zeros_like(k.each), memory)

    def step(self, system: System, k: Count, state: PursuitState, iteration: int) -> PursuitState:
        u = state.ball.rolled(system, iteration)
        support = largest(magnitude(u), k, system.policy)
        ball = state.ball.moved_to(project(system, support, state.current.x))
        support_hash = fingerprint(support, system.n)
        signature = torch.addcmul(support_hash, state.memory, state.support_hash)
        return PursuitState(ball, support_hash, signature, state.memory)
