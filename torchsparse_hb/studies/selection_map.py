"""Section 5.2.2: the fastest reliable algorithm over the phase plane (Figs. 5 to 7)."""

import math
from collections.abc import Sequence
from typing import Any

from typing_extensions import Unpack

from ..core.tensors import whole_number
from .design.expectations import typical_transition_k
from .design.grids import (
    PAPER_ALGORITHMS,
    PAPER_N,
    deltas_within,
    measurements,
    sparsity_levels,
)
from .design.problems import one_of
from .design.results import Study
from .design.summaries import success_columns, time_columns
from .design.trials import Job, Outcome
from .running.algorithms import Algorithms, Parameters, resolve_algorithms
from .running.plan import (
    PLANE_CHOICES,
    Plan,
    Procedure,
    Rows,
    StudyOptions,
    Task,
    design_from,
    rules_from,
)
from .running.runner import run_study

TIMINGS = ("latency", "throughput")
_TIE = 0.05  # of the time: a smaller lead is within the noise of a clock
_TRIALS_PER_FAILURE = 10  # the paper's 90%, below which an algorithm drops out


def selection_map(
    *,
    n: int | None = None,
    deltas: Sequence[float] | None = None,
    algorithms: Algorithms = PAPER_ALGORITHMS,
    trials: int = 10,
    timing: str = "latency",
    parameters: Parameters | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Time each algorithm at rho = 0.02, 0.04, ... until under 90% of its trials succeed.

    Args:
        n: the length of the signals; by default 4096, or the columns of a fixed matrix.
        deltas: the values of m / n; by default the paper's 25.
        algorithms: names, functions `solver(A, y, k) -> x`, or a dict that names them.
        trials: for each cell of the map.
        timing: "latency" solves one problem at a time, with all costs counted, as the paper does.
            "throughput" solves a cell's trials as one batch on one matrix.
        parameters: keyword arguments by algorithm.
        **options: as for `phase_transition`.

    Returns:
        A `Study` with the tables `map` (the fastest in each cell), `cells` (every algorithm's
        time) and `trials`.

    Examples:
        >>> import torchsparse_hb as hb
        >>> study = hb.studies.selection_map(
        ...     n=40, deltas=[0.5], algorithms=["htp"], trials=2, progress=False
        ... )
        >>> study.map[0]["fastest"]
        'htp'
    """
    one_of(timing, "timing", TIMINGS)
    trials = whole_number(trials, "trials", 1)
    design = design_from(options, n, PAPER_N, trials if timing == "latency" else 1)
    if timing == "throughput" and design.matrices == "fresh":
        raise ValueError("throughput timing shares one matrix, so matrices cannot be 'fresh'")
    compared = resolve_algorithms(algorithms, parameters, rules_from(options))
    tasks = []
    for delta in deltas_within(deltas, design.n, design.most_rows):
        m = measurements(delta, design.n)
        procedure = _column(list(compared), delta, m, trials, timing)
        expected = {
            Job(name, 0.0, m, k, 0, timing): trials
            for name, algorithm in compared.items()
            for k in sparsity_levels(m)
            if k <= max(typical_transition_k(algorithm.solver, m, design.n), sparsity_levels(m)[0])
        }
        tasks.append(Task(procedure, expected, {"delta": delta}))
    settings = {"timing": timing, "trials": trials}
    plan = Plan(
        "selection-map",
        design,
        compared,
        settings,
        tasks,
        ("map", "cells"),
        m,
        quicker=PLANE_CHOICES,
    )
    return run_study(plan, options)


def _column(names: list[str], delta: float, m: int, trials: int, timing: str) -> Procedure:
    rounds = [range(trials)] if timing == "throughput" else [range(t, t + 1) for t in range(trials)]
    rows: Rows = {"map": [], "cells": []}
    for k in sparsity_levels(m):
        cells: dict[str, list[Outcome]] = {name: [] for name in names}
        for numbers in rounds:
            jobs = [Job(name, 0.0, m, k, trial, timing) for name in names for trial in numbers]
            for job, outcome in zip(jobs, (yield jobs), strict=True):
                cells[job.algorithm].append(outcome)
            # An algorithm leaves as soon as 90% is out of its reach.
            names = [
                n
                for n in names
                if _TRIALS_PER_FAILURE * sum(not o.success for o in cells[n]) <= trials
            ]
            if not names:
                return rows
        place = {"delta": delta, "m": m, "rho": k / m, "k": k}
        timed = [
            {
                "algorithm": name,
                **place,
                **success_columns(cells[name]),
                **time_columns(cells[name]),
            }
            for name in names
        ]
        best, *others = sorted(timed, key=lambda row: row["seconds"])
        tied = " | ".join(row["algorithm"] for row in others if is_tie(best, row))
        winner = {name: best[name] for name in ("seconds", "backend")}
        rows["map"].append({**place, "fastest": best["algorithm"], "tied": tied, **winner})
        rows["cells"] += [row | {"ratio": row["seconds"] / best["seconds"]} for row in timed]
    return rows


def is_tie(best: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two mean times are within 5%, or within two standard errors, of each other."""
    noise = 2 * math.hypot(best["seconds_error"], other["seconds_error"])
    return bool(other["seconds"] - best["seconds"] <= max(_TIE * best["seconds"], noise))
