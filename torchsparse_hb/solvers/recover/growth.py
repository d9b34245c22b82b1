"""A pursuit that doubles its size until the data support no more: slow, but it assumes nothing."""

import torch
from torch import Tensor

from ..engine.answers import merged
from ..result import Result
from .attempts import Attempts
from .evidence import looks_like_noise
from .judge import Judge

_FIRST_SIZE = 8  # a smaller answer is found by pruning this one
_ITERATIONS = 12  # for each size, which starts from the last one's answer
_MOSTLY_EXPLAINED = 0.3  # above this relative residual, many small misses can pass for noise


def grown(attempts: Attempts, judge: Judge, best: Result, among: Tensor) -> Result:
    """`best`, but for those of `among` for which the pursuit's answer has the better criterion."""
    model, m = judge.model, judge.m
    limit = min(model.units, max(1, m * model.units // (2 * model.n)))

    def is_better(new: Result, old: Result) -> Tensor:
        old_score = judge.score(old)
        better = torch.where(
            old_score < torch.inf, judge.score(new) < old_score, judge.is_exact(new)
        )
        return better & ~judge.is_exact(old)

    size, fit = min(_FIRST_SIZE, limit), None
    while among.any():
        k = torch.full_like(best.status, size)
        fit = attempts.pursue("hbhtp", among, None if fit is None else fit.x, k, _ITERATIONS)
        needed = _worth_their_penalty(attempts, judge, fit)
        count = model.count(needed)
        pruned = attempts.pursue("htp", among, needed, count, _ITERATIONS)
        iterations = best.iterations + fit.iterations + pruned.iterations
        best = merged(among & is_better(pruned, best), pruned, best, iterations)

        ends = (count < size) & (judge.left(best) < _MOSTLY_EXPLAINED)
        ends &= looks_like_noise(attempts.problems, best.x, judge.freedom(best))
        among = among & ~ends & ~judge.is_exact(best) & (size < limit)
        size = min(2 * size, limit)
    return best


def _worth_their_penalty(attempts: Attempts, judge: Judge, fit: Result) -> Tensor:
    """The fit's x without the units that explain less of y than the criterion charges for them."""
    model, criterion, x = judge.model, judge.criterion, attempts.significant(fit.x)
    count = model.count(x).clamp_min(1)
    charge = (criterion.penalty[count] - criterion.penalty[count - 1]) / criterion.samples[count]
    energy = model.pooled(attempts.shares(x).square())
    return x.masked_fill(model.spread(energy < (charge * judge.left(fit).square())[:, None]), 0)
