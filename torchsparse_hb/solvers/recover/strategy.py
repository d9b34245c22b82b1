"""The order in which `recover` tries its methods, and how it chooses among their answers."""

import dataclasses
import functools

import torch
from torch import Tensor

from ...core.tensors import is_single
from ..engine.answers import merged
from ..result import Result, Status
from ..settings import default_tol
from ..stepwise.criterion import most_units
from .attempts import Attempts
from .evidence import looks_like_noise
from .growth import grown
from .judge import Judge, is_non_finite

# A wrong support leaves more than this share of y, unless its columns could fit anything.
_WRONG_SUPPORT = 0.03
_FOUND_FOR_A_SPARE = 20  # about one in so many entries is too small for an estimate to have seen
_EASY_SHARE, _MOST_IF_EASY = 1 / 4, 256  # columns for each row, and in all: OMP seldom finds more
_NEAR_A_FIT = 0.5  # a relative residual above which an estimate is no start for an exact fit


def _with_status(result: Result, status: Tensor) -> Result:
    return dataclasses.replace(
        result, status=torch.where(is_non_finite(result), result.status, status)
    )


def with_k(attempts: Attempts) -> Result:
    judge, best = Judge(attempts), attempts.pursue("hbhtp")
    k = torch.from_numpy(attempts.problems.k).to(best.status.device)

    def settled(result: Result, among: Tensor, searched: bool = True) -> Tensor:
        """The status of problems that need no more work, and UNCONFIRMED for the others."""
        exact, status = among & judge.is_exact(result), torch.full_like(k, Status.UNCONFIRMED)
        if (plausible := among & ~exact).any():
            small = judge.left(result) <= _WRONG_SUPPORT * (1 - 2 * judge.columns(result) / judge.m)
            small &= result.status != Status.MAX_ITER
            plausible = judge.explains_all_but_noise(result, plausible, small)
        status.masked_fill_(plausible, Status.FIXED_POINT)
        return status.masked_fill_(
            judge.identified(result, exact | plausible, True, searched), Status.CONVERGED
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

    status = settled(best, ~is_non_finite(best) & (k > 0), searched=False)
    status.masked_fill_(k == 0, Status.FIXED_POINT)
    status.masked_fill_(attempts.size == 0, Status.CONVERGED)
    by_search = functools.partial(attempts.search, knows_k=True)
    for method, affordable in (
        (by_messages, lambda _: True),
        (by_search, lambda among: k <= judge.largest_search(among)),
        (attempts.match, lambda _: attempts.can_match(k)),
    ):
        if not (unsolved := (status == Status.UNCONFIRMED) & ~is_non_finite(best)).any():
            return _with_status(best, status)
        attempts.store_small_operator()
        if (among := unsolved & affordable(unsolved)).any():
            best = improved(method(among), among)
            status = torch.where(among, settled(best, among), status)
    unsolved = (status == Status.UNCONFIRMED) & ~is_non_finite(best) & ~judge.is_exact(best)
    return _with_status(
        best, status.masked_fill_(judge.identified(best, unsolved, True), Status.CONVERGED)
    )


def without_k(attempts: Attempts) -> Result:
    attempts.store_small_operator()
    judge, model = Judge(attempts), attempts.problems.model
    m, limit = judge.m, most_units(judge.m, model, is_single(attempts.size))
    most = torch.full_like(attempts.noise, limit, dtype=torch.int64)
    best, confirmed = _easy_fit(attempts, judge, limit)
    if (hard := ~confirmed).any():
        estimate = attempts.pass_messages(hard, most)
        sound = hard & ~is_non_finite(estimate)
        is_near = sound & (limit < m) & (judge.left(estimate) < _NEAR_A_FIT)
        exact = _exact_fit(attempts, judge, estimate, most, is_near)
        found = judge.identified(exact, sound & judge.is_exact(exact), False)
        iterations = best.iterations + estimate.iterations + exact.iterations
        best = merged(confirmed, best, merged(found, exact, estimate, iterations), iterations)
        confirmed |= found
        if (doubtful := sound & ~found).any():
            best = _with_other_methods(attempts, judge, best, doubtful)
            confirmed |= judge.identified(best, doubtful, False)
    confirmed |= attempts.size == 0
    return _with_status(
        best, torch.where(confirmed, Status.CONVERGED.value, Status.UNCONFIRMED.value)
    )


def _easy_fit(attempts: Attempts, judge: Judge, limit: int) -> tuple[Result, Tensor]:
    """A short run of OMP, which stops at an exact fit, and the problems that it has settled."""
    model, y = judge.model, attempts.problems.y
    size = min(limit, int(min(_EASY_SHARE * judge.m, _MOST_IF_EASY)) * model.units // model.n)
    is_worth_it = size > 0 and attempts.problems.is_stored
    among = is_worth_it & (attempts.noise * y.shape[1] ** 0.5 <= default_tol(y.dtype))
    fit = attempts.match(among, size * among)
    fit = _pruned(attempts, judge, fit, among & judge.is_exact(fit))
    return fit, judge.identified(fit, among & judge.is_exact(fit), False)


def _with_other_methods(attempts: Attempts, judge: Judge, best: Result, among: Tensor) -> Result:
    """Message passing suits wide, incoherent matrices. Elsewhere a search does better."""
    model, m = judge.model, judge.m
    useless = among & ~((judge.left(best) < 1) & best.support.any(1))
    nothing = Result(torch.zeros_like(best.x), best.iterations, attempts.size, best.status * 0)
    best = merged(useless, nothing, best, best.iterations)
    suited = judge.incoherent(among & ~useless & (m < 2 * model.n))
    among = among & ~judge.explains_all_but_noise(best, suited, 2 * judge.columns(best) <= m)

    beyond_search = model.count(best.x) > judge.largest_search(suited)
    if attempts.largest_search and (searched := among & ~(suited & beyond_search)).any():
        found = attempts.search(searched, knows_k=False)
        complete = found.status != Status.MAX_ITER
        # A search cannot speak against an answer of a size that it never reached.
        outdone = beyond_search & (judge.score(best) < judge.score(found))
        better = ~suited & ~outdone & (complete | (found.residual_norm < best.residual_norm))
        better = searched & (better | (found.status == Status.CONVERGED))
        best = merged(better, found, best, best.iterations + found.iterations)
        among = among & ~(better & complete)

    # Message passing can break down, and a search may be too short to take its place.
    is_noise = looks_like_noise(attempts.problems, best.x, judge.freedom(best))
    unexplained = ~(is_noise & (judge.left(best) < 1)) & ~judge.is_exact(best)
    return grown(attempts, judge, best, among & unexplained)


def _exact_fit(
    attempts: Attempts, judge: Judge, estimate: Result, most: Tensor, among: Tensor
) -> Result:
    """HBHTP from the estimate, with a few spare units for entries too small for it to have seen."""
    found = judge.model.count(estimate.x)
    fit = attempts.pursue(
        "hbhtp", among, estimate.x, (found + found // _FOUND_FOR_A_SPARE + 2).minimum(most)
    )
    fit = merged(among, fit, estimate, fit.iterations)
    return _pruned(attempts, judge, fit, among & judge.is_exact(fit))


def _pruned(attempts: Attempts, judge: Judge, fit: Result, exact: Tensor) -> Result:
    """Those that are `exact` lose the units that they are exact without."""
    if not exact.any():
        return fit
    needed = attempts.significant(fit.x)
    if not (has_spares := exact & (needed != fit.x).any(1)).any():
        return fit
    pruned = attempts.pursue("htp", has_spares, needed, judge.model.count(needed))
    return merged(has_spares & judge.is_exact(pruned), pruned, fit, fit.iterations)
