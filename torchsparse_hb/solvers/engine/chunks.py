"""Going through a call's chunks: scaling each, and halving it if memory runs out."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.memory import completes
from ...core.precision import full_precision
from ...core.tensors import binary_scale, norm
from ...linalg.adjusted import measured_rows
from ...linalg.matrices import normalizing_weights
from ...linalg.policy import LEAST_BUDGET, Policy
from ...linalg.sparse import Count, Sparse, take
from ...linalg.system import System
from ..algorithm import AnyAlgorithm, Chunk, Start
from ..arguments import Problems, Settings
from .adjusting import adjusted
from .planner import Planner, SensingFor


class ChunkTask(NamedTuple):
    """What to do with each chunk, and how to undo it for problems that must start again."""

    run: Callable[[System, Chunk, Start], None]
    forget: Callable[[Tensor], None] = lambda problems: None


def over_chunks(
    task: ChunkTask,
    algorithm: AnyAlgorithm,
    problems: Problems,
    settings: Settings,
    only: Tensor | None,
) -> None:
    """Do `task` on chunks of the problems in `only`, sized for `algorithm`."""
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
            partial(_run_groups, task, planner, waiting), planner.budgeted.budget > LEAST_BUDGET
        ):
            planner = planner.halved()


def _run_groups(task: ChunkTask, planner: Planner, waiting: np.ndarray) -> None:
    for prepare, members in planner.groups():
        members = members[waiting[members]]
        if len(members) == 0:
            continue
        sensing_for, chunks = prepare(), planner.chunks(members)
        while chunks:
            rows = chunks.pop()
            index = torch.from_numpy(rows).to(planner.problems.y.device)
            attempt = partial(_run_chunk, task, planner, sensing_for, rows, index)
            try:
                waiting[rows] = not completes(attempt, can_shrink=len(rows) > 1)
            finally:
                if waiting[rows[0]]:  # forget those that finished, since the chunk starts again
                    task.forget(index)
            if waiting[rows[0]]:
                half = -(-len(rows) // 2)
                chunks = [c[i : i + half] for c in [*chunks, rows] for i in range(0, len(c), half)]
        del sensing_for, attempt  # frees this group's matrices before the next are prepared


def _run_chunk(
    task: ChunkTask, planner: Planner, sensing_for: SensingFor, rows: np.ndarray, index: Tensor
) -> None:
    problems = planner.problems
    sensing = adjusted(sensing_for(rows), problems, planner.scaling, planner.policy, index)
    y, k = problems.y.index_select(0, index), problems.k[rows]
    scale = binary_scale(y)
    y = y / scale
    finite = norm(y.detach()).isfinite()
    if torch.is_grad_enabled():  # one problem's NaN must not reach a shared matrix's gradient
        y = torch.where(finite[:, None], y, 0)
    if below := sensing.shape[0] - measured_rows(sensing):  # a ridge's rows ask for zeros
        y = F.pad(y.unflatten(1, (problems.model.channels, -1)), (0, below)).flatten(1)
    system = System.of(sensing, y, planner.policy, problems.model)
    system.workspace.needs_exact_gradient = planner.algorithm.fit_width == 0
    starts = [_as_start(x.index_select(0, index) / scale, system) for x in problems.starts]
    starts = starts or [Sparse.zero(y)]
    previous, current = starts[0], starts[-1]
    parameters = take(problems.parameters, index)
    if not planner.normalize and (weights := sensing.every_weight()) is not None:
        parameters = planner.algorithm.rescaled(parameters, weights[:, :1].detach())
    counts = Count(torch.from_numpy(k).to(y.device), int(k.min()), int(k.max()))
    start = Start(system.at(current), previous, parameters)
    task.run(system, Chunk(index, counts, scale, finite), start)


def _as_start(x: Tensor, system: System) -> Sparse:
    """A dense starting point on the solver's scale, its nonzeros in decreasing order."""
    if (weights := system.sensing.every_weight()) is not None:
        x = x * normalizing_weights(weights).repeat(1, system.model.channels)
    return system.model.sparse(x)
