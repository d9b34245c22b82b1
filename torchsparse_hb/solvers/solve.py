"""From a checked call to its result: chunks, units, lack of memory and the one warning."""

import contextlib
import contextvars
import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.memory import completes
from ..core.precision import full_precision
from ..core.tensors import binary_scale, norm
from ..linalg.matrices import unit_weights
from ..linalg.policy import LEAST_BUDGET, Policy
from ..linalg.sensing import Sensing
from ..linalg.sparse import Count, Sparse
from ..linalg.system import System
from ..native.call import DECLINED
from .algorithm import AnyAlgorithm, Chunk, Start
from .answers import Answers, reshaped
from .arguments import Problems, Settings
from .chunks import Planner
from .compiled import library_for, solve_in_kernel
from .driver import Driver
from .gradients import with_gradient
from .result import NumericalWarning, Result, Status

_warns = contextvars.ContextVar("warns", default=True)


class Work(NamedTuple):
    """What to do with each chunk, and how to undo it for problems that must start again."""

    run: Callable[[System, Chunk, Start], None]
    forget: Callable[[Tensor], None] = lambda problems: None


def solve(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> Result:
    """Run `algorithm` on every problem, and warn once if any failed."""
    return finish(
        solve_flat(algorithm, problems, settings),
        problems.batch_shape,
        signal=problems.signal_shape,
    )


def solve_flat(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings, only: Tensor | None = None
) -> Result:
    """The result with one row per problem, and no warning. Rows outside `only` are left at zero."""
    y, model = problems.y, problems.model
    n, packs = model.channels * model.n, settings.layout == torch.sparse_coo
    if packs and problems.requires_grad:
        raise ValueError("gradients need a dense x: leave out layout, or use torch.no_grad()")
    # A pursuit's answer is a least-squares fit, so its gradient needs none of the iterations.
    implicit = problems.requires_grad and algorithm.fit_width > 0
    width = model.channels * model.width(int(problems.k.max(initial=0))) if packs else n
    answers = Answers.empty(y, n, width if packs else None, vectors=1 + implicit)
    if (library := library_for(algorithm, problems, settings)) is not None:
        solve_in_kernel(library, algorithm, problems, settings, answers, only)
        status = answers.status.numpy()
        if ((status >= 0) & (status < Status.NON_FINITE.value)).all():
            return _result(answers, spoilt=None)
        only = answers.status == DECLINED
    driver = Driver(algorithm, settings, answers, problems.signal_shape)
    with torch.set_grad_enabled(problems.requires_grad and not implicit):
        over_chunks(Work(driver.run, answers.forget), algorithm, problems, settings, only)
    spoilt = answers.status == Status.NON_FINITE
    if implicit and len(y):
        with full_precision(y.device):
            x, fit = answers.vectors
            x.values = with_gradient(problems, x.values, fit.values, spoilt)
    answers.residual_norm.masked_fill_(spoilt, torch.nan)
    return _result(answers, spoilt if spoilt.any() else None)


def _result(answers: Answers, spoilt: Tensor | None) -> Result:
    x = answers.vectors[0].tensor(spoilt)
    return Result(x, answers.iterations, answers.residual_norm, answers.status)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """For a call that is made a second time."""
    token = _warns.set(False)
    try:
        yield
    finally:
        _warns.reset(token)


def finish(
    flat: Result,
    batch: tuple[int, ...],
    stacklevel: int | None = None,
    *,
    signal: tuple[int, ...] = (),
) -> Result:
    """Give a flat result the caller's batch shape, and warn of failures."""
    worst = flat.status.cpu().numpy().max(initial=0)
    if worst >= Status.DIVERGED.value and flat.failed.any() and _warns.get():
        causes = {
            Status.DIVERGED: "diverged (try a smaller alpha, or hb.recover)",
            Status.NON_FINITE: "had NaN or infinity in their input, or an x out of range",
        }
        counts = {cause: int((flat.status == status).sum()) for status, cause in causes.items()}
        told = " and ".join(f"{count} {cause}" for cause, count in counts.items() if count)
        message = f"of {len(flat.status)} problem(s), {told}; result.status says which"
        warnings.warn(message, NumericalWarning, stacklevel=stacklevel or depth_in_package())
    x = reshaped(flat.x, (*batch, *(signal or flat.x.shape[1:])))
    if len(batch) == 1:
        return Result(x, flat.iterations, flat.residual_norm, flat.status)
    iterations, norms, status = flat.iterations, flat.residual_norm, flat.status
    return Result(x, iterations.view(batch), norms.view(batch), status.view(batch))


def depth_in_package() -> int:
    """The `stacklevel` that makes the caller's warning point at the user's line."""
    package, depth = __name__.partition(".")[0] + ".", 1
    while sys._getframe(depth).f_globals.get("__name__", "").startswith(package):
        if sys._getframe(depth).f_back is None:
            break
        depth += 1
    return depth


def over_chunks(
    work: Work, algorithm: AnyAlgorithm, problems: Problems, settings: Settings, only: Tensor | None
) -> None:
    """Do `work` on chunks of the problems in `only`, sized for `algorithm`."""
    y = problems.y
    if len(y) == 0:
        return
    policy = Policy.for_device(y.device, y.dtype, settings.memory_budget)
    waiting = np.ones(len(y), dtype=bool) if only is None else only.cpu().numpy().copy()
    if only is not None:  # so that only the wanted problems decide how matrices are prepared
        problems = dataclasses.replace(problems, k=problems.k * waiting)
    planner = Planner(problems, algorithm, policy, settings.normalize)
    # Lack of memory while preparing matrices halves the budget, and with it what is prepared.
    with full_precision(y.device):
        while not completes(
            partial(_run_groups, work, planner, waiting), planner.budgeted.budget > LEAST_BUDGET
        ):
            planner = planner.halved()


def _run_groups(work: Work, planner: Planner, waiting: np.ndarray) -> None:
    for prepare, members in planner.groups():
        members = members[waiting[members]]
        if len(members) == 0:
            continue
        sensing_for, chunks = prepare(), planner.chunks(members)
        while chunks:
            rows = chunks.pop()
            index = torch.from_numpy(rows).to(planner.problems.y.device)
            attempt = partial(_run_chunk, work, planner, sensing_for(rows), rows, index)
            try:
                waiting[rows] = not completes(attempt, can_shrink=len(rows) > 1)
            finally:
                if waiting[rows[0]]:  # forget those that finished, since the chunk starts again
                    work.forget(index)
            if waiting[rows[0]]:
                half = -(-len(rows) // 2)
                chunks = [c[i : i + half] for c in [*chunks, rows] for i in range(0, len(c), half)]
        del sensing_for, attempt  # frees this group's matrices before the next are prepared


def _run_chunk(
    work: Work, planner: Planner, sensing: Sensing, rows: np.ndarray, index: Tensor
) -> None:
    problems = planner.problems
    y, k = problems.y.index_select(0, index), problems.k[rows]
    scale = binary_scale(y)
    y = y / scale
    finite = norm(y.detach()).isfinite()
    if torch.is_grad_enabled():  # one problem's NaN must not reach a shared matrix's gradient
        y = torch.where(finite[:, None], y, 0)
    system = System.of(sensing, y, planner.policy, problems.model)
    starts = [_as_start(x.index_select(0, index) / scale, system) for x in problems.starts]
    starts = starts or [Sparse.zero(y)]
    previous, current = starts[0], starts[-1]
    parameters = tuple(values.index_select(0, index) for values in problems.parameters)
    if not planner.normalize and (weights := sensing.every_weight()) is not None:
        parameters = planner.algorithm.rescaled(parameters, weights[:, :1].detach())
    counts = Count(torch.from_numpy(k).to(y.device), int(k.min()), int(k.max()))
    start = Start(system.at(current), previous, parameters)
    work.run(system, Chunk(index, counts, scale, finite), start)


def _as_start(x: Tensor, system: System) -> Sparse:
    """A dense starting point in the solver's units, its nonzeros in decreasing order."""
    if (weights := system.sensing.every_weight()) is not None:
        x = x * unit_weights(weights).repeat(1, system.model.channels)
    return system.model.sparse(x)
