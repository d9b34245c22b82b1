"""Timed trials, in which each algorithm runs alone."""

import time
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...core.devices import synchronize
from ..design.problems import MatrixName
from ..design.trials import Job, Outcome
from .contenders import Contender
from .draws import Drawn
from .jobs import outcomes_of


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
    options = {"memory_budget": budget, **design.structure()}
    for number, turn in turns.items():
        batches = list(turn.values())
        first = (number + jobs[0].k) % len(batches)
        for batch in batches[first:] + batches[:first]:
            job = batch[0]
            row = names.index(design.matrix_of(job.k, job.trial))
            truth, y = drawn.problems([batch], matrices[row : row + 1])
            contender, k = drawn.parcel.contenders[job.algorithm], design.units(job.k)
            for _ in range(1 if (job.algorithm, job.m) in warm else 2):
                timed = _time(contender, matrices[row, 0], y[0], k, truth[0], options)
            warm.add((job.algorithm, job.m))
            outcomes |= zip(batch, timed, strict=True)
    return outcomes


def _time(
    contender: Contender, A: Tensor, y: Tensor, k: int, truth: Tensor, options: dict[str, Any]
) -> list[Outcome]:
    # A fresh copy is equally warm for everyone, and nothing derived from it is cached.
    A = A.clone()
    synchronize(A.device)
    began = time.perf_counter()
    if contender.batched:
        results, truths = [contender.solve_batch(A, y, k, truth, **options)], [truth]
    else:
        results, truths = [contender.solve_one(A, row, k) for row in y], list(truth)
    synchronize(A.device)
    seconds = (time.perf_counter() - began) / len(y)
    return [o for r, x in zip(results, truths, strict=True) for o in outcomes_of(r, x, seconds)]
