"""The order in which `recover` tries its methods, and how it chooses among their answers."""

import dataclasses
import functools

import torch
from torch import Tensor

from ...operators import Dense
from ..arguments import default_tol
from ..criterion import most_units
from ..result import Result, Status
from ..stages import merged
from .attempts import Attempts
from .evidence import is_incoherent, looks_like_noise, significant, surroundings, within_noise

_EXAMINED = 64  # of many exact fits on an unstructured matrix


class _Judge:
    def __init__(self, attempts: Attempts) -> None:
        self.attempts, self.model = attempts, attempts.problems.model
        self.m = attempts.problems.operator.shape[0]

    @functools.cached_property
    def incoherent(self) -> Tensor:
        return is_incoherent(self.attempts.problems)

    @property
    def largest_search(self) -> Tensor:
        """On many incoherent columns, a search seldom finds what message passing missed."""
        most = self.attempts.largest_search
        return torch.where(self.incoherent, min(most, 32 // self.model.unit_width), most)

    def left(self, result: Result) -> Tensor:
        return (result.residual_norm / self.attempts.size).nan_to_num(0)

    def is_exact(self, result: Result) -> Tensor:
        return (self.left(result) <= default_tol(result.x.dtype)) & ~_spoilt(result)

    def columns(self, result: Result) -> Tensor:
        x = result.x.view(len(result.x), self.model.channels, self.model.n)
        return (x[:, 0] if self.model.channels == 1 else x.abs().sum(1)).count_nonzero(1)

    def explains_all_but_noise(self, result: Result, among: Tensor, small: Tensor | bool) -> Tensor:
        """Whether more work could not help. Only on incoherent columns does a miss stand out."""
        noise, left = self.attempts.noise, self.left(result)
        freedom = self.model.channels * (self.m - self.columns(result))
        plausible = among & (((noise < 0) & small) | within_noise(left, noise, freedom))
        if plausible.any():
            plausible &= self.incoherent
        if plausible.any():
            plausible &= looks_like_noise(self.attempts.problems, result.x, freedom)
        return plausible

    def identified(self, result: Result, among: Tensor, knows_k: bool) -> Tensor:
        """Whether the fit is exact or within the known noise, and no other as sparse is near it."""
        attempts, exact = self.attempts, self.is_exact(result)
        samples = torch.full_like(result.status, self.model.channels * self.m)
        fits = among & (exact | within_noise(self.left(result), attempts.noise, samples))
        if not fits.any():
            return fits
        if len(alike := self._alike(result, fits & exact)) > 2 * _EXAMINED:
            sample = torch.zeros_like(fits).index_fill_(0, alike[:: len(alike) // _EXAMINED], True)
            if self.identified(result, sample, knows_k).sum() == sample.sum():
                rest = fits.index_fill(0, alike, False)
                return self.identified(result, rest, knows_k).index_fill_(0, alike, True)
        x = significant(attempts, result.x)
        level = torch.where(exact, 0, 3 * attempts.noise)
        around = surroundings(attempts, x, fits, level)
        # A search over many supports can meet a loose tolerance by luck if few equations are spare.
        loose = x.dtype.to_real() == torch.float32 and not knows_k
        margin = torch.where(exact, _margin(around.rank) if loose else 1, (around.rank + 1) // 2)
        return fits & around.separated & (around.spare >= margin)

    def _alike(self, result: Result, exact: Tensor) -> Tensor:
        """The exact fits for which a sample can speak, since their matrix shows no structure."""
        operator = self.attempts.problems.operator
        if (
            isinstance(operator, Dense)
            and operator.matrix.ndim == 2
            and exact.sum() > 2 * _EXAMINED
        ):
            is_full = operator.matrix.count_nonzero() > 0.99 * operator.matrix.numel()
            if is_full and self.incoherent.all():
                columns = torch.where(exact, self.columns(result), self.m)
                order = columns.argsort(descending=True)  # so that the sample has the widest
                return order[2 * columns[order] <= self.m]
        return exact[:0]


def _margin(rank: Tensor) -> Tensor:
    return (rank // 10).clamp_min(2).minimum(rank - 1).clamp_min(1)


def _spoilt(result: Result) -> Tensor:
    return result.status == Status.NON_FINITE


def _with_status(result: Result, status: Tensor) -> Result:
    return dataclasses.replace(result, status=torch.where(_spoilt(result), result.status, status))


def with_k(attempts: Attempts) -> Result:
    judge, best = _Judge(attempts), attempts.pursue("hbhtp")
    k = torch.from_numpy(attempts.problems.k).to(best.status.device)

    def settled(result: Result, among: Tensor) -> Tensor:
        """The status of problems that need no more work, and UNCONFIRMED for the others."""
        exact, status = among & judge.is_exact(result), torch.full_like(k, Status.UNCONFIRMED)
        if (plausible := among & ~exact).any():
            # A wrong support leaves more than this, unless its columns could fit anything.
            small = judge.left(result) <= 0.03 * (1 - 2 * judge.columns(result) / judge.m)
            small &= result.status != Status.MAX_ITER
            plausible = judge.explains_all_but_noise(result, plausible, small)
        status.masked_fill_(plausible, Status.FIXED_POINT)
        return status.masked_fill_(
            judge.identified(result, exact | plausible, True), Status.CONVERGED
        )

    def improved(other: Result, among: Tensor) -> Result:
        # Of two exact fits, the sparser is the one that the data could identify.
        both = judge.is_exact(other) & judge.is_exact(best)
        sparser = judge.columns(other) < judge.columns(best)
        better = torch.where(both, sparser, other.residual_norm < best.residual_norm)
        return merged(among & better, other, best, best.iterations + other.iterations)

    def by_messages(among: Tensor) -> Result:
        start = attempts.pass_messages(among)
        end = attempts.pursue("htp", among, start.x)
        return dataclasses.replace(end, iterations=start.iterations + end.iterations)

    status = settled(best, ~_spoilt(best) & (k > 0))
    status.masked_fill_(k == 0, Status.FIXED_POINT).masked_fill_(
        attempts.size == 0, Status.CONVERGED
    )
    for method, affordable in (
        (by_messages, lambda: True),
        (functools.partial(attempts.search, knows_k=True), lambda: k <= judge.largest_search),
        (attempts.match, lambda: attempts.can_match(k)),
    ):
        if not (unsolved := (status == Status.UNCONFIRMED) & ~_spoilt(best)).any():
            return _with_status(best, status)
        attempts.store_small_operator()
        if (among := unsolved & affordable()).any():
            best = improved(method(among), among)
            status = torch.where(among, settled(best, among), status)
    unsolved = (status == Status.UNCONFIRMED) & ~_spoilt(best) & ~judge.is_exact(best)
    return _with_status(
        best, status.masked_fill_(judge.identified(best, unsolved, True), Status.CONVERGED)
    )


def without_k(attempts: Attempts) -> Result:
    attempts.store_small_operator()
    judge, model = _Judge(attempts), attempts.problems.model
    m, limit = judge.m, most_units(judge.m, model)
    most = torch.full_like(attempts.noise, limit, dtype=torch.int64)
    best = attempts.pass_messages(None, most)
    sound = ~_spoilt(best)
    exact = _exact_fit(attempts, judge, best, most, sound & (limit < m))
    confirmed = judge.identified(exact, sound & judge.is_exact(exact), False)
    best = merged(confirmed, exact, best, best.iterations + exact.iterations)

    if (doubtful := sound & ~confirmed).any():
        useless = doubtful & ~((judge.left(best) < 1) & best.support.any(1))
        nothing = Result(torch.zeros_like(best.x), best.iterations, attempts.size, best.status * 0)
        best = merged(useless, nothing, best, best.iterations)
        # Message passing suits wide, incoherent matrices. Elsewhere a search does better.
        suited = judge.incoherent & ~useless & (m < 2 * model.n)
        doubtful &= ~judge.explains_all_but_noise(
            best, doubtful & suited, 2 * judge.columns(best) <= m
        )
        doubtful &= ~suited | (model.count(best.x) <= judge.largest_search)
        if attempts.largest_search and doubtful.any():
            found = attempts.search(doubtful, knows_k=False)
            complete = (found.status != Status.MAX_ITER) | (
                found.residual_norm < best.residual_norm
            )
            better = (~suited & complete) | (found.status == Status.CONVERGED)
            best = merged(doubtful & better, found, best, best.iterations + found.iterations)
        confirmed |= judge.identified(best, sound & ~confirmed, False)
    confirmed |= attempts.size == 0
    return _with_status(
        best, torch.where(confirmed, Status.CONVERGED.value, Status.UNCONFIRMED.value)
    )


def _exact_fit(
    attempts: Attempts, judge: _Judge, estimate: Result, most: Tensor, among: Tensor
) -> Result:
    """HBHTP from the estimate, with a few spare units for entries too small for it to have seen."""
    found = judge.model.count(estimate.x)
    fit = attempts.pursue("hbhtp", among, estimate.x, (found + found // 20 + 2).minimum(most))
    fit = merged(among, fit, estimate, fit.iterations)
    if not (exact := among & judge.is_exact(fit)).any():
        return fit
    needed = significant(attempts, fit.x)
    pruned = attempts.pursue("htp", exact, needed, judge.model.count(needed))
    return merged(exact & judge.is_exact(pruned), pruned, fit, fit.iterations)
