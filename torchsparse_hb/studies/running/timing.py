"""Timed trials, in which each algorithm runs alone."""

import time
from collections.abc import Sequence

from torch import Tensor

from ...core.devices import synchronize
from ...solvers.backends import tallying
from ...solvers.backends.cpu.replay import forget_replays
from ..design.problems import MatrixName
from ..design.trials import Job, Outcome
from .draws import Drawn
from .judging import Judge
from .seeding import seed_for


def timed_outcomes(
    drawn: Drawn,
    jobs: list[Job],
    names: Sequence[MatrixName],
    matrices: Tensor,
    budget: int,
    warm: set[tuple[str, int]],
) -> dict[Job, Outcome]:
    """Algorithms take turns on each problem, or on each batch, in an order that rotates.

    One that is not yet `warm` at this m first runs once for nothing, and is added there.
    """
    turns: dict[int, dict[str, list[Job]]] = {}
    for job in jobs:
        turn = turns.setdefault(job.trial if job.timing == "latency" else 0, {})
        turn.setdefault(job.algorithm, []).append(job)
    outcomes: dict[Job, Outcome] = {}
    design = drawn.parcel.design
    for number, turn in turns.items():
        batches = list(turn.values())
        first = (number + jobs[0].k) % len(batches)
        for batch in batches[first:] + batches[:first]:
            job = batch[0]
            row = names.index(design.matrix_of(job.k, job.trial))
            for _ in range(1 if (job.algorithm, job.m) in warm else 2):
                timed = _time(drawn, batch, matrices[row : row + 1], budget)
            warm.add((job.algorithm, job.m))
            outcomes |= zip(batch, timed, strict=True)
    return outcomes


def _time(drawn: Drawn, batch: list[Job], matrix: Tensor, budget: int) -> list[Outcome]:
    design, contender = drawn.parcel.design, drawn.parcel.contenders[batch[0].algorithm]
    (truth,), (y,) = drawn.problems([batch], matrix)
    judge, k = Judge(contender.rules, matrix[0, 0], y, truth, budget), design.units(batch[0].k)
    # A fresh copy is equally warm for everyone, and nothing derived from it is cached.
    A, rows = matrix[0, 0].clone(), y.clone()
    options = {"memory_budget": budget, **design.structure()}
    options |= contender.told_of_noise(lambda: drawn.noise_norms([batch], y[None])[0])
    results, seconds = [], 0.0
    with tallying() as tally:
        for job, row in zip(batch[:1] if contender.batched else batch, rows, strict=False):
            if not contender.is_ours:
                seed_for(design, job, A.device)
            forget_replays()  # which would spare some solvers their planning, and not others
            synchronize(A.device)
            began = time.perf_counter()
            if contender.batched:
                results.append(contender.solve_batch(A, rows, k, truth, **options))
            else:
                results.append(contender.solve_one(A, row, k))
            synchronize(A.device)
            seconds += time.perf_counter() - began
    backends = list(tally)
    if not (contender.batched and backends):
        backends.append("python")
    backend = " + ".join(sorted(backends))
    return [
        outcome._replace(seconds=seconds / len(batch), backend=backend)
        for row, result in enumerate(results)
        for outcome in judge.outcomes(result, None if contender.batched else row)
    ]
