"""Tests whether an answer is exact, leaves only noise, or is the only one that fits the data."""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import is_single, norm, power_of_two_scale
from ...linalg.adjusted import column_weights
from ...linalg.matrices import normalizing_weights
from ...linalg.system import System
from ..algorithm import Chunk, Start
from ..algorithms.heavy_ball import HBHTP
from ..backends.tensor import visit_chunks
from ..engine.exactness import fits_most_rows, residuals, rounding_level
from ..result import Result, Status
from ..settings import default_tol
from ..stepwise.criterion import ROWS_PER_SPARE_ROW, SPARE_ROWS_IN_SINGLE, Criterion
from ..stepwise.exact_fits import LEAST_REAL_TERM
from .attempts import Attempts
from .coherence import Coherence
from .separation import PROBES, is_separated
from .whitening import ranks

_MAX_INCOHERENT_SEARCH = 32  # Past this many columns, a search seldom finds what VAMP missed.
_MAX_COLUMNS_PER_ROW = 0.7  # A wider fit comes too close to any y for its BIC to mean much.
_PEAK_MARGIN = 1.5  # Noise may peak this many deviations above its expected maximum.
# Moving this share of a coefficient to another column must show in the residual.
_DETECTABLE_SHARE = 0.25
_DETECTABLE_SHARE_IF_EXACT = 0.01
_FAR = 0.5  # A column this far from a span can stand in for none of its columns.


