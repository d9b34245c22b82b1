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
from .prior import MAX_DENSITY, SpikeAndSlab
from .whitening import WHITENING_COPIES, LinearEstimator, linear_estimator

_DAMPING = 0.8  # This is the weight of each new message. Undamped, VAMP oscillates at finite sizes.
_TOLERANCE = 1e-4  # A smaller relative change cannot alter which entries a pursuit then fits.
_INITIAL_NOISE = 1e-2  # An unknown noise variance starts at this share of the power of y.
_INITIAL_DENSITY = 0.4  # An unknown k starts at this share of its upper limit.
# At a divergence of 0 a message would have no variance, and at 1 an infinite one.
_MIN_DIVERGENCE, _MAX_DIVERGENCE = 1e-4, 0.99


class Message(NamedTuple):
    """A message says that x is about `mean`, with errors of one variance in every entry."""

    mean: Tensor  # (B, n)
    variance: Tensor  # (B, 1)


class VAMPState(NamedTuple):
    current: Iterate
    linear: LinearEstimator
    from_prior: Message
    prior: SpikeAndSlab
    noise_variance: Tensor
    learns_noise: Tensor
    posterior_mean: Tensor
    signature: Tensor  # counts the steps that moved the mean, so the driver stops when it settles


@dataclass(frozen=True)
class VAMP(Algorithm[VAMPState]):
    """Unless it `knows_k`, k is an upper limit, and the iterate keeps only the likely entries."""

    knows_k: bool

    max_iter = 150
    typical_iterations = 60
    fit_width = 0
    dense_vectors = 40

    def numbers_for_weights(self, m: int, n: int) -> int:
        return WHITENING_COPIES * min(m, n) ** 2

    def init(self, system: System, k: Count, start: Start) -> VAMPState:
        y, model = system.y, system.model
        linear = linear_estimator(system)
        y_power = squared_magnitude(y).mean(1, keepdim=True)
        x_power = y_power * y.shape[1] / linear.trace
        nonzeros = k.each[:, None].to(y_power.dtype) * (1.0 if self.knows_k else _INITIAL_DENSITY)
        density = (nonzeros / model.units).clamp_max(MAX_DENSITY)

        noise_level = parameters_as(Noise, start.parameters).relative_level
        learns_noise = noise_level < 0
        given_variance = (noise_level * norm(y, keepdim=True)) ** 2
        zero = torch.zeros_like(system.correlation)
        return VAMPState(
            current=start.current,
            linear=linear,
            from_prior=Message(zero, x_power),
            prior=SpikeAndSlab.near_gaussian(density, x_power, y.dtype, model.nonnegative),
            noise_variance=torch.where(learns_noise, _INITIAL_NOISE * y_power, given_variance),
            learns_noise=learns_noise,
            posterior_mean=zero,
            signature=torch.zeros_like(k.each),
        )

    def step(self, system: System, k: Count, state: VAMPState, iteration: int) -> VAMPState:
        from_data, noise_variance = _linear_step(system, state)
        posterior, prior = state.prior.denoise(*from_data, system.model, keep_density=self.knows_k)

        # The Onsager correction takes out of the posterior what the data's message put in.
        divergence = posterior.variance / from_data.variance
        divergence = divergence.clamp(_MIN_DIVERGENCE, _MAX_DIVERGENCE)
        mean = (posterior.mean - divergence * from_data.mean) / (1 - divergence)
        deviation = (from_data.variance * divergence / (1 - divergence)).sqrt()
        from_prior = Message(
            torch.lerp(state.from_prior.mean, mean, _DAMPING),
            torch.lerp(state.from_prior.variance.sqrt(), deviation, _DAMPING).square(),
        )

        x = posterior.mean if self.knows_k else posterior.mean * (posterior.inclusion > 0.5)
        # A breakdown, as on a zero matrix, ends the run at x = 0.
        x = torch.where(x.isfinite(), x, 0)
        moved = norm(posterior.mean - state.posterior_mean) > _TOLERANCE * norm(posterior.mean)
        return state._replace(
            current=system.at(system.model.threshold(x, k)),
            from_prior=from_prior,
            prior=prior,
            noise_variance=torch.where(state.learns_noise, noise_variance, state.noise_variance),
            posterior_mean=posterior.mean,
            signature=state.signature + moved,
        )


def _linear_step(system: System, state: VAMPState) -> tuple[Message, Tensor]:
    """Return what y adds to the prior's message, and the noise variance after one EM step."""
    mean, variance = state.from_prior
    noise_variance = state.noise_variance.clamp_min(system.eps**2)
    step, dof, rss, rows = state.linear.correction(system, mean, noise_variance / variance)
    dof_share = dof / system.n
    new_variance = variance * (1 / dof_share - 1).clamp_min(system.eps)
    return Message(mean + step / dof_share, new_variance), (rss + noise_variance * dof) / rows
