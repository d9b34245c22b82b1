"""Vector approximate message passing (Rangan, Schniter and Fletcher) with a learned prior.

It alternates two estimates of x, one from the measurements alone and one from the prior alone.
Each passes on only what the other did not already know, which keeps the errors Gaussian.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm, squared_magnitude
from ...linalg.sparse import Count
from ...linalg.system import Iterate, System
from ..algorithm import Algorithm, Start, parameters_as
from ..engine.noise import Noise
from .prior import MOST_DENSITY, Prior
from .whitening import OWN_WHITENING, LinearEstimator, linear_estimator

_DAMPING = 0.8  # the weight of each new belief; undamped, it swings on finite matrices
_SETTLED = 1e-4  # a relative change below this cannot alter which entries a pursuit then fits
_FIRST_NOISE = 1e-2  # of the power of y: where its learning starts
_FIRST_DENSITY = 0.4  # of the most nonzeros allowed, where k is not known
_LEAST_KNOWN, _MOST_KNOWN = 1e-4, 0.99  # at 0 a belief would be certain, and at 1 endless


class Belief(NamedTuple):
    """x is about `mean`, with errors of this variance in every entry."""

    mean: Tensor
    variance: Tensor


class MessageState(NamedTuple):
    current: Iterate
    linear: LinearEstimator
    belief: Belief
    prior: Prior
    noise: Tensor  # its variance
    learns_noise: Tensor
    estimate: Tensor
    signature: Tensor


@dataclass(frozen=True)
class VAMP(Algorithm[MessageState]):
    """If k is not known, it is an upper limit and the iterate has the entries that are likely."""

    knows_k: bool

    max_iter = 150
    typical_iterations = 60
    fit_width = 0
    dense_vectors = 40

    def numbers_for_weights(self, m: int, n: int) -> int:
        return OWN_WHITENING * min(m, n) ** 2

    def init(self, system: System, k: Count, start: Start) -> MessageState:
        linear, y = linear_estimator(system), system.y
        noise_level = parameters_as(Noise, start.parameters).relative_level
        power = squared_magnitude(y).mean(1, keepdim=True)
        energy = power * y.shape[1] / linear.trace
        expected = k.each[:, None].to(power.dtype) * (1.0 if self.knows_k else _FIRST_DENSITY)
        density = (expected / system.model.units).clamp_max(MOST_DENSITY)
        prior = Prior.near_gaussian(density, energy, y.dtype, system.model.nonnegative)
        zero = torch.zeros_like(system.correlation)
        return MessageState(
            start.current,
            linear,
            Belief(zero, energy),
            prior,
            noise=torch.where(
                noise_level < 0, _FIRST_NOISE * power, (noise_level * norm(y, True)) ** 2
            ),
            learns_noise=noise_level < 0,
            estimate=zero,
            signature=torch.zeros_like(k.each),
        )

    def step(self, system: System, k: Count, state: MessageState, iteration: int) -> MessageState:
        measured, noise = _from_measurements(system, state)
        posterior, prior = state.prior.observe(*measured, system.model, keep_density=self.knows_k)
        known = (posterior.variance / measured.variance).clamp(_LEAST_KNOWN, _MOST_KNOWN)
        mean = (posterior.mean - known * measured.mean) / (1 - known)
        deviation = (measured.variance * known / (1 - known)).sqrt()
        belief = Belief(
            torch.lerp(state.belief.mean, mean, _DAMPING),
            torch.lerp(state.belief.variance.sqrt(), deviation, _DAMPING).square(),
        )

        likely = posterior.mean if self.knows_k else posterior.mean * (posterior.inclusion > 0.5)
        # A breakdown, as on a zero matrix, ends the run at x = 0.
        likely = torch.where(likely.isfinite(), likely, 0)
        moving = norm(posterior.mean - state.estimate) > _SETTLED * norm(posterior.mean)
        return state._replace(
            current=system.at(system.model.threshold(likely, k)),
            belief=belief,
            prior=prior,
            noise=torch.where(state.learns_noise, noise, state.noise),
            estimate=posterior.mean,
            signature=state.signature + moving,
        )


def _from_measurements(system: System, state: MessageState) -> tuple[Belief, Tensor]:
    """What y adds to the belief, and the noise variance after one EM step."""
    (mean, variance), noise = state.belief, state.noise.clamp_min(system.eps**2)
    step, freedom, misfit, rows = state.linear.correction(system, mean, noise / variance)
    share = freedom / system.n
    error = variance * (1 / share - 1).clamp_min(system.eps)
    return Belief(mean + step / share, error), (misfit + noise * freedom) / rows
