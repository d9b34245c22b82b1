"""What `recover` makes of an answer: whether it is exact, all but noise, or identified."""

import functools

import torch
from torch import Tensor

from ...core.tensors import is_single
from ..result import Result, Status
from ..settings import default_tol
from ..stepwise.criterion import ROWS_FOR_A_SPARE, SPARE_AGAINST_LUCK, Criterion
from .attempts import Attempts
from .coherence import Coherence
from .evidence import looks_like_noise, surroundings, within_noise

_INCOHERENT_SEARCH = 32  # columns, past which it seldom finds what message passing missed
_MOST_JUDGED = 0.7  # columns for each row; a fit on more comes too close to any y


class Judge:
    def __init__(self, attempts: Attempts) -> None:
        self.attempts, self.model = attempts, attempts.problems.model
        self.m = attempts.problems.operator.shape[0]

    @functools.cached_property
    def _coherence(self) -> Coherence:
        return Coherence(self.attempts.problems, self.attempts.settings.host_budget)

    def incoherent(self, among: Tensor) -> Tensor:
        """Those of `among` whose columns are."""
        return self._coherence.is_low(among) if among.any() else among

    def largest_search(self, among: Tensor) -> Tensor:
        most = self.attempts.largest_search
        return torch.where(
            self.incoherent(among), min(most, _INCOHERENT_SEARCH // self.model.unit_width), most
        )

    def left(self, result: Result) -> Tensor:
        return (result.residual_norm / self.attempts.size).nan_to_num(0)

    def is_exact(self, result: Result) -> Tensor:
        return (self.left(result) <= default_tol(result.x.dtype)) & ~is_non_finite(result)

    def columns(self, result: Result) -> Tensor:
        x = result.x.view(len(result.x), self.model.channels, self.model.n)
        return (x[:, 0] if self.model.channels == 1 else x.abs().sum(1)).count_nonzero(1)

    def freedom(self, result: Result) -> Tensor:
        return self.model.channels * (self.m - self.columns(result))

    @functools.cached_property
    def criterion(self) -> Criterion:
        return Criterion.of(
            self.model, self.attempts.problems.y, self.model.units + 1, _MOST_JUDGED
        )

    def score(self, result: Result) -> Tensor:
        """Lower is better, and infinite for a fit that is too wide to judge."""
        return self.criterion.score(self.left(result).square(), self.model.count(result.x))

    def explains_all_but_noise(self, result: Result, among: Tensor, small: Tensor | bool) -> Tensor:
        """Whether more work could not help. Only on incoherent columns does a miss stand out."""
        noise, left = self.attempts.noise, self.left(result)
        freedom = self.freedom(result)
        plausible = among & (((noise < 0) & small) | within_noise(left, noise, freedom))
        if plausible.any():
            plausible &= looks_like_noise(self.attempts.problems, result.x, freedom)
        return self.incoherent(plausible)

    def identified(
        self, result: Result, among: Tensor, knows_k: bool, searched: bool = True
    ) -> Tensor:
        """Whether the fit is exact or within the known noise, and no other as sparse is near it."""
        attempts, exact = self.attempts, self.is_exact(result)
        samples = torch.full_like(result.status, self.model.channels * self.m)
        fits = among & (exact | within_noise(self.left(result), attempts.noise, samples))
        if not fits.any():
            return fits
        x = attempts.significant(result.x)
        level = torch.where(exact, 0, 3 * attempts.noise)
        # One run of a pursuit tries too few supports to be lucky.
        may_be_luck = searched and is_single(x)
        around = surroundings(attempts, x, fits, level, ~exact | (may_be_luck or not knows_k))
        margin = _margin(around.rank, knows_k) if may_be_luck else 1
        margin = torch.where(exact, margin, (around.rank + 1) // 2)
        return fits & around.separated & (around.spare >= margin)


def _margin(rank: Tensor, knows_k: bool) -> Tensor:
    margin = (rank // 2).clamp(1, SPARE_AGAINST_LUCK)
    if knows_k:
        return margin
    return margin.maximum((rank // ROWS_FOR_A_SPARE).clamp_min(2).minimum(rank - 1))


def is_non_finite(result: Result) -> Tensor:
    return result.status == Status.NON_FINITE
