"""Timed trials, in which each algorithm runs alone."""

import time
from collections.abc import Sequence

from torch import Tensor

from ...core.devices import synchronize
from ...solvers.backends import counting_problems
from ...solvers.backends.cpu.replay import forget_replays
from ..design.problems import MatrixId
from ..design.trials import Job, Outcome
from .draws import DrawnBatch, seed_global_rngs
from .scoring import Scorer


def timed_outcomes(
    drawn: DrawnBatch,
    jobs: list[Job],
    matrix_ids: Sequence[MatrixId],
    matrices: Tensor,
    budget: int,
    warmed_up: set[tuple[str, int]],
) -> dict[Job, Outcome]:
    """Time the jobs in rounds, in which the algorithms take turns in a rotating order.

    For latency each trial is a round, and for throughput all trials form one. An algorithm whose
    (name, m) is not in `warmed_up` first runs once unrecorded, and is added to that set.
    """
    rounds: dict[int, dict[str, list[Job]]] = {}
    for job in jobs:
        number = job.trial if job.timing == "latency" else 0
        jobs_by_algorithm = rounds.setdefault(number, {})
        jobs_by_algorithm.setdefault(job.algorithm, []).append(job)

    outcomes: dict[Job, Outcome] = {}
    for number, jobs_by_algorithm in rounds.items():
        turns = list(jobs_by_algorithm.values())
        first = (number + jobs[0].k) % len(turns)
        for turn in turns[first:] + turns[:first]:
            job = turn[0]
            row = matrix_ids.index(drawn.batch.design.matrix_id(job.k, job.trial))
            matrix = matrices[row : row + 1]
            if (job.algorithm, job.m) not in warmed_up:
                _time_turn(drawn, turn, matrix, budget)
            outcomes |= zip(turn, _time_turn(drawn, turn, matrix, budget), strict=True)
            warmed_up.add((job.algorithm, job.m))
    return outcomes


def _time_turn(drawn: DrawnBatch, jobs: list[Job], matrix: Tensor, budget: int) -> list[Outcome]:
    """Run one algorithm's jobs on one (1, 1, m, n) matrix. Each outcome gets the mean time."""
    design = drawn.batch.design
    algorithm = drawn.batch.algorithms[jobs[0].algorithm]
    k = design.solver_k(jobs[0].k)
    (truth,), (y,) = drawn.problems([jobs], matrix)
    scorer = Scorer(algorithm, matrix[0, 0], y, truth, budget)
    # A fresh copy is equally warm for every algorithm, and nothing derived from it is cached.
    A, y_copy = matrix[0, 0].clone(), y.clone()
    options = {"memory_budget": budget, **design.structure_options()}
    noise_norms = drawn.noise_norms([jobs], y[None])[0]

    results = []
    seconds = 0.0
    calls = 1 if algorithm.batched else len(jobs)
    with counting_problems() as tally:
        for row, job in enumerate(jobs[:calls]):
            noise = algorithm.noise_options(lambda: noise_norms, ... if algorithm.batched else row)
            y_row = y_copy[row]
            if not algorithm.is_builtin:
                seed_global_rngs(design, job, A.device)
            forget_replays()  # A cached call would spare some solvers their planning, but not all.
            synchronize(A.device)
            began = time.perf_counter()
            if algorithm.batched:
                results.append(algorithm.solve_batch(A, y_copy, k, truth, **options, **noise))
            else:
                results.append(algorithm.solve_one(A, y_row, k, **noise))
            synchronize(A.device)
            seconds += time.perf_counter() - began

    backends = list(tally)
    if not algorithm.batched or not backends:
        backends.append("python")
    backend = " + ".join(sorted(backends))
    return [
        outcome._replace(seconds=seconds / len(jobs), backend=backend)
        for row, result in enumerate(results)
        for outcome in scorer.outcomes(result, None if algorithm.batched else row)
    ]
