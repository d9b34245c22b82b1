"""Running the stepwise search under a size limit, and again under a larger one if it needs that."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import is_single
from ...native.loader import current
from ..backends.cpu import suits_kernel
from ..engine.answers import merged
from ..engine.noise import relative_to_y
from ..problems import Problems
from ..result import Result, Status
from ..settings import Settings
from ..solve import solve_flat
from .compiled import CompiledStepwise, pads_little
from .criterion import identifiable_units, max_columns
from .exact_fits import MIN_TOL, search_on_if_inexact
from .precision import in_double, reduced_by_qr, rounded_result
from .records import PathWriter
from .search import Stepwise, Target

_FIRST_LIMIT = 32  # without k
_LIMIT_GROWTH = 3
# While the residual falls steeply, a search may go past k by k + 4 units, but by 16 at most.
_STEEP_MARGIN, _MAX_STEEP_OVERSHOOT = 4, 16
SLOW_SIZE = 200  # This is twice the size that the search suits, and takes eight times as long.


def best_subsets(
    problems: Problems,
    settings: Settings,
    knows_k: bool,
    max_size: int | None = None,
    only: Tensor | None = None,
    paths: PathWriter | None = None,
    ceiling: int | None = None,
    when_large: Callable[[], None] = lambda: None,
) -> Result:
    """Run the search in double precision, and return a result with one row for each problem.

    Args:
        knows_k: whether `problems.k` is the caller's, or the search must choose a size.
        max_size: if given, the search visits every size up to this one.
        only: a mask of the problems to solve.
        paths: collects the best support of each size.
        ceiling: without k, the largest size to try. A search that needs more gets MAX_ITER.
        when_large: called before a search that may pass `SLOW_SIZE`.
    """
    k, model, m = problems.k, problems.model, problems.operator.shape[0]
    doubled = in_double(problems)
    work = reduced_by_qr(doubled) if knows_k else doubled  # Choosing k needs the original rows.
    requested_size = torch.from_numpy(k if knows_k else np.full_like(k, -1)).to(work.y.real)
    settings = dataclasses.replace(settings, normalize=True, keep="last", layout=torch.strided)
    may_fit_by_chance = not knows_k and settings.has_default_tol and is_single(problems.y)

    max_limit = identifiable_units(m, model, may_fit_by_chance)
    if max_size is not None:
        limit = np.full_like(k, min(max_size, model.units))
    elif knows_k:
        overshoot = np.minimum(k + _STEEP_MARGIN, _MAX_STEEP_OVERSHOOT)
        limit = np.where(k > 0, np.maximum(k, np.minimum(k + overshoot, max_limit)), 0)
    else:
        max_limit = max(min(max_limit, ceiling or max_limit), len(model.included))
        limit = np.full_like(k, min(max_limit, len(model.included) + _FIRST_LIMIT))

    visits_every_size = max_size is not None or settings.atol > 0
    options = (paths, max_columns(m, may_fit_by_chance), knows_k, visits_every_size)
    algorithm: Stepwise = CompiledStepwise(*options)
    if not (suits_kernel(algorithm, work, settings) and pads_little(model) and current().library):
        algorithm = Stepwise(*options)

    def search_up_to(limit: np.ndarray, tols: Tensor, among: Tensor | None) -> Result:
        expected_sizes = k if knows_k and max_size is None else limit
        if expected_sizes.max(initial=0) > SLOW_SIZE:
            when_large()
        target = Target(requested_size[:, None], tols[:, None])
        limited = dataclasses.replace(work, k=limit, parameters=target)
        return solve_flat(algorithm, limited, settings, among)

    def search(tols: Tensor, among: Tensor | None) -> Result:
        result = search_up_to(limit, tols, among)
        # Without the caller's `max_iter`, MAX_ITER can only mean that the size limit was too small.
        if knows_k or settings.max_iter is not None:
            return result
        needs_more, larger = result.status == Status.MAX_ITER, limit
        while max_size is None and larger.min(initial=max_limit) < max_limit and needs_more.any():
            larger = np.minimum(_LIMIT_GROWTH * larger, max_limit)
            again = search_up_to(larger, tols, needs_more)
            result = merged(needs_more, again, result, result.iterations + again.iterations)
            needs_more = result.status == Status.MAX_ITER
        if ceiling is None or max_limit < ceiling:
            result.status.masked_fill_(needs_more, Status.UNCONFIRMED)
        return result

    tol = max(settings.tol_for(problems.y.dtype), MIN_TOL)
    tols = relative_to_y(work.y.detach(), settings.atol).clamp_min(tol)
    result = search(tols, only)
    if settings.has_default_tol:
        result = search_on_if_inexact(result, search, tols, doubled, problems.y.dtype, knows_k)
    inexact = Status.FIXED_POINT if knows_k else Status.UNCONFIRMED
    return rounded_result(result, work, problems.y, tols, inexact)
