"""Timed trials, in which each algorithm runs alone."""

import time
from collections.abc import Hashable, Sequence
from typing import Any

from torch import Tensor

from ...core.devices import synchronize
from ..design.problems import MatrixName
from ..design.trials import Job, Outcome
from .contenders import Contender
from .draws import Drawn
from .jobs import outcomes_of


class Stopwatch:
    def __init__(self) -> None:
        self._warm: set[Hashable] = set()

    def run(
        self,
        drawn: Drawn,
        jobs: list[Job],
        names: Sequence[MatrixName],
        matrices: Tensor,
        budget: int | None,
    ) -> dict[Job, Outcome]:
        """Algorithms take turns on each problem, or on each batch, in an order that rotates."""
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
                contender = drawn.parcel.contenders[job.algorithm]
                problem = (
                    contender,
                    matrices[row, 0],
                    y[0],
                    design.units(job.k),
                    truth[0],
                    options,
                )
                if (job.algorithm, job.m) not in self._warm:
                    _time(*problem)
                    self._warm.add((job.algorithm, job.m))
                outcomes |= zip(batch, _time(*problem), strict=True)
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
