"""Block matching: for reference patches all over a signal, finds the most similar ones nearby.

A patch is named by its corner, which is the flat index of its first sample.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators.imaging import MAX_CHANNELS

# The number of long axes sets a patch's side, the stride of the references, and the search radius.
_SIZES = {0: (1, 1, 0), 1: (24, 8, 200), 2: (6, 4, 12), 3: (4, 3, 4)}
_MAX_GROUP_SIZE = 40


class Tiling(NamedTuple):
    """The layout of the patches. Each field has an entry for each axis."""

    sides: tuple[int, ...]  # of the signal
    patch: tuple[int, ...]
    strides: tuple[int, ...]  # between reference patches
    radii: tuple[int, ...]  # of the search around each

    @classmethod
    def of(cls, sides: tuple[int, ...]) -> "Tiling":
        size, stride, radius = _SIZES[sum(side > MAX_CHANNELS for side in sides)]
        patch = tuple(side if side <= MAX_CHANNELS else min(size, side // 2) for side in sides)
        strides = tuple(min(stride, length) for length in patch)
        radii = tuple(min(radius, side - length) for side, length in zip(sides, patch, strict=True))
        return cls(sides, patch, strides, radii)

    @property
    def group_size(self) -> int:
        """A reference in a corner of the signal has the fewest candidates, and so limits this."""
        return min(_MAX_GROUP_SIZE, math.prod(radius + 1 for radius in self.radii))

    @property
    def search_shape(self) -> tuple[int, ...]:
        return tuple(2 * radius + 1 for radius in self.radii)

    def reference_corners(self, shift: int, device: torch.device) -> list[Tensor]:
        """Return the coordinates along each axis of a shifted grid that reaches both edges."""
        corners = []
        for side, length, stride in zip(self.sides, self.patch, self.strides, strict=True):
            last = side - length
            count = math.ceil(last / stride) + 2 if last else 1  # The shift does not change it.
            grid = torch.arange(-(shift % stride), last + 2 * stride, stride, device=device)
            corners.append(grid[:count].clamp(0, last))
        return corners


def box_indices(shape: Sequence[int], sides: Sequence[int], device: torch.device) -> Tensor:
    """Return the flat indices of a box of `shape` at the origin of a signal of `sides`."""
    return _flat_indices([torch.arange(length, device=device) for length in shape], sides)


def _flat_indices(coordinates: list[Tensor], sides: Sequence[int]) -> Tensor:
    """Return the flat index of every combination of the coordinates along each axis."""
    indices = coordinates[0]
    for coordinate, side in zip(coordinates[1:], sides[1:], strict=True):
        indices = indices[..., None] * side + coordinate
    return indices.flatten()


def match_patches(parts: Tensor, tiling: Tiling, shift: int, max_elements: int) -> Tensor:
    """Return the (references, group size) corners of the patches of one (parts, n) signal."""
    sides, patch, _, radii = tiling
    device = parts.device
    # Padding with infinity keeps the candidates that cross an edge out of every group.
    padding = [width for radius in reversed(radii) for width in (radius, radius)]
    padded = F.pad(parts.unflatten(1, sides), padding, value=torch.inf)
    # A reference's window holds the samples of all its candidates.
    window = [length + 2 * radius for length, radius in zip(patch, radii, strict=True)]
    in_window = box_indices(window, padded.shape[1:], device)
    displacements = box_indices(tiling.search_shape, sides, device)
    centre = len(displacements) // 2
    displacements = displacements - displacements[centre]
    last_corner = parts.shape[1] - 1 - int(box_indices(patch, sides, device)[-1])

    coordinates = tiling.reference_corners(shift, device)
    block_size = max(1, max_elements // (4 * len(parts) * len(in_window)))
    reference_blocks = _flat_indices(coordinates, sides).split(block_size)
    window_blocks = _flat_indices(coordinates, padded.shape[1:]).split(block_size)
    groups = []
    for references, starts in zip(reference_blocks, window_blocks, strict=True):
        # The references come last, so that each pass runs along contiguous memory.
        windows = padded.flatten(1)[:, in_window[:, None] + starts].view(-1, *window, len(starts))
        distances = _squared_distances(windows, tiling)
        distances[:, centre] = -1  # A reference is in its own group, however many tie with it.
        nearest = distances.topk(tiling.group_size, largest=False, sorted=False).indices
        groups.append((references[:, None] + displacements[nearest]).clamp(0, last_corner).int())
    return torch.cat(groups)


def _squared_distances(windows: Tensor, tiling: Tiling) -> Tensor:
    """Turn (parts, *window, references) samples into (references, candidates) distances."""
    distances = windows.new_zeros(*tiling.search_shape, windows.shape[-1])
    for part in windows:
        # Each pass compares one sample of the references with that sample of every candidate.
        for sample in itertools.product(*map(range, tiling.patch)):
            axes = list(zip(sample, tiling.radii, strict=True))
            reference = part[tuple(at + radius for at, radius in axes)]
            candidates = part[tuple(slice(at, at + 2 * radius + 1) for at, radius in axes)]
            difference = candidates - reference
            distances.addcmul_(difference, difference)
    return distances.flatten(0, -2).T.nan_to_num(torch.inf, torch.inf)
