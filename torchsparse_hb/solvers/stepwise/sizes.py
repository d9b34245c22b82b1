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
from .precision import in_double, reduced_by_qr, rounded_result
from .records import PathWriter
from .search import Stepwise, Target

_FIRST_LIMIT = 32  # without k
_LIMIT_GROWTH = 3
# While the residual falls steeply, a search may go past k by k + 4 units, but by 16 at most.
_STEEP_MARGIN, _MAX_STEEP_OVERSHOOT = 4, 16
_MIN_TOL = 1e-14  # Double precision can reach no less.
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
    work, tols = _search_problems(problems, settings, knows_k)
    settings = dataclasses.replace(settings, normalize=True, keep="last", layout=torch.strided)
    has_default_tol = settings.tol is None and not settings.atol
    may_fit_by_chance = not knows_k and has_default_tol and is_single(problems.y)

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

    def search_up_to(limit: np.ndarray, among: Tensor | None) -> Result:
        expected_sizes = k if knows_k and max_size is None else limit
        if expected_sizes.max(initial=0) > SLOW_SIZE:
            when_large()
        return solve_flat(algorithm, dataclasses.replace(work, k=limit), settings, among)

    result = search_up_to(limit, only)
    # Without the caller's `max_iter`, MAX_ITER can only mean that the size limit was too small.
    if not knows_k and settings.max_iter is None:
        needs_more = result.status == Status.MAX_ITER
        while max_size is None and limit.min(initial=max_limit) < max_limit and needs_more.any():
            limit = np.minimum(_LIMIT_GROWTH * limit, max_limit)
            again = search_up_to(limit, needs_more)
            result = merged(needs_more, again, result, result.iterations + again.iterations)
            needs_more = result.status == Status.MAX_ITER
        if ceiling is None or max_limit < ceiling:
            result.status.masked_fill_(needs_more, Status.UNCONFIRMED)
    inexact = Status.FIXED_POINT if knows_k else Status.UNCONFIRMED
    return rounded_result(result, work, problems.y, tols, inexact)


def _search_problems(
    problems: Problems, settings: Settings, knows_k: bool
) -> tuple[Problems, Tensor]:
    """Return the problems in the form that the search takes, and their (B,) relative tolerances."""
    tol = max(settings.tol_for(problems.y.dtype), _MIN_TOL)
    work = in_double(problems)
    if knows_k:  # Choosing k needs the original rows.
        work = reduced_by_qr(work)
    tols = relative_to_y(work.y, settings.atol).clamp_min(tol)
    requested_size = problems.k if knows_k else np.full_like(problems.k, -1)
    target = Target(torch.from_numpy(requested_size).to(tols)[:, None], tols[:, None])
    return dataclasses.replace(work, parameters=target), tols
