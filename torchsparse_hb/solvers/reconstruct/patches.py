"""A prior that thresholds groups of similar patches."""

import math

import torch
from torch import Tensor

from ...core.products import matmul
from ...core.tensors import deterministic_index_add
from ...operators.transforms import signal_shape
from .matching import Tiling, box_indices, match_patches
from .prior import Context, Memory, Prior, Schedule

_MATCH_INTERVAL = 8  # Patches are matched again once in this many iterations.
_GROUP_COPIES = 10  # This many copies of a group are held at once, counting its indices.
_CPU_CACHE_ELEMENTS = 2**22
_ROUNDING_ULPS = 4  # A threshold below this many ulps of a group's energy is as good as zero.


class Patches(Prior):
    """A prior for signals that repeat themselves, so that groups of similar patches have low rank.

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

    schedule = Schedule(iterations=100, search_share=0.4, highest=0.45, lowest=4e-3)
    starts_from_wavelets = True

    def __init__(self, shape: int | tuple[int, ...]) -> None:
        self.sides = signal_shape(shape)
        self._tiling = Tiling.of(self.sides)

    def __repr__(self) -> str:
        return f"Patches({self.sides})"

    def shrink(self, parts: Tensor, context: Context, memory: Memory) -> tuple[Tensor, Memory]:
        max_elements = context.max_elements
        if parts.is_cpu:
            max_elements = min(max_elements, _CPU_CACHE_ELEMENTS)
        if not memory or context.iteration % _MATCH_INTERVAL == 0:
            shift = context.iteration // _MATCH_INTERVAL
            corners = (match_patches(signal, self._tiling, shift, max_elements) for signal in parts)
            memory = (torch.stack(list(corners)),)
        return self._denoise_groups(parts, memory[0], context.threshold, max_elements), memory

    def _denoise_groups(
        self, parts: Tensor, corners: Tensor, threshold: Tensor, max_elements: int
    ) -> Tensor:
        """Denoise each group of patches, and give each sample the weighted mean of its estimates.

        `corners` is (B, groups, group size). A patch includes all parts of its signal.
        """
        batch, part_count, n = parts.shape
        _, group_count, group_size = corners.shape
        device = parts.device
        part_starts = n * torch.arange(part_count, device=device)[:, None]
        in_patch = (box_indices(self._tiling.patch, self.sides, device) + part_starts).flatten()
        signal_of_group = torch.arange(batch, device=device).repeat_interleave(group_count)
        samples = parts.reshape(-1)
        sums = torch.zeros_like(samples)
        corner_weights = samples.new_zeros(batch * n)

        size = max(1, max_elements // (_GROUP_COPIES * group_size * len(in_patch)))
        blocks = zip(corners.flatten(0, 1).split(size), signal_of_group.split(size), strict=True)
        for block, signal in blocks:
            indices = ((block + part_count * n * signal[:, None])[:, :, None] + in_patch).flatten()
            groups = samples.index_select(0, indices).view(*block.shape, -1)
            denoised, weight = _shrink_singular_values(groups, threshold[signal])
            deterministic_index_add(sums, indices, denoised.mul_(weight[:, :, None]).flatten())
            corner_indices = (block + n * signal[:, None]).flatten()
            deterministic_index_add(
                corner_weights, corner_indices, weight.expand_as(block).flatten()
            )
        return sums.view_as(parts) / self._sample_weights(corner_weights.view(batch, *self.sides))

    def _sample_weights(self, weights: Tensor) -> Tensor:
        """Spread the weight on each corner over its patch, and return the (B, 1, n) totals."""
        for dim, length in enumerate(self._tiling.patch, 1):
            weights = sum((weights.roll(step, dim) for step in range(1, length)), weights)
        return weights.view(len(weights), 1, -1)


def _shrink_singular_values(groups: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
    """Keep the principal components of (G, patches, samples) groups that stand above the noise.

    A component's gain is a steep function of its energy, which products and one inverse apply.
    Eigenvectors would take three times as long, and on a GPU one group at a time. It also returns
    the (G, 1) weights 1 / (1 + rank), since a group of lower rank keeps less noise.
    """
    _, rows, columns = groups.shape
    mean = groups.mean(1, keepdim=True)
    centred = groups - mean
    is_tall = rows > columns
    gram = matmul(centred.mT, centred) if is_tall else matmul(centred, centred.mT)
    diagonal = gram.diagonal(dim1=1, dim2=2)

    # Pure noise of the threshold's size would have about this largest eigenvalue.
    noise_edge = (threshold * (math.sqrt(rows) + math.sqrt(columns))).square()
    limits = torch.finfo(gram.dtype)
    rounding = _ROUNDING_ULPS * limits.eps * diagonal.sum(1, keepdim=True) + limits.tiny**0.5
    noise_edge = noise_edge.maximum(rounding)

    # I - (I + gram / edge)^-1 has the eigenvalues g = energy / (energy + edge).
    gram /= noise_edge[:, :, None]
    diagonal += 1
    gain = torch.linalg.inv_ex(gram).inverse.neg_()
    gain.diagonal(dim1=1, dim2=2).add_(1)
    # 3 g^2 - 2 g^3 pushes them toward 0 and 1.
    square = matmul(gain, gain)
    gain = square.baddbmm(square, gain, beta=3, alpha=-2)
    denoised = mean.baddbmm(centred, gain) if is_tall else mean.baddbmm(gain, centred)
    rank = gain.diagonal(dim1=1, dim2=2).sum(1, keepdim=True).clamp_min(0)
    return denoised, 1 / (1 + rank)
