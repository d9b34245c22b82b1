"""`recover`: HBHTP where that is enough, and message passing where it is not."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import binary_scale, full_precision, norm
from ..linalg.matrices import unit_weights
from ..operators import Dense
from .arguments import Problems, Settings, check_problems, default_tol
from .heavy_ball import HBHTP, PAPER_PARAMETERS
from .result import Result, Status
from .solve import finish, solve_flat
from .vamp import VAMP

_STORED_ENTRIES = 2**22  # smaller operators are written out, so that their rows can be whitened


def recover(
    A: Any, y: Any, k: Any = None, noise_level: Any = None, *, memory_budget: int | None = None
) -> Result:
    """The best sparse answer that this library can give, with nothing to tune.

    With k, the residual is never larger than that of `hbhtp`. Without k, the status is CONVERGED
    only for a fit with clearly fewer than m nonzeros that is exact or within `noise_level`; any
    other answer is a statistical estimate, with the status UNCONFIRMED. No gradient flows.

    Args:
        A, y: as for `hbhtp`.
        k: the number of nonzeros, if known.
        noise_level: the standard deviation of the noise in each measurement, if known.
        memory_budget: as for `hbhtp`.
    """
    settings = Settings(normalize=True, memory_budget=memory_budget)
    level = {} if noise_level is None else {"noise_level": noise_level}
    problems = check_problems(A, y, 0 if k is None else k, **level)
    with torch.no_grad(), full_precision(problems.y.device):
        scale = binary_scale(problems.y)
        size = norm(problems.y / scale) * scale[:, 0]
        # Relative to ||y||, and negative where it is not known.
        noise = problems.parameters[0][:, 0] / size if level else torch.full_like(size, -1)
        result = (_without_k if k is None else _with_k)(problems, settings, size, noise)
    return finish(result, problems.batch_shape, stacklevel=3)


def _with_k(problems: Problems, settings: Settings, size: Tensor, noise: Tensor) -> Result:
    first = _pursue(problems, settings, *PAPER_PARAMETERS["hbhtp"])
    unsolved = ~_is_solved(first, problems, size, noise)
    if not unsolved.any():
        return first
    problems = _written_out(problems)
    start = _pass_messages(problems, settings, noise, unsolved, knows_k=True)
    second = _pursue(problems, settings, *PAPER_PARAMETERS["htp"], start.x, unsolved)
    better = unsolved & (second.residual_norm < first.residual_norm)
    return _merged(better, second, first, first.iterations + start.iterations + second.iterations)


def _is_solved(result: Result, problems: Problems, size: Tensor, noise: Tensor) -> Tensor:
    """Whether nothing but noise is left to explain, so that more work could not help."""
    solved = (result.status == Status.CONVERGED) | result.failed
    if solved.all():
        return solved
    m, k = problems.y.shape[1], torch.tensor(problems.k, device=size.device)
    left = result.residual_norm / size
    # A wrong support leaves more than this, unless there are enough columns to fit anything.
    small = (noise < 0) & (result.status != Status.MAX_ITER) & (left <= 0.03 * (1 - 2 * k / m))
    plausible = ~solved & (small | _within_noise(left, noise, m - k))
    if plausible.any():
        plausible &= _looks_like_noise(problems, result.x, m - k)
    return solved | (k == 0) | plausible


def _looks_like_noise(problems: Problems, x: Tensor, freedom: Tensor) -> Tensor:
    """Whether no column stands out in the residual, as one that was missed would."""
    operator, (m, n) = problems.operator, problems.operator.shape
    y = problems.y.reshape(*problems.batch_shape, m)
    residual = y - operator._forward(x.view(*problems.batch_shape, n))
    residual = residual / binary_scale(residual)
    likeness = operator._adjoint(residual).abs() * unit_weights(operator._norms(y))
    peak = (likeness.amax(-1) / norm(residual)).view(-1)
    return peak * freedom.clamp_min(1).sqrt() <= math.sqrt(2 * math.log(n)) + 1.5


def _within_noise(left: Tensor, noise: Tensor, freedom: Tensor) -> Tensor:
    """Whether a relative residual is within three deviations of what the noise would leave."""
    return left <= noise * (freedom.clamp_min(0).sqrt() + 3 / math.sqrt(2))


def _without_k(problems: Problems, settings: Settings, size: Tensor, noise: Tensor) -> Result:
    m, n = problems.operator.shape
    most = min(n, max(1, m - max(2, m // 10)))  # more columns than this would fit any y closely
    problems = _written_out(dataclasses.replace(problems, k=np.full(len(size), most)))
    estimate = _pass_messages(problems, settings, noise, None, knows_k=False)

    # A few spare columns catch entries too small for message passing to have seen.
    found = estimate.support.sum(1)
    spare = (found + found // 20 + 2).clamp_max(most)
    exact = _pursue(
        _with_counts(problems, spare),
        settings,
        *PAPER_PARAMETERS["hbhtp"],
        estimate.x,
        ~estimate.failed,
    )
    is_exact = ~estimate.failed & (exact.status == Status.CONVERGED) & (most < m)
    iterations = estimate.iterations + exact.iterations
    if is_exact.any():
        needed = _significant(problems, exact.x, size)
        pruned = _pursue(
            _with_counts(problems, needed.sum(1)),
            settings,
            *PAPER_PARAMETERS["htp"],
            exact.x * needed,
            is_exact,
        )
        exact = _merged(pruned.status == Status.CONVERGED, pruned, exact, iterations)

    plausible = _within_noise(estimate.residual_norm / size, noise, torch.full_like(found, m))
    status = torch.where(
        plausible & (2 * found <= m), Status.CONVERGED.value, Status.UNCONFIRMED.value
    )
    estimate = dataclasses.replace(
        estimate, status=torch.where(estimate.failed, estimate.status, status)
    )
    return _merged(is_exact, exact, estimate, iterations)


def _significant(problems: Problems, x: Tensor, size: Tensor) -> Tensor:
    """The entries whose share of y is more than rounding."""
    share = x.abs().view(*problems.batch_shape, -1) * problems.operator._norms(problems.y)
    return share.view(x.shape) > 0.3 * default_tol(x.dtype) * size[:, None]


def _pursue(
    problems: Problems,
    settings: Settings,
    alpha: float,
    beta: float,
    start: Tensor | None = None,
    only: Tensor | None = None,
) -> Result:
    steps = tuple(problems.y.real.new_full((len(problems.y), 1), value) for value in (alpha, beta))
    starts = () if start is None else (start, start)
    problems = dataclasses.replace(problems, parameters=steps, starts=starts)
    return solve_flat(HBHTP(), problems, settings, only)


def _pass_messages(
    problems: Problems, settings: Settings, noise: Tensor, only: Tensor | None, knows_k: bool
) -> Result:
    problems = dataclasses.replace(problems, parameters=(noise[:, None],))
    return solve_flat(VAMP(knows_k), problems, dataclasses.replace(settings, keep="last"), only)


def _with_counts(problems: Problems, k: Tensor) -> Problems:
    return dataclasses.replace(problems, k=k.cpu().numpy())


def _written_out(problems: Problems) -> Problems:
    operator, y = problems.operator, problems.y
    m, n = operator.shape
    if isinstance(operator, Dense) or m * max(m, n) > _STORED_ENTRIES:
        return problems
    rows = operator._adjoint(torch.eye(m, dtype=y.dtype, device=y.device)).conj().resolve_conj()
    return dataclasses.replace(problems, operator=Dense(rows), reuses_operator=False)


def _merged(condition: Tensor, chosen: Result, other: Result, iterations: Tensor) -> Result:
    return Result(
        torch.where(condition[:, None], chosen.x, other.x),
        iterations,
        torch.where(condition, chosen.residual_norm, other.residual_norm),
        torch.where(condition, chosen.status, other.status),
    )
