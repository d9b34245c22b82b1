"""A spike at zero plus a mixture of Gaussians, learned for each problem as it is solved."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import squared_magnitude
from ...linalg.model import SparsityModel

# The weights, means and variances of three components.
_NORMAL = [[0.25, 0.5, 0.25], [-1.0, 0.0, 1.0], [0.4, 0.6, 0.4]]
_HALF_NORMAL = [[0.3, 0.4, 0.3], [0.22, 0.7, 1.5], [0.02, 0.09, 0.3]]
_LEAST_LOGIT = -30  # keeps chances out of the subnormal range, where arithmetic is very slow
# Neither the spike nor a component may vanish, since it could never come back.
_FEWEST_NONZEROS, MOST_DENSITY, _LEAST_WEIGHT = 0.1, 0.99, 1e-8


class Posterior(NamedTuple):
    mean: Tensor  # (B, n)
    variance: Tensor  # (B, 1), averaged over the entries
    inclusion: Tensor  # (B, n): the chance that an entry is not zero


class Prior(NamedTuple):
    """Each field is (B, components, 1). The weights leave 1 - their sum for the spike."""

    weight: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    def near_gaussian(
        cls, density: Tensor, energy: Tensor, dtype: torch.dtype, nonnegative: bool
    ) -> "Prior":
        """Three components that start close to one Gaussian, and can part to fit +-1 or 0/1."""
        table = density.new_tensor(_HALF_NORMAL if nonnegative else _NORMAL)
        weight, mean, variance = table[:, None, :, None]
        power = (energy / density)[:, :, None]
        return cls(density[:, :, None] * weight, (power.sqrt() * mean).to(dtype), power * variance)

    def observe(
        self, r: Tensor, noise: Tensor, model: SparsityModel, keep_density: bool
    ) -> tuple[Posterior, "Prior"]:
        """The posterior of x given r = x + noise of that variance, and the next EM prior."""
        half = 1.0 if r.is_complex() else 0.5  # real dimensions over two
        r, noise = r[:, None, :], noise[:, :, None]
        spread, offset = self.variance + noise, r - self.mean
        density = self.weight.sum(1, keepdim=True)
        slabs = (
            self.weight.log() - half * spread.log() - squared_magnitude(offset) * (half / spread)
        )
        spike = (1 - density).log() - half * noise.log() - squared_magnitude(r) * (half / noise)
        if not model.entrywise:
            spike = _with_evidence_of_unit(spike, slabs, density, model)
        if model.included:
            always = model.spread(model.with_included(spike.new_zeros(1, model.units), 1)) > 0
            spike = spike.masked_fill(always, -torch.inf)
        logits = torch.cat([slabs, spike], 1)
        odds = (logits - logits.amax(1, keepdim=True)).clamp_min_(_LEAST_LOGIT).exp_()
        chance = odds[:, :-1] / odds.sum(1, keepdim=True)
        trust = self.variance / spread
        means, doubt = torch.addcmul(self.mean, trust, offset), trust * noise

        weighted, inclusion = chance * means, chance.sum(1)
        mean, mass = weighted.sum(1), chance.sum(2, keepdim=True)
        scatter = (chance * squared_magnitude(means - mean[:, None, :])).sum(1)
        scatter += odds[:, -1] / odds.sum(1) * squared_magnitude(mean)
        variance = scatter.mean(1, keepdim=True) + (mass * doubt).sum(1) / r.shape[2]

        centre = weighted.sum(2, keepdim=True) / mass
        width = (chance * squared_magnitude(means - centre)).sum(2, keepdim=True) / mass + doubt
        total = mass.sum(1, keepdim=True)
        share = (
            density
            if keep_density
            else (total / r.shape[2]).clamp(_FEWEST_NONZEROS / r.shape[2], MOST_DENSITY)
        )
        centre = model.allowed(centre)
        learned = Prior((share * mass / total).clamp_min(_LEAST_WEIGHT), centre, width)
        return Posterior(mean, variance, inclusion), learned


def _with_evidence_of_unit(
    spike: Tensor, slabs: Tensor, density: Tensor, model: SparsityModel
) -> Tensor:
    """The spike's log-odds, given that an entry is zero exactly when the rest of its unit is."""
    own = (slabs.logsumexp(1, keepdim=True) - spike - density.logit())[:, 0]
    pooled = model.spread(model.pooled(own))
    return spike - (pooled - own)[:, None]
