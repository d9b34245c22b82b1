"""From a checked call to its result: chunks, units, lack of memory and the one warning."""

import dataclasses
import warnings
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..core.memory import completes
from ..core.tensors import binary_scale, full_precision, large_empty, norm
from ..linalg.matrices import unit_weights
from ..linalg.policy import Policy
from ..linalg.sensing import Sensing
from ..linalg.sparse import Count, Sparse, Support
from ..linalg.system import System
from .algorithm import AnyAlgorithm, Start
from .arguments import Problems, Settings
from .chunks import Planner
from .driver import Answers, Chunk, Driver
from .gradients import with_gradient
from .result import NumericalWarning, Result, Status


def solve(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> Result:
    """Run `algorithm` on every problem, and warn once if any failed."""
    return finish(solve_flat(algorithm, problems, settings), problems.batch_shape, stacklevel=4)


def solve_flat(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings, only: Tensor | None = None
) -> Result:
    """The result with one row per problem, and no warning. Rows outside `only` are left at zero."""
    y, n = problems.y, problems.operator.shape[1]
    # A pursuit's answer is a least-squares fit, so its gradient needs none of the iterations.
    implicit = problems.requires_grad and algorithm.fit_width > 0
    answers = Answers(
        tuple(large_empty(y, len(y), n).zero_() for _ in range(1 + implicit)),
        iterations=y.new_zeros(len(y), dtype=torch.int64),
        residual_norm=y.real.new_zeros(len(y)),
        status=y.new_zeros(len(y), dtype=torch.int64),
    )
    with full_precision(y.device):
        if len(y):
            with torch.set_grad_enabled(problems.requires_grad and not implicit):
                _run_all(Driver(algorithm, settings, answers), problems, only)
        x, spoilt = answers.vectors[0], answers.status == Status.NON_FINITE
        if implicit and len(y):
            x = with_gradient(problems, x, answers.vectors[1], spoilt)
    if spoilt.any():
        x = x.masked_fill(spoilt[:, None], torch.nan)
        answers.residual_norm.masked_fill_(spoilt, torch.nan)
    return Result(x, answers.iterations, answers.residual_norm, answers.status)


def finish(flat: Result, batch: tuple[int, ...], stacklevel: int) -> Result:
    """Give a flat result the caller's batch shape, and warn of failures."""
    if flat.failed.any():
        causes = {
            Status.DIVERGED: "diverged (try a smaller alpha, or hb.recover)",
            Status.NON_FINITE: "had NaN or infinity in their input",
        }
        counts = {cause: int((flat.status == status).sum()) for status, cause in causes.items()}
        told = " and ".join(f"{count} {cause}" for cause, count in counts.items() if count)
        message = f"of {len(flat.status)} problem(s), {told}; result.status says which"
        warnings.warn(message, NumericalWarning, stacklevel=stacklevel)
    per_problem = (flat.iterations, flat.residual_norm, flat.status)
    return Result(flat.x.view(*batch, flat.x.shape[1]), *(t.view(batch) for t in per_problem))


def _run_all(driver: Driver, problems: Problems, only: Tensor | None) -> None:
    y, settings = problems.y, driver.settings
    policy = Policy.for_device(y.device, y.dtype, settings.memory_budget)
    waiting = np.ones(len(y), dtype=bool) if only is None else only.cpu().numpy().copy()
    if only is not None:  # so that the choice of fast paths counts only the wanted problems
        problems = dataclasses.replace(problems, k=problems.k * waiting)
    planner = Planner(problems, driver.algorithm, policy, settings.normalize)
    # Lack of memory while preparing matrices halves the budget, and with it what is prepared.
    while not completes(
        partial(_run_groups, driver, planner, waiting), planner.budgeted.budget > 2**20
    ):
        planner = planner.halved()


def _run_groups(driver: Driver, planner: Planner, waiting: np.ndarray) -> None:
    for prepare, members in planner.groups():
        members = members[waiting[members]]
        if len(members) == 0:
            continue
        sensing_for, chunks = prepare(), planner.chunks(members)
        while chunks:
            rows = chunks.pop()
            index = torch.from_numpy(rows).to(planner.problems.y.device)
            attempt = partial(_run_chunk, driver, planner, sensing_for(rows), rows, index)
            try:
                waiting[rows] = not completes(attempt, can_shrink=len(rows) > 1)
            finally:
                if waiting[rows[0]]:  # forget those that finished, since the chunk starts again
                    for output in driver.answers.vectors:
                        output.index_fill_(0, index, 0)
            if waiting[rows[0]]:
                half = -(-len(rows) // 2)
                chunks = [c[i : i + half] for c in [*chunks, rows] for i in range(0, len(c), half)]
        del sensing_for, attempt  # frees this group's matrices before the next are prepared


def _run_chunk(
    driver: Driver, planner: Planner, sensing: Sensing, rows: np.ndarray, index: Tensor
) -> None:
    problems = planner.problems
    y, k = problems.y.index_select(0, index), problems.k[rows]
    scale = binary_scale(y)
    y = y / scale
    finite = norm(y.detach()).isfinite()
    if torch.is_grad_enabled():  # one problem's NaN must not reach a shared matrix's gradient
        y = torch.where(finite[:, None], y, 0)
    system = System.of(sensing, y, planner.policy)
    starts = [_as_start(x.index_select(0, index) / scale, sensing) for x in problems.starts]
    previous, current = starts or [Sparse.zero(y)] * 2
    parameters = tuple(values.index_select(0, index) for values in problems.parameters)
    counts = Count(torch.from_numpy(k).to(y.device), int(k.min()), int(k.max()))
    start = Start(system.at(current), previous, parameters)
    driver.run(system, Chunk(index, counts, scale, finite), start)


def _as_start(x: Tensor, sensing: Sensing) -> Sparse:
    """A dense starting point in the solver's units, its nonzeros in decreasing order."""
    weights = sensing.weights(torch.arange(x.shape[1], device=x.device).expand(x.shape))
    if weights is not None:
        x = x * unit_weights(weights)
    columns = x.detach().abs().topk(int((x != 0).sum(1).max())).indices
    values = x.gather(1, columns)
    return Sparse(Support(columns, values != 0), values)
