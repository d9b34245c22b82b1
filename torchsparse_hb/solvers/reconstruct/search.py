"""The threshold: it falls while a few measurements are held out, and then again with all."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import add_in_order, norm, squared_magnitude
from .prior import Schedule

# These were chosen on the tuning signals of docs/images.md.
_STRONG_PART = 5  # the strongest fifth, such as the lowest frequencies, is never held out
_SMOOTHING = 0.7  # of the error on those held out, which jumps as the prior's grid shifts
_UNJUDGED = 0.15  # of the first fall: its first iterates owe their error to the start
_PATIENCE = 0.08  # of the iterations: so many without a better prediction end the search
_SURELY_BELOW = 0.03  # above this threshold, the error may yet have to start falling
_DISCREPANCY = 0.6  # a residual below this share of a known noise has fitted that noise
_NEAR = 2.0  # an error within this factor of the least is near it
_HEADROOM = 3.0  # the second fall starts so many times above where the first came near
_SHORTEST_FALL = 3.0
_CAUTION = 1.5  # the threshold that best fills in what is missing leaves noise in what is not
_AVERAGED = 0.2  # of the second fall: its last iterates, each with its own shift of the grid


def held_out(y: Tensor, measured: Tensor, share: float, places: Tensor | None) -> Tensor:
    """A place goes out with all its coils or colours, or the others would give its value away."""
    sizes, seen = squared_magnitude(y), measured
    if places is not None:
        count, places = int(places.max()) + 1, places.expand(y.shape)
        flat = (places + count * torch.arange(len(y), device=y.device)[:, None]).flatten()
        sizes, seen = (
            add_in_order(sizes.new_zeros(len(y) * count), flat, t.to(sizes).flatten()).view(
                -1, count
            )
            for t in (sizes, measured)
        )
    ranks = (seen > 0).cumsum(1)
    strong = sizes.sort(descending=True).values.gather(1, ranks[:, -1:] // _STRONG_PART)
    drawn = torch.from_numpy(np.random.default_rng(0).random(sizes.shape[1]) <= share)
    out = drawn.to(y.device)[ranks - 1] & (sizes < strong)
    return (out if places is None else out.gather(1, places)) & measured


class Search(NamedTuple):
    """A row for each signal. Thresholds are over its standard deviation."""

    errors: Tensor  # on those held out, after each iteration of the first fall
    x: Tensor  # the iterate that predicted them best,
    best: Tensor  # and its iteration
    left: Tensor  # the iterations of the second fall, and -1 before it

    @property
    def goes_on(self) -> Tensor:
        return self.left < 0

    @property
    def least_error(self) -> Tensor:
        return self.errors.gather(1, self.best)


@dataclass(frozen=True)
class Falls:
    schedule: Schedule
    iterations: int

    @property
    def first(self) -> int:
        return int(self.schedule.searching * self.iterations)

    @property
    def second(self) -> int:
        return self.iterations - self.first

    @property
    def _averaged(self) -> int:
        return max(int(_AVERAGED * self.second), 1)

    def start(self, x: Tensor) -> Search:
        errors = x.real.new_full((len(x), max(self.first, 1)), torch.inf)
        zero = torch.zeros_like(errors[:, :1], dtype=torch.int64)
        return Search(errors, x, zero, zero + (-1 if self.first else self.second))

    def _falling(self, iteration: Any) -> Any:
        highest, lowest = self.schedule.highest, self.schedule.lowest
        return highest * (lowest / highest) ** ((iteration + 1) / max(self.first, 1))

    def threshold(self, search: Search, iteration: int) -> Tensor:
        errors = search.errors
        tried = self._falling(torch.arange(errors.shape[1], device=errors.device).to(errors.dtype))
        end = _CAUTION * tried[search.best]
        near = torch.where(errors <= _NEAR * search.least_error, tried, 0).amax(1, keepdim=True)
        top = (_HEADROOM * near).maximum(_SHORTEST_FALL * end).clamp_max(self.schedule.highest)
        ahead = (search.left - self._averaged).clamp_min(0).to(errors.dtype) / self.second
        second = end * (top / end).clamp_min(1) ** ahead
        return second.masked_fill(search.goes_on, self._falling(iteration))

    def nears_end(self, search: Search) -> Tensor:
        return ~search.goes_on & (search.left <= self._averaged)

    def share_in_mean(self, search: Search) -> Tensor:
        """That of the next iterate in the running mean of the last ones."""
        return 1 / (self._averaged + 1 - search.left).clamp_min(1).to(search.errors.dtype)

    def judged(
        self,
        search: Search,
        iteration: int,
        x: Tensor,
        residual: Tensor,
        trained: Tensor,
        noise: Tensor,
    ) -> Search:
        """After an iteration. `noise` is the norm of all the noise, or negative if unknown."""
        goes_on, left = search.goes_on, search.left - (search.left > 0).long()
        if not goes_on.any():
            return search._replace(left=left)
        error = norm(residual * ~trained, True).square()
        if iteration > (unjudged := int(_UNJUDGED * self.first)):
            error = torch.lerp(error, search.errors[:, iteration - 1, None], _SMOOTHING)
            fits_noise = norm(residual * trained, True) < _DISCREPANCY * noise
            is_better = goes_on & (error <= search.least_error) & ~fits_noise
        else:
            is_better = goes_on
        errors, best = search.errors.clone(), search.best.masked_fill(is_better, iteration)
        errors[:, iteration, None] = error.masked_fill(~goes_on | (iteration < unjudged), torch.inf)
        is_past_best = iteration - best > max(_PATIENCE * self.iterations, 3)
        is_past_best &= self._falling(iteration) < _SURELY_BELOW
        ends = goes_on & (is_past_best | (iteration + 1 >= self.first))
        return Search(
            errors, torch.where(is_better, x, search.x), best, left.masked_fill(ends, self.second)
        )
