"""VAMP's prior: a spike at zero plus a mixture of Gaussians, learned for each problem by EM."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import squared_magnitude
from ...linalg.model import SparsityModel

# The rows are the weights, means and variances of three components that imitate a distribution.
_NORMAL = [[0.25, 0.5, 0.25], [-1.0, 0.0, 1.0], [0.4, 0.6, 0.4]]
_HALF_NORMAL = [[0.3, 0.4, 0.3], [0.22, 0.7, 1.5], [0.02, 0.09, 0.3]]
_MIN_LOGIT = -30  # This keeps probabilities out of the subnormal range, which is very slow.
# Neither the spike nor a component may vanish, since it could never come back.
MAX_DENSITY = 0.99
_MIN_NONZEROS = 0.1
_MIN_WEIGHT = 1e-8


class Posterior(NamedTuple):
    mean: Tensor  # (B, n)
    variance: Tensor  # (B, 1), averaged over the entries
    inclusion: Tensor  # (B, n): the probability that an entry is not zero


class SpikeAndSlab(NamedTuple):
    """Each field is (B, components, 1). The weights sum to the density; the spike has the rest."""

    weight: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    def near_gaussian(
        cls, density: Tensor, mean_square: Tensor, dtype: torch.dtype, nonnegative: bool
    ) -> "SpikeAndSlab":
        """Start three components close to one Gaussian. They can move apart to fit +-1 or 0/1."""
        table = density.new_tensor(_HALF_NORMAL if nonnegative else _NORMAL)
        weight, mean, variance = table[:, None, :, None]
        power = (mean_square / density)[:, :, None]  # the mean square of a nonzero entry
        return cls(density[:, :, None] * weight, (power.sqrt() * mean).to(dtype), power * variance)

    def denoise(
        self, r: Tensor, noise_variance: Tensor, model: SparsityModel, keep_density: bool
    ) -> tuple[Posterior, "SpikeAndSlab"]:
        """Return the posterior of x given r = x + Gaussian noise, and the prior after an EM step.

        `r` is (B, n) and `noise_variance` is (B, 1). Within, tensors are (B, components, n).
        """
        n = r.shape[1]
        r, noise_variance = r[:, None, :], noise_variance[:, :, None]
        density = self.weight.sum(1, keepdim=True)
        total_variance = self.variance + noise_variance
        offset = r - self.mean

        # Find each entry's responsibilities: the probabilities of the components that drew it.
        slab_logits = _log_gaussian(self.weight, offset, total_variance)
        spike_logit = _log_gaussian(1 - density, r, noise_variance)
        odds = _odds(slab_logits, spike_logit, density, model)
        responsibility = odds[:, :-1] / odds.sum(1, keepdim=True)

        # Given its component, an entry's posterior is Gaussian.
        gain = self.variance / total_variance
        slab_means = torch.addcmul(self.mean, gain, offset)
        slab_variance = gain * noise_variance

        # The mixture's variance is that between the components' means plus that within them.
        weighted_means = responsibility * slab_means
        mean = weighted_means.sum(1)
        counts = responsibility.sum(2, keepdim=True)
        between = (responsibility * squared_magnitude(slab_means - mean[:, None, :])).sum(1)
        between += odds[:, -1] / odds.sum(1) * squared_magnitude(mean)  # the spike's term
        variance = between.mean(1, keepdim=True) + (counts * slab_variance).sum(1) / n
        posterior = Posterior(mean, variance, inclusion=responsibility.sum(1))

        # The EM step fits each component to the entries that it is responsible for.
        new_mean = weighted_means.sum(2, keepdim=True) / counts
        scatter = (responsibility * squared_magnitude(slab_means - new_mean)).sum(2, keepdim=True)
        new_variance = scatter / counts + slab_variance
        nonzeros = counts.sum(1, keepdim=True)
        if not keep_density:
            density = (nonzeros / n).clamp(_MIN_NONZEROS / n, MAX_DENSITY)
        new_weight = (density * counts / nonzeros).clamp_min(_MIN_WEIGHT)
        return posterior, SpikeAndSlab(new_weight, model.allowed(new_mean), new_variance)


def _log_gaussian(weight: Tensor, offset: Tensor, variance: Tensor) -> Tensor:
    """Return log(weight N(offset; 0, variance)), up to a constant."""
    half_dims = 1.0 if offset.is_complex() else 0.5  # half the real dimensions of an entry
    log_height = weight.log() - half_dims * variance.log()
    return log_height - squared_magnitude(offset) * (half_dims / variance)


def _odds(
    slab_logits: Tensor, spike_logit: Tensor, density: Tensor, model: SparsityModel
) -> Tensor:
    """Return unnormalised (B, components + 1, n) probabilities, with the spike's last."""
    if not model.entrywise:
        # An entry is zero exactly when the rest of its unit is, so their evidence counts for it.
        log_ratio = (slab_logits.logsumexp(1, keepdim=True) - spike_logit - density.logit())[:, 0]
        unit_log_ratio = model.spread(model.pooled(log_ratio))
        spike_logit = spike_logit - (unit_log_ratio - log_ratio)[:, None]
    if model.included:
        included_units = model.with_included(spike_logit.new_zeros(1, model.units), 1)
        spike_logit = spike_logit.masked_fill(model.spread(included_units) > 0, -torch.inf)
    logits = torch.cat([slab_logits, spike_logit], 1)
    return (logits - logits.amax(1, keepdim=True)).clamp_min_(_MIN_LOGIT).exp_()
