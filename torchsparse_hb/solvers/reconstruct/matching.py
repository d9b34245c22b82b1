"""Finding, for patches all over a signal, the patches nearby that are most like them."""

import itertools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators.imaging import MOST_CHANNELS

# By the number of long axes: a patch's side, the stride of the groups' leaders, and their reach.
_SIZES = {0: (1, 1, 0), 1: (24, 8, 200), 2: (6, 4, 12), 3: (4, 3, 4)}
_MOST_MEMBERS = 40


class Tiling(NamedTuple):
    """Each field has an entry for each axis."""

    sides: tuple[int, ...]
    patch: tuple[int, ...]
    strides: tuple[int, ...]
    reach: tuple[int, ...]

    @classmethod
    def of(cls, sides: tuple[int, ...]) -> "Tiling":
        size, stride, reach = _SIZES[sum(side > MOST_CHANNELS for side in sides)]
        patch = tuple(side if side <= MOST_CHANNELS else min(size, side // 2) for side in sides)
        reaches = tuple(min(reach, side - own) for side, own in zip(sides, patch, strict=True))
        return cls(sides, patch, tuple(min(stride, own) for own in patch), reaches)

    @property
    def members(self) -> int:
        """Of a group: at most as many as a patch in a corner can reach."""
        return min(_MOST_MEMBERS, math.prod(reach + 1 for reach in self.reach))

    def offsets(self, extent: tuple[int, ...], device: torch.device) -> Tensor:
        """The flat places of a box at the signal's origin."""
        return _flat([torch.arange(length, device=device) for length in extent], self.sides)

    def leaders(self, shift: int, device: torch.device) -> list[Tensor]:
        """The corners along each axis: a shifted grid, which reaches both edges."""
        corners = []
        for side, own, stride in zip(self.sides, self.patch, self.strides, strict=True):
            grid = torch.arange(-(shift % stride), side - own + 2 * stride, stride, device=device)
            corners.append(
                grid[: -(-(side - own) // stride) + 2].clamp(0, side - own)
                if side > own
                else grid[:1] * 0
            )
        return corners


def _flat(places: list[Tensor], sides: tuple[int, ...]) -> Tensor:
    total = places[0]
    for along, side in zip(places[1:], sides[1:], strict=True):
        total = total[..., None] * side + along
    return total.flatten()


def match(parts: Tensor, tiling: Tiling, shift: int, room: int) -> Tensor:
    """(groups, members): the flat corners of each group's patches, for one (parts, n) signal."""
    sides, patch, _, reach = tiling
    margins = [margin for own in reversed(reach) for margin in (own, own)]
    padded = F.pad(parts.unflatten(1, sides), margins, value=torch.inf)
    spans, device = tuple(2 * own + 1 for own in reach), parts.device
    window = [span + own - 1 for span, own in zip(spans, patch, strict=True)]
    around = _flat([torch.arange(length, device=device) for length in window], padded.shape[1:])
    moves = tiling.offsets(spans, device) - tiling.offsets(spans, device)[math.prod(spans) // 2]
    corners = tiling.leaders(shift, device)
    size = max(1, room // (4 * len(parts) * len(around)))
    last, groups = parts.shape[1] - 1 - int(tiling.offsets(patch, device)[-1]), []
    for first, start in zip(
        _flat(corners, sides).split(size), _flat(corners, padded.shape[1:]).split(size), strict=True
    ):
        # Groups come last, so that each pass runs along contiguous memory.
        windows = padded.flatten(1)[:, around[:, None] + start].view(-1, *window, len(start))
        distances = windows.new_zeros(*spans, len(start))
        for part, place in itertools.product(windows, itertools.product(*map(range, patch))):
            own = part[tuple(at + margin for at, margin in zip(place, reach, strict=True))]
            gaps = (
                part[tuple(slice(at, at + span) for at, span in zip(place, spans, strict=True))]
                - own
            )
            distances.addcmul_(gaps, gaps)
        distances = distances.flatten(0, -2).T.nan_to_num(torch.inf, torch.inf)
        distances[:, len(moves) // 2] = -1  # the leader is in its group, however many tie with it
        nearest = distances.topk(tiling.members, largest=False, sorted=False).indices
        groups.append((first[:, None] + moves[nearest]).clamp(0, last).int())
    return torch.cat(groups)
