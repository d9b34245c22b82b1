"""How far a search may climb, and starting it again if it outgrows that."""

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
from .compiled import InKernel, pads_little
from .criterion import most_columns, most_units
from .precision import in_double, rounded_result, with_few_rows
from .records import PathWriter
from .search import Stepwise, Target

_FIRST_SIZES = 32  # without k; a search that outgrows them starts again with three times as many
_FEWEST_IF_STEEP, _MOST_IF_STEEP = 4, 16  # units past k, while the residual falls steeply
_LEAST_TOL = 1e-14  # what double precision can reach
SLOW_SIZE = 200  # twice what the search suits, and eight times as slow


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
    """The flat result. Without k, MAX_ITER marks a search that wanted to pass its `ceiling`."""
    y, k, model, m = problems.y, problems.k, problems.model, problems.operator.shape[0]
    tol = max(settings.tol_for(y.dtype), _LEAST_TOL)
    work = in_double(problems)
    if knows_k:  # the choice of k needs the rows themselves
        work = with_few_rows(work)
    tols = relative_to_y(work.y, settings.atol).clamp_min(tol)[:, None]
    wanted = torch.from_numpy(k if knows_k else np.full_like(k, -1)).to(tols)[:, None]
    work = dataclasses.replace(work, parameters=Target(wanted, tols))
    settings = dataclasses.replace(settings, normalize=True, keep="last", layout=torch.strided)
    guards_luck = not knows_k and settings.tol is None and not settings.atol and is_single(y)
    free = most_units(m, model, guards_luck)
    if max_size is not None:
        limit = np.full_like(k, min(max_size, model.units))
    elif knows_k:
        limit = np.maximum(
            k, np.minimum(k + np.minimum(k + _FEWEST_IF_STEEP, _MOST_IF_STEEP), free)
        ) * (k > 0)
    else:
        free = max(min(free, ceiling or free), len(model.included))
        limit = np.full_like(k, min(free, len(model.included) + _FIRST_SIZES))
    patient = max_size is not None or settings.atol > 0
    algorithm: Stepwise = InKernel(paths, most_columns(m, guards_luck), knows_k, patient)
    if not (suits_kernel(algorithm, work, settings) and pads_little(model) and current().library):
        algorithm = Stepwise(**vars(algorithm))

    def up_to(limit: np.ndarray, among: Tensor | None) -> Result:
        if (k if knows_k and max_size is None else limit).max(initial=0) > SLOW_SIZE:
            when_large()
        return solve_flat(algorithm, dataclasses.replace(work, k=limit), settings, among)

    result = up_to(limit, only)
    while not knows_k and settings.max_iter is None:
        outgrown = result.status == Status.MAX_ITER
        if max_size is not None or limit.min(initial=free) == free or not outgrown.any():
            if ceiling is None or free < ceiling:
                result.status.masked_fill_(outgrown, Status.UNCONFIRMED)
            break
        limit = np.minimum(3 * limit, free)
        again = up_to(limit, outgrown)
        result = merged(outgrown, again, result, result.iterations + again.iterations)
    inexact = Status.FIXED_POINT if knows_k else Status.UNCONFIRMED
    return rounded_result(result, work, y, tols[:, 0], inexact)
