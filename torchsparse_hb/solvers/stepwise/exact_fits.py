"""Checking the fits that meet the default tolerance, and searching on from the doubtful ones.

The search itself stops on ||y - A x|| alone. The further conditions of `engine.exactness` are
applied here afterwards, and a problem that fails them is searched again with a lower tolerance.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...core.tensors import safe_norm
from ..engine.answers import merged
from ..engine.exactness import TERM_MARGIN, fits_most_rows, lower_quartile, rounding_level
from ..problems import Problems
from ..result import Result, Status

MIN_TOL = 1e-14  # Double precision can reach no less.
# Enough terms can fit faint noise to within any tolerance. The last of them are then not even this
# many times the residual.
LEAST_REAL_TERM = 10
_GAIN_FROM_NOISE = (
    0.8  # The few terms that noise can earn leave more than this share of a residual.
)

Search = Callable[[Tensor, Tensor], Result]  # It takes the tolerances and a mask of the problems.


def search_on_if_inexact(
    result: Result,
    search: Search,
    tols: Tensor,
    problems: Problems,
    given_dtype: torch.dtype,
    knows_k: bool,
) -> Result:
    """Lower a doubtful problem's tolerance to the rounding level, and if need be to `MIN_TOL`."""
    y = problems.y.detach()
    y_norm = safe_norm(y)
    among = result.iterations > 0
    first, first_may_stand = result, torch.zeros_like(among)
    for is_last in (False, True):
        x, residual_norm = result.x.detach(), result.residual_norm
        has_ended = result.converged | (result.status == Status.UNCONFIRMED)
        among = among & has_ended & (residual_norm <= tols * y_norm)
        if not among.any():
            break

        fits_rows = fits_most_rows(problems, x, given_dtype)
        with torch.no_grad():
            norms = problems.operator._norms(y)
        terms = problems.flattened(problems.with_channels_first(x).abs() * norms)
        by_unit = problems.model.pooled(terms)
        least = by_unit.masked_fill(by_unit == 0, torch.inf).amin(1)
        # Terms that cancel leave more rounding in y than its own size suggests.
        level = rounding_level(given_dtype) * (safe_norm(terms) / y_norm).clamp_min(1)
        is_complete = residual_norm <= level * y_norm
        if knows_k:
            has_k_terms = problems.model.count(x) >= torch.from_numpy(problems.k).to(x.device)
            is_complete |= has_k_terms & (residual_norm <= TERM_MARGIN * least)
        else:
            are_terms_real = least >= LEAST_REAL_TERM * residual_norm
            is_complete &= are_terms_real
            if not is_last:
                first_may_stand = among & fits_rows & are_terms_real & ~is_complete
        among &= ~(fits_rows & is_complete)
        if not among.any():
            break

        # If the small measurements are not fitted, the tolerance must be relative to them.
        norm_if_all_small = lower_quartile(y.abs())[:, 0] * y.shape[1] ** 0.5
        lower = level.where(fits_rows, level.minimum(tols * norm_if_all_small / y_norm))
        tols = torch.full_like(tols, MIN_TOL) if is_last else lower.nan_to_num(0).clamp_min(MIN_TOL)
        again = search(tols, among)
        result = merged(among, again, result, result.iterations + again.iterations)
    if not first_may_stand.any():
        return result
    # If there was only noise left to find, the first answer stands, and so does its status.
    stands = first_may_stand & (result.residual_norm > _GAIN_FROM_NOISE * first.residual_norm)
    return merged(stands, first, result, result.iterations)
