"""Timed trials, in which each algorithm runs alone."""

import time
from collections.abc import Sequence

from torch import Tensor

from ...core.devices import synchronize
from ...solvers.backends import tallying
from ...solvers.backends.cpu.replay import forget_replays
from ..design.problems import MatrixId
from ..design.trials import Job, Outcome
from .draws import DrawnBatch, seed_global_rngs
from .scoring import Scorer


def timed_outcomes(
    drawn: DrawnBatch,
    jobs: list[Job],
    names: Sequence[MatrixId],
    matrices: Tensor,
    budget: int,
    warm: set[tuple[str, int]],
) -> dict[Job, Outcome]:
    """Algorithms take turns on each problem, or on each group, in an order that rotates.

    One that is not yet `warm` at this m first runs once for nothing, and is added there.
    """
    turns: dict[int, dict[str, list[Job]]] = {}
    for job in jobs:
        turn = turns.setdefault(job.trial if job.timing == "latency" else 0, {})
        turn.setdefault(job.algorithm, []).append(job)
    outcomes: dict[Job, Outcome] = {}
    design = drawn.batch.design
    for number, turn in turns.items():
        groups = list(turn.values())
        first = (number + jobs[0].k) % len(groups)
        for group in groups[first:] + groups[:first]:
            job = group[0]
            row = names.index(design.matrix_id(job.k, job.trial))
            for _ in range(1 if (job.algorithm, job.m) in warm else 2):
                timed = _time(drawn, group, matrices[row : row + 1], budget)
            warm.add((job.algorithm, job.m))
            outcomes |= zip(group, timed, strict=True)
    return outcomes


def _time(drawn: DrawnBatch, group: list[Job], matrix: Tensor, budget: int) -> list[Outcome]:
    design, algorithm = drawn.batch.design, drawn.batch.algorithms[group[0].algorithm]
    (truth,), (y,) = drawn.problems([group], matrix)
    scorer, k = Scorer(algorithm.rules, matrix[0, 0], y, truth, budget), design.solver_k(group[0].k)
    # A fresh copy is equally warm for everyone, and nothing derived from it is cached.
    A, rows = matrix[0, 0].clone(), y.clone()
    options = {"memory_budget": budget, **design.structure_options()}
    options |= algorithm.noise_options(lambda: drawn.noise_norms([group], y[None])[0])
    results, seconds = [], 0.0
    with tallying() as tally:
        for job, row in zip(group[:1] if algorithm.batched else group, rows, strict=False):
            if not algorithm.is_builtin:
                seed_global_rngs(design, job, A.device)
            forget_replays()  # which would spare some solvers their planning, and not others
            synchronize(A.device)
            began = time.perf_counter()
            if algorithm.batched:
                results.append(algorithm.solve_batch(A, rows, k, truth, **options))
            else:
                results.append(algorithm.solve_one(A, row, k))
            synchronize(A.device)
            seconds += time.perf_counter() - began
    backends = list(tally)
    if not (algorithm.batched and backends):
        backends.append("python")
    backend = " + ".join(sorted(backends))
    return [
        outcome._replace(seconds=seconds / len(group), backend=backend)
        for row, result in enumerate(results)
        for outcome in scorer.outcomes(result, None if algorithm.batched else row)
    ]