class AcceptanceTests:
    """The acceptance tests of `recover`. Each gives one value for each of the N problems.

    A test that takes the mask `among` examines only those problems, and is False for the others.
    """

    def __init__(self, attempts: Attempts) -> None:
        self.attempts = attempts
        self.model = attempts.problems.model
        self.m = attempts.problems.operator.shape[0]

    @functools.cached_property
    def _coherence(self) -> Coherence:
        return Coherence(self.attempts.problems, self.attempts.settings.host_budget)

    def is_incoherent(self, among: Tensor) -> Tensor:
        return self._coherence.is_low(among) if among.any() else among

    def search_limit(self, among: Tensor) -> Tensor:
        """Return the most units worth a stepwise search, which is fewer on incoherent columns."""
        limit = self.attempts.largest_search
        if_incoherent = min(limit, _MAX_INCOHERENT_SEARCH // self.model.unit_width)
        return torch.where(self.is_incoherent(among), if_incoherent, limit)

    def relative_residual(self, result: Result) -> Tensor:
        return (result.residual_norm / self.attempts.y_norm).nan_to_num(0)

    def meets_tol(self, result: Result) -> Tensor:
        is_small = self.relative_residual(result) <= default_tol(result.x.dtype)
        return is_small & ~is_non_finite(result)

    def is_exact(self, result: Result) -> Tensor:
        """Test that its solver found the fit exact, and that it is within any known noise."""
        noise, residual = self.attempts.noise, self.relative_residual(result)
        is_explained = (noise < 0) | (residual <= rounding_level(result.x.dtype))
        is_explained |= self._is_within_known_noise(result)
        return self.meets_tol(result) & (result.status == Status.CONVERGED) & is_explained

    def _is_within_known_noise(self, result: Result) -> Tensor:
        samples = torch.full_like(result.status, self.model.channels * self.m)
        return _is_within_noise(self.relative_residual(result), self.attempts.noise, samples)

    def column_count(self, result: Result) -> Tensor:
        x = result.x.view(len(result.x), self.model.channels, self.model.n)
        by_column = x[:, 0] if self.model.channels == 1 else x.abs().sum(1)
        return by_column.count_nonzero(1)

    def residual_dof(self, result: Result) -> Tensor:
        """Return the degrees of freedom of the residual."""
        return self.model.channels * (self.m - self.column_count(result))

    @functools.cached_property
    def criterion(self) -> Criterion:
        y = self.attempts.problems.y
        return Criterion.of(self.model, y, self.model.units + 1, _MAX_COLUMNS_PER_ROW)

    def bic(self, result: Result) -> Tensor:
        """Return the extended BIC. Lower is better, and a fit that is too wide gets infinity."""
        squared_residual = self.relative_residual(result).square()
        return self.criterion.score(squared_residual, self.model.count(result.x))

    def looks_like_noise(self, x: Tensor, dof: Tensor) -> Tensor:
        """Test that no column correlates with the residual of `x` as a missed column would."""
        problems = self.attempts.problems
        operator = problems.operator
        residual = residuals(problems, x)
        residual = residual / power_of_two_scale(residual)
        correlation = operator._adjoint(problems.with_channels_first(residual))
        correlation = problems.flattened(
            correlation * normalizing_weights(operator._norms(problems.y))
        )
        peak = self.model.allowed(correlation).abs().amax(1) / norm(residual)
        # The largest of n standard normal numbers is about sqrt(2 log n).
        noise_peak = math.sqrt(2 * math.log(x.shape[1]))
        return peak * dof.clamp_min(1).sqrt() <= noise_peak + _PEAK_MARGIN

    def leaves_only_noise(self, result: Result, among: Tensor, could_be_noise: Tensor) -> Tensor:
        """Test that the residual has the size and the look of noise, so more work cannot help.

        Where the noise level is unknown, `could_be_noise` replaces the test of size. The columns
        must be incoherent, since only then does a missed one stand out.
        """
        noise = self.attempts.noise
        residual = self.relative_residual(result)
        dof = self.residual_dof(result)
        passes = among & (((noise < 0) & could_be_noise) | _is_within_noise(residual, noise, dof))
        if passes.any():
            passes &= self.looks_like_noise(result.x, dof)
        return self.is_incoherent(passes)

    def identified(
        self, result: Result, among: Tensor, knows_k: bool, searched: bool = True
    ) -> Tensor:
        """Test that the data single out the answer.

        It must fit exactly or within the known noise, no other unit may be able to replace one of
        its own, and it must leave enough equations spare. `searched` is False for an answer from
        one run of a pursuit, which tries too few supports to fit by luck.
        """
        attempts = self.attempts
        exact = self.is_exact(result)
        within_noise = self._is_within_known_noise(result)
        fits = among & (exact | within_noise)
        if not fits.any():
            return fits

        x = self._without_spare_terms(result)
        residual_over_weakest = self._residual_over_weakest_term(result, x)
        if not knows_k:
            # Enough terms can fit faint noise down to rounding, but the last are then as faint.
            exact = exact & (residual_over_weakest <= 1 / LEAST_REAL_TERM)
            fits &= exact | within_noise
        uncertainty = torch.where(exact, 0, 3 * attempts.noise)
        # In an exact fit, even part of the weakest term must not be able to move unnoticed.
        for_weakest = residual_over_weakest / _DETECTABLE_SHARE
        least_distance = torch.where(exact, for_weakest.clamp_max(_FAR), 0)
        may_be_luck = searched and is_single(x)
        needs_rank = ~exact | (may_be_luck or not knows_k)
        support = _examine_supports(attempts, x, fits, uncertainty, least_distance, needs_rank)
        spare_if_exact = _spare_against_luck(support.rank, knows_k) if may_be_luck else 1
        spare_needed = torch.where(exact, spare_if_exact, (support.rank + 1) // 2)
        return fits & support.separated & (support.spare >= spare_needed)

    def _without_spare_terms(self, result: Result) -> Tensor:
        """Drop the terms that are tiny beside y, unless most measurements need them."""
        x = self.attempts.drop_negligible(result.x)
        has_changed = (x != result.x).any(1)
        if not has_changed.any():
            return x
        fits = fits_most_rows(self.attempts.problems, x, x.dtype)
        return torch.where((fits | ~self.meets_tol(result))[:, None], x, result.x)

    def _residual_over_weakest_term(self, result: Result, x: Tensor) -> Tensor:
        terms = self.model.pooled(self.attempts.contributions(x))
        return self.relative_residual(result) / terms.masked_fill(terms == 0, torch.inf).amin(1)


def is_non_finite(result: Result) -> Tensor:
    return result.status == Status.NON_FINITE


def _is_within_noise(relative_residual: Tensor, noise: Tensor, dof: Tensor) -> Tensor:
    """Allow three deviations above the mean norm of noise with `dof` degrees of freedom."""
    return relative_residual <= noise * (dof.clamp_min(0).sqrt() + 3 / math.sqrt(2))


def _spare_against_luck(rank: Tensor, knows_k: bool) -> Tensor:
    """Return the spare equations that show an exact fit in single precision to be no accident."""
    spare = (rank // 2).clamp(1, SPARE_ROWS_IN_SINGLE)
    if knows_k:
        return spare
    spare_for_any_size = (rank // ROWS_PER_SPARE_ROW).clamp_min(2).minimum(rank - 1)
    return spare.maximum(spare_for_any_size)


class _SupportReport(NamedTuple):
    separated: Tensor  # whether it is independent, and all other units are far from its span
    rank: Tensor  # of A where that was needed and A is stored, and otherwise m
    spare: Tensor  # the rank, or m if A has no null space, minus the support's columns


def _examine_supports(
    attempts: Attempts,
    x: Tensor,
    only: Tensor,
    uncertainty: Tensor,
    least_distance: Tensor,
    needs_rank: Tensor,
) -> _SupportReport:
    """Examine the problems in `only`. Noise along one direction is below `uncertainty` ||y||."""
    any_needs_rank = bool((needs_rank & only).any())
    if any_needs_rank:
        attempts.store_small_operator()
    problems = attempts.problems
    m = problems.operator.shape[0]
    row_counts = torch.full_like(only, m, dtype=torch.int64)
    report = _SupportReport(torch.zeros_like(only), rank=row_counts, spare=row_counts.clone())

    def examine(system: System, chunk: Chunk, start: Start) -> None:
        system.workspace.deferring = False
        rows = chunk.problems
        columns = problems.model.in_one_channel(start.current.x.support)
        size = columns.mask().sum(1)
        # A coefficient is about ||y|| / sqrt(size). Moving part of it to a column at distance d
        # from the span changes the residual by d times that part, which must pass the uncertainty.
        min_distance = uncertainty[rows] * size.sqrt() / _DETECTABLE_SHARE
        min_distance = min_distance.clamp_min(default_tol(x.dtype) / _DETECTABLE_SHARE_IF_EXACT)
        min_distance = min_distance.maximum(least_distance[rows])
        report.separated[rows] = is_separated(system, columns, min_distance)
        report.spare[rows] = m - size
        if any_needs_rank and system.operator.is_stored:
            rank = torch.where(needs_rank[rows], ranks(system), m)
            report.rank[rows] = rank
            has_full_column_rank = rank >= (column_weights(system.operator) > 0).sum(1)
            report.spare[rows] = torch.where(has_full_column_rank, m, rank) - size

    sizes = problems.model.count(x).cpu().numpy()
    at_x = dataclasses.replace(problems, k=sizes, parameters=(), starts=(x,))
    visit_chunks(examine, _Probing(), at_x, attempts.settings, only)
    return report


class _Probing(HBHTP):
    """This algorithm never runs. Its attributes size the chunks of `_examine_supports`."""

    typical_iterations = 1
    dense_vectors = 12 * PROBES
    efficient_batch = 512
