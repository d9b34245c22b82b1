"""The order in which `recover` tries its methods, and how it chooses among their answers.

Every stage runs on the mask of problems that the earlier stages left unsolved.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...core.tensors import is_single, safe_norm
from ..engine.answers import merged, with_trivial_fits_unconfirmed
from ..engine.exactness import residuals, rounding_level
from ..result import Result, Status
from ..settings import default_tol
from ..stepwise.criterion import identifiable_units
from .acceptance import AcceptanceTests, is_non_finite
from .attempts import Attempts
from .balancing import with_balanced_rows

# A wrong support leaves more than this share of y, unless its columns could fit anything.
_WRONG_SUPPORT_RESIDUAL = 0.03
_NEAR_FIT_RESIDUAL = 0.5  # An estimate that leaves more is no start for an exact fit.
_MOSTLY_EXPLAINED_RESIDUAL = 0.3  # Above this, many small misses can pass for noise.
_ENTRIES_PER_MISS = 20  # About one in this many entries is too small for VAMP to see.
# OMP seldom finds more columns than these.
_OMP_COLUMNS_PER_ROW = 1 / 4
_OMP_MAX_COLUMNS = 256
_RISE_ON_PRUNING = 3  # Dropping terms that fit only rounding raises a residual less than this.
_FAR_BETTER = 0.5  # as a ratio of two residuals
_MAX_VAMP_PASSES = 4
_WORTH_ANOTHER_PASS = 0.1  # A pass must cut the range of the data by this factor.
_CLEAR_OF_NOISE = 8  # standard deviations
_FIRST_DOUBLING_SIZE = 8  # A smaller answer is found by pruning one of this size.
_ITERATIONS_PER_SIZE = 12  # Each size starts from the answer of the one before.


def solve(attempts: Attempts, knows_k: bool) -> Result:
    """Solve the problems as they are. Where that is not confirmed, try again with balanced rows."""
    strategy = _solve_with_k if knows_k else _solve_without_k
    problems = attempts.problems
    best = with_trivial_fits_unconfirmed(strategy(attempts), problems)
    unsolved = (best.status != Status.CONVERGED) & ~is_non_finite(best)
    if not unsolved.any() or (balanced := with_balanced_rows(problems)) is None:
        return best
    # Scaling rows changes the noise, so only an exact fit counts.
    again = strategy(Attempts(balanced, attempts.settings, torch.full_like(attempts.noise, -1)))
    again = replace(again, residual_norm=safe_norm(residuals(problems, again.x)))
    solved = unsolved & (again.status == Status.CONVERGED)
    solved &= AcceptanceTests(attempts).is_exact(again)
    return merged(solved, again, best, best.iterations + unsolved * again.iterations)


def _solve_with_k(attempts: Attempts) -> Result:
    """Try HBHTP, VAMP, a stepwise search and OMP in turn, and keep the least residual."""
    checks = AcceptanceTests(attempts)
    best = attempts.run_pursuit("hbhtp")
    k = torch.from_numpy(attempts.problems.k).to(best.status.device)
    status = _status_with_k(checks, best, ~is_non_finite(best) & (k > 0), searched=False)
    status.masked_fill_(k == 0, Status.FIXED_POINT)
    status.masked_fill_(attempts.y_norm == 0, Status.CONVERGED)

    run_stepwise = partial(attempts.run_stepwise, knows_k=True)
    for run_method, is_affordable in (
        (partial(_run_vamp_then_htp, attempts), lambda unsolved: True),
        (run_stepwise, lambda unsolved: k <= checks.search_limit(unsolved)),
        (attempts.run_omp, lambda unsolved: attempts.can_afford_omp(k)),
    ):
        unsolved = (status == Status.UNCONFIRMED) & ~is_non_finite(best)
        if not unsolved.any():
            return _with_status(best, status)
        attempts.store_small_operator()
        among = unsolved & is_affordable(unsolved)
        if among.any():
            best = _keep_better_fit(checks, best, run_method(among), among)
            status = torch.where(among, _status_with_k(checks, best, among), status)

    # A noisy fit on coherent columns never ends the loop, but the data may still identify it.
    noisy = (status == Status.UNCONFIRMED) & ~is_non_finite(best) & ~checks.is_exact(best)
    status.masked_fill_(checks.identified(best, noisy, knows_k=True), Status.CONVERGED)
    return _with_status(best, status)


def _status_with_k(
    checks: AcceptanceTests, result: Result, among: Tensor, searched: bool = True
) -> Tensor:
    """Return CONVERGED or FIXED_POINT where no more work is needed, and UNCONFIRMED elsewhere."""
    status = torch.full_like(result.status, Status.UNCONFIRMED)
    exact = among & checks.is_exact(result)
    only_noise_left = among & ~exact
    if only_noise_left.any():
        bound = _WRONG_SUPPORT_RESIDUAL * (1 - 2 * checks.column_count(result) / checks.m)
        could_be_noise = checks.relative_residual(result) <= bound
        could_be_noise &= result.status != Status.MAX_ITER
        only_noise_left = checks.leaves_only_noise(result, only_noise_left, could_be_noise)
    status.masked_fill_(only_noise_left, Status.FIXED_POINT)
    identified = checks.identified(result, exact | only_noise_left, knows_k=True, searched=searched)
    return status.masked_fill_(identified, Status.CONVERGED)


def _run_vamp_then_htp(attempts: Attempts, among: Tensor) -> Result:
    estimate = attempts.run_vamp(among)
    fit = attempts.run_pursuit("htp", among, estimate.x)
    return replace(fit, iterations=estimate.iterations + fit.iterations)


def _keep_better_fit(checks: AcceptanceTests, old: Result, new: Result, among: Tensor) -> Result:
    # Of two exact fits, the sparser is the one that the data could identify.
    both_exact = checks.is_exact(new) & checks.is_exact(old)
    is_sparser = checks.column_count(new) < checks.column_count(old)
    is_better = torch.where(both_exact, is_sparser, new.residual_norm < old.residual_norm)
    # A fit on m columns has a residual as small as that of an exact one, but proves nothing.
    is_better |= checks.is_exact(new) & (old.status == Status.UNCONFIRMED)
    is_better &= ~(checks.is_exact(old) & (new.status == Status.UNCONFIRMED))
    return merged(among & is_better, new, old, old.iterations + new.iterations)


def _with_status(result: Result, status: Tensor) -> Result:
    return replace(result, status=torch.where(is_non_finite(result), result.status, status))


def _solve_without_k(attempts: Attempts) -> Result:
    """Try a short OMP, then VAMP and an exact fit from its estimate, then the slower methods."""
    attempts.store_small_operator()
    checks = AcceptanceTests(attempts)
    max_units = identifiable_units(checks.m, checks.model, is_single(attempts.y_norm))
    max_k = torch.full_like(attempts.noise, max_units, dtype=torch.int64)

    best, confirmed = _try_short_omp(attempts, checks, max_units)
    unsolved = ~confirmed
    if unsolved.any():
        found, solved = _try_vamp(attempts, checks, max_k, unsolved)
        best = merged(confirmed, best, found, best.iterations + found.iterations)
        confirmed |= solved
        unsolved = unsolved & ~solved & ~is_non_finite(found)
        if unsolved.any():
            best = _improve_estimate(attempts, checks, best, unsolved)
            confirmed |= checks.identified(best, unsolved, knows_k=False)
    confirmed |= attempts.y_norm == 0
    status = torch.where(confirmed, Status.CONVERGED.value, Status.UNCONFIRMED.value)
    return _with_status(best, status)


def _try_short_omp(
    attempts: Attempts, checks: AcceptanceTests, max_units: int
) -> tuple[Result, Tensor]:
    """Return OMP's fit of the problems with no known noise, and where the data identify it."""
    model, y = checks.model, attempts.problems.y
    max_columns = int(min(_OMP_COLUMNS_PER_ROW * checks.m, _OMP_MAX_COLUMNS))
    size = min(max_units, max_columns * model.units // model.n)
    may_be_exact = attempts.noise * y.shape[1] ** 0.5 <= default_tol(y.dtype)
    among = may_be_exact & (size > 0 and attempts.problems.is_stored)
    fit = attempts.run_omp(among, size * among)
    fit = _prune_close_fits(attempts, checks, fit, among)
    return fit, checks.identified(fit, among & checks.is_exact(fit), knows_k=False)


def _try_vamp(
    attempts: Attempts, checks: AcceptanceTests, max_k: Tensor, among: Tensor
) -> tuple[Result, Tensor]:
    """Return VAMP's estimate or an exact fit from it, and where the data identify such a fit."""
    best = attempts.run_vamp(among, max_k)
    among = among & ~is_non_finite(best)
    solved = torch.zeros_like(among)
    y_norm = attempts.y_norm
    for _ in range(_MAX_VAMP_PASSES):
        is_near = checks.relative_residual(best) < _NEAR_FIT_RESIDUAL
        fit = _fit_from_estimate(
            attempts, checks, best, max_k, among & is_near & (max_k < checks.m)
        )
        is_solved = checks.identified(fit, among & checks.is_exact(fit), knows_k=False)
        best = merged(is_solved, fit, best, best.iterations + fit.iterations)
        solved |= is_solved
        among = among & ~is_solved
        if not among.any():
            break

        # VAMP's prior, noise and tolerance all follow the strongest terms, so it takes weak ones
        # for noise. Subtracting the excess of the strong terms leaves a problem with a small range.
        excess = _excess_of_strong_terms(attempts, checks, best)
        rest = residuals(attempts.problems, excess)
        among &= safe_norm(rest) < _WORTH_ANOTHER_PASS * y_norm
        if not among.any():
            break
        y_norm = safe_norm(rest)
        again = attempts.with_measurements(rest).run_vamp(among, max_k)
        again = replace(
            again, x=again.x + excess, status=torch.full_like(again.status, Status.UNCONFIRMED)
        )
        among &= checks.bic(again) < checks.bic(best)
        best = merged(among, again, best, best.iterations + again.iterations)
    return best, solved


def _excess_of_strong_terms(attempts: Attempts, checks: AcceptanceTests, result: Result) -> Tensor:
    """Soft-threshold x, so that the rest of each strong term still stands clear of the noise."""
    deviation = checks.relative_residual(result) / checks.residual_dof(result).clamp_min(1).sqrt()
    left = _CLEAR_OF_NOISE * deviation[:, None] / attempts.contributions(result.x)
    return result.x * (1 - left).nan_to_num(0).clamp_min(0)


def _fit_from_estimate(
    attempts: Attempts, checks: AcceptanceTests, estimate: Result, max_k: Tensor, among: Tensor
) -> Result:
    """Run HBHTP from VAMP's estimate, with a few extra units for the entries that it missed."""
    size = checks.model.count(estimate.x)
    k = (size + size // _ENTRIES_PER_MISS + 2).minimum(max_k)
    fit = attempts.run_pursuit("hbhtp", among, estimate.x, k)
    fit = merged(among, fit, estimate, fit.iterations)
    return _prune_close_fits(attempts, checks, fit, among)


def _prune_close_fits(
    attempts: Attempts, checks: AcceptanceTests, fit: Result, among: Tensor
) -> Result:
    """Drop the tiny units of fits that meet the tolerance, if a refit without them is as good."""
    is_close = among & checks.meets_tol(fit)
    if not is_close.any():
        return fit
    x = attempts.drop_negligible(fit.x)
    changed = is_close & (x != fit.x).any(1)
    if not changed.any():
        return fit
    refit = attempts.run_pursuit("htp", changed, x, checks.model.count(x))
    allowed = (_RISE_ON_PRUNING * checks.relative_residual(fit)).clamp_min(rounding_level(x.dtype))
    is_as_good = checks.is_exact(refit) & (checks.relative_residual(refit) <= allowed)
    return merged(changed & is_as_good, refit, fit, fit.iterations)


def _improve_estimate(
    attempts: Attempts, checks: AcceptanceTests, best: Result, among: Tensor
) -> Result:
    """Keep VAMP's estimate where it leaves only noise, and try the slower methods elsewhere."""
    beats_zero = (checks.relative_residual(best) < 1) & best.support.any(1)
    useless = among & ~beats_zero
    zero = Result(torch.zeros_like(best.x), best.iterations, attempts.y_norm, best.status * 0)
    best = merged(useless, zero, best, best.iterations)

    # VAMP suits wide, incoherent matrices. Elsewhere a search does better.
    suits_vamp = checks.is_incoherent(among & ~useless & (checks.m < 2 * checks.model.n))
    is_sparse = 2 * checks.column_count(best) <= checks.m
    among = among & ~checks.leaves_only_noise(best, suits_vamp, could_be_noise=is_sparse)
    best, among = _try_stepwise(attempts, checks, best, among, suits_vamp)

    # VAMP can break down, and a search may be too short to take its place.
    is_noise = checks.looks_like_noise(best.x, checks.residual_dof(best))
    unexplained = ~(is_noise & (checks.relative_residual(best) < 1)) & ~checks.is_exact(best)
    return _try_doubling_k(attempts, checks, best, among & unexplained)


def _try_stepwise(
    attempts: Attempts, checks: AcceptanceTests, best: Result, among: Tensor, suits_vamp: Tensor
) -> tuple[Result, Tensor]:
    """Return the best answers after a stepwise search, and the mask of those still unsolved."""
    beyond_search = checks.model.count(best.x) > checks.search_limit(suits_vamp)
    if attempts.largest_search == 0:
        return best, among
    searched = among & ~(suits_vamp & beyond_search)
    if not searched.any():
        return best, among
    found = attempts.run_stepwise(searched, knows_k=False)
    is_complete = found.status != Status.MAX_ITER
    # A search is no evidence against an answer of a size that it never reached.
    loses_on_bic = beyond_search & (checks.bic(best) < checks.bic(found))
    has_less_residual = found.residual_norm < best.residual_norm
    is_preferred = ~suits_vamp & ~loses_on_bic & (is_complete | has_less_residual)
    # Where VAMP has broken down, a search is far better by both measures.
    is_far_better = found.residual_norm < _FAR_BETTER * best.residual_norm
    is_preferred |= is_far_better & (checks.bic(found) < checks.bic(best))
    accepted = searched & (is_preferred | (found.status == Status.CONVERGED))
    best = merged(accepted, found, best, best.iterations + found.iterations)
    return best, among & ~(accepted & is_complete)


def _try_doubling_k(
    attempts: Attempts, checks: AcceptanceTests, best: Result, among: Tensor
) -> Result:
    """Run HBHTP with k = 8, 16, 32, ... up to m / 2 columns, and keep the best BIC.

    This is slow, but it assumes nothing about the matrix or the signal.
    """
    model = checks.model
    max_size = min(model.units, max(1, checks.m * model.units // (2 * model.n)))
    size = min(_FIRST_DOUBLING_SIZE, max_size)
    start = None
    while among.any():
        k = torch.full_like(best.status, size)
        fit = attempts.run_pursuit("hbhtp", among, start, k, _ITERATIONS_PER_SIZE)
        x = _prune_by_bic(attempts, checks, fit)
        kept_units = model.count(x)
        refit = attempts.run_pursuit("htp", among, x, kept_units, _ITERATIONS_PER_SIZE)
        iterations = best.iterations + fit.iterations + refit.iterations
        best = merged(among & _has_better_bic(checks, refit, best), refit, best, iterations)

        # If some units were pruned and only noise is left, a larger k would find nothing more.
        done = (kept_units < size) & (checks.relative_residual(best) < _MOSTLY_EXPLAINED_RESIDUAL)
        done &= checks.looks_like_noise(best.x, checks.residual_dof(best))
        among = among & ~done & ~checks.is_exact(best) & (size < max_size)
        size = min(2 * size, max_size)
        start = fit.x
    return best


def _has_better_bic(checks: AcceptanceTests, new: Result, old: Result) -> Tensor:
    """Only an exact fit beats an answer too wide to have a BIC, and nothing beats an exact fit."""
    old_bic = checks.bic(old)
    is_better = torch.where(old_bic < torch.inf, checks.bic(new) < old_bic, checks.is_exact(new))
    return is_better & ~checks.is_exact(old)


def _prune_by_bic(attempts: Attempts, checks: AcceptanceTests, fit: Result) -> Tensor:
    """Return the fit's x without the units that explain too little of y for their BIC penalty."""
    model, criterion = checks.model, checks.criterion
    x = attempts.drop_negligible(fit.x)
    size = model.count(x).clamp_min(1)
    unit_penalty = (criterion.penalty[size] - criterion.penalty[size - 1]) / criterion.samples[size]
    energy = model.pooled(attempts.contributions(x).square())
    min_energy = unit_penalty * checks.relative_residual(fit).square()
    return x.masked_fill(model.spread(energy < min_energy[:, None]), 0)
