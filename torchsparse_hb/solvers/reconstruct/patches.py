"""A prior that thresholds groups of similar patches."""

import math

import torch
from torch import Tensor

from ...core.products import matmul
from ...core.tensors import add_in_order
from ...operators.transforms import signal_shape
from .matching import Tiling, match
from .prior import Memory, Prior, Round, Schedule

_BETWEEN_MATCHES = 8  # iterations
_COPIES = 10  # of a group's patches that are held at once, their places among them
_CACHED = 2**22  # numbers, on a CPU
_ROUNDING = 4  # last places of a group's energy: a lower threshold could not be told from zero


class Patches(Prior):
    """Images repeat themselves: a group of similar patches has few directions above its errors.

    It takes many times as long as wavelets, and does better on textures and edges.

    Args:
        shape: the signal's, in one to three dimensions. An axis of up to 4, such as that of
            colour, lies whole in each patch.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> image = torch.linspace(0, 1, 16).expand(16, 16)
        >>> known = torch.rand(16, 16, generator=torch.manual_seed(0)) < 0.7
        >>> sampling, prior = hb.operators.Pixels(known), hb.priors.Patches((16, 16))
        >>> bool((hb.reconstruct(sampling, image, prior).signal - image).abs().mean() < 0.02)
        True
    """

    schedule = Schedule(iterations=100, searching=0.4, highest=0.45, lowest=4e-3)
    needs_a_start = True

    def __init__(self, shape: int | tuple[int, ...]) -> None:
        self.sides = signal_shape(shape)
        self._tiling = Tiling.of(self.sides)

    def __repr__(self) -> str:
        return f"Patches({self.sides})"

    def shrink(self, parts: Tensor, round: Round, memory: Memory) -> tuple[Tensor, Memory]:
        room = min(round.room, _CACHED) if parts.is_cpu else round.room
        if not memory or round.iteration % _BETWEEN_MATCHES == 0:
            shift = round.iteration // _BETWEEN_MATCHES
            memory = (torch.stack([match(each, self._tiling, shift, room) for each in parts]),)
        (corners,), (count, depth, n) = memory, parts.shape
        inside = self._tiling.offsets(self._tiling.patch, parts.device)
        within = (inside + n * torch.arange(depth, device=parts.device)[:, None]).flatten()
        owners = torch.arange(count, device=parts.device).repeat_interleave(corners.shape[1])
        flat = parts.reshape(-1)
        sums, votes = torch.zeros_like(flat), flat.new_zeros(count * n)
        size = max(1, room // (_COPIES * corners.shape[2] * len(within)))
        for own, owner in zip(corners.flatten(0, 1).split(size), owners.split(size), strict=True):
            places = ((own + depth * n * owner[:, None])[:, :, None] + within).flatten()
            groups = flat.index_select(0, places).view(*own.shape, -1)
            kept, weight = _low_rank(groups, round.threshold[owner])
            add_in_order(sums, places, kept.mul_(weight[:, :, None]).flatten())
            add_in_order(
                votes, (own + n * owner[:, None]).flatten(), weight.expand_as(own).flatten()
            )
        return sums.view_as(parts) / self._covered(votes.view(count, *self.sides)), memory

    def _covered(self, votes: Tensor) -> Tensor:
        """(B, 1, n): the weight on each sample, from that on each corner."""
        for axis, extent in enumerate(self._tiling.patch, 1):
            votes = sum((votes.roll(step, axis) for step in range(1, extent)), votes)
        return votes.view(len(votes), 1, -1)


def _low_rank(groups: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
    """The (G, members, length) groups along their strong directions, and (G, 1) trust in each.

    A direction's gain is a steep function of its energy, found by products and one inverse.
    Eigenvectors would take three times as long, and on a GPU one group at a time.
    """
    mean = groups.mean(1, keepdim=True)
    centred = groups - mean
    is_tall = groups.shape[1] > groups.shape[2]
    gram = matmul(centred.mT, centred) if is_tall else matmul(centred, centred.mT)
    limits, diagonal = torch.finfo(gram.dtype), gram.diagonal(dim1=1, dim2=2)
    edge = (threshold * sum(map(math.sqrt, groups.shape[1:]))).square()  # of the energy of noise
    edge = edge.maximum(_ROUNDING * limits.eps * diagonal.sum(1, keepdim=True) + limits.tiny**0.5)
    gram /= edge[:, :, None]
    diagonal += 1
    gain = torch.linalg.inv_ex(gram).inverse.neg_()
    gain.diagonal(dim1=1, dim2=2).add_(1)  # energy / (energy + edge)
    square = matmul(gain, gain)
    gain = square.baddbmm(square, gain, beta=3, alpha=-2)  # steeper: 3 g^2 - 2 g^3
    kept = mean.baddbmm(centred, gain) if is_tall else mean.baddbmm(gain, centred)
    return kept, 1 / (1 + gain.diagonal(dim1=1, dim2=2).sum(1, keepdim=True).clamp_min(0))
