"""Section 5.1: success rate, iterations and time against the sparsity level (Figs. 1 to 3)."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from typing_extensions import Unpack

from ..core.callers import depth_in_package
from ..core.tensors import whole_number
from .design.grids import PAPER_ALGORITHMS, numbers_in
from .design.problems import one_of
from .design.results import Study
from .design.summaries import cells_of, mean_columns, success_columns, time_columns
from .design.trials import Job
from .running.algorithms import (
    MAX_ITER,
    RAW,
    Algorithms,
    Parameters,
    StudyAlgorithm,
    checked,
    resolve_algorithms,
)
from .running.plan import Plan, Procedure, StudyOptions, Task, design_from, rows_from, rules_from
from .running.runner import run_study

# Section 5.1 has m = 400, k up to 297 in steps of 4, and times up to k = 80.
_PAPER_M, _LAST_RHO, _LEVELS, _ROWS_PER_TIMED_K = 400, 3 / 4, 100, 5
SCALINGS = ("raw", "normalized")

# Section 5.1.1, for m = 400 and entries of variance 1.
_RAW_PARAMETERS = {
    "iht": {"alpha": 1e-3},
    "htp": {"alpha": 1e-3},
    "hbht": {"alpha": 1.5e-3, "beta": 0.6},
    "hbhtp": {"alpha": 7e-3, "beta": 0.7},
}


def success_rate(
    *,
    m: int | None = None,
    n: int | None = None,
    ks: Sequence[int] | None = None,
    algorithms: Algorithms = (*PAPER_ALGORITHMS, "omp"),
    noise: Sequence[float] = (0.0, 0.008),
    scalings: Sequence[str] = SCALINGS,
    trials: int = 100,
    timed_up_to: int | None = None,
    parameters: Parameters | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Count recoveries at each sparsity level, and time the easy ones one problem at a time.

    Args:
        m: the number of measurements; by default 400, or the rows of a fixed matrix.
        n: the length of the signals; by default 800, or its columns.
        ks: the sparsity levels; by default from 1 to 3m/4 in steps of m/100 (1, 5, ..., 297).
        algorithms: names, functions `solver(A, y, k) -> x`, or a dict that names them.
        noise: levels eps, added to raw measurements and divided by sqrt(m) for normalized ones.
        scalings: "raw" for entries of variance 1, "normalized" for variance 1/m.
        trials: per level of k.
        timed_up_to: the largest k to time, m/5 by default; 0 to time nothing.
        parameters: keyword arguments by algorithm. Those for raw matrices go under "raw:NAME".
        **options: as for `phase_transition`.

    Returns:
        A `Study` with the tables `rates`, `times` and `trials`.

    Examples:
        >>> import torchsparse_hb as hb
        >>> study = hb.studies.success_rate(
        ...     m=20, n=40, ks=[1, 15], algorithms=["omp"], noise=[0], trials=5, progress=False
        ... )
        >>> study.rates.where(matrix="raw").column("success_rate")
        [1.0, 0.0]
    """
    design = design_from(options, n, 2 * _PAPER_M, trials)
    m, n, parameters = rows_from(design, m, _PAPER_M), design.n, parameters or {}
    last = min(max(2, int(_LAST_RHO * m)), n + 1)
    wanted = range(1, last, max(1, m // _LEVELS)) if ks is None else ks
    numbers_in(wanted, "each k", 1, n)
    levels = sorted({whole_number(k, "each k", 1) for k in wanted})
    limit = (
        m // _ROWS_PER_TIMED_K
        if timed_up_to is None
        else whole_number(timed_up_to, "timed_up_to", 0)
    )
    for scaling in scalings or [""]:
        one_of(scaling, "scaling", SCALINGS)
    usual = {name: v for name, v in parameters.items() if not name.startswith(RAW)}
    compared = resolve_algorithms(algorithms, usual, rules_from(options))
    names = list(compared)
    compared |= _for_raw_matrices(compared, parameters, m, "raw" in scalings)

    tasks: list[Task] = []
    for scaling in dict.fromkeys(scalings):
        for eps in numbers_in(noise, "each noise level", 0):
            for name in names:
                key = RAW + name if scaling == "raw" and RAW + name in compared else name
                procedure = _rates(name, scaling, Job(key, eps, m, 0, 0), levels, compared, trials)
                labels = {"algorithm": name, "matrix": scaling, "timing": ""}
                expected = {Job(key, eps, m, k, 0): trials for k in levels}
                is_repeat = any(task.expected == expected for task in tasks)
                tasks.append(Task(procedure, expected, labels, is_repeat=is_repeat))
    labels = {"matrix": "normalized", "timing": "latency"}
    tasks += [
        Task(
            _times(names, m, k, trials),
            {Job(name, 0.0, m, k, 0, "latency"): trials for name in names},
            labels,
        )
        for k in levels
        if k <= limit
    ]
    settings = {"m": m, "trials": design.pool}
    plan = Plan("success-rate", design, compared, settings, tasks, ("rates", "times"), m)
    return run_study(plan, options)


def _for_raw_matrices(
    compared: dict[str, StudyAlgorithm], parameters: Parameters, m: int, warns: bool
) -> dict[str, StudyAlgorithm]:
    """Those that a matrix's scale affects. The others' trials serve for both scalings."""
    if stray := [n for n in parameters if n.startswith(RAW) and n[len(RAW) :] not in compared]:
        raise ValueError(f"parameters are set for {stray[0]!r}, which the study does not run")
    raw = {}
    for name, algorithm in compared.items():
        tuned = (
            _RAW_PARAMETERS.get(algorithm.solver, {}) if isinstance(algorithm.solver, str) else {}
        )
        own = parameters.get(RAW + name, {})
        if tuned:
            tuned = tuned | {"alpha": tuned["alpha"] * (_PAPER_M / m)}
        for step in sorted(tuned.keys() & algorithm.parameters.keys() - own.keys()) * warns:
            warnings.warn(
                f"the {step} given for {name} is for normalized matrices; on raw ones it is the "
                f"paper's {tuned[step]:g}, unless you set it under {RAW}{name}",
                stacklevel=depth_in_package(),
            )
        if tuned or not algorithm.is_builtin or RAW + name in parameters:
            chosen = {**algorithm.parameters, **tuned, **own}
            raw[RAW + name] = checked(replace(algorithm, parameters=chosen, raw=True))
    return raw


def _rates(
    name: str,
    scaling: str,
    job: Job,
    levels: list[int],
    compared: dict[str, StudyAlgorithm],
    trials: int,
) -> Procedure:
    outcomes = yield [job._replace(k=k, trial=trial) for k in levels for trial in range(trials)]
    rows, algorithm = [], compared[job.algorithm]
    for k, cell in zip(levels, cells_of(outcomes, trials), strict=True):
        counts = [outcome.iterations for outcome in cell]
        if algorithm.stops_as_in_paper:
            limit = algorithm.parameters.get("max_iter", MAX_ITER)  # what Fig. 3 charges a failure
            counts = [outcome.iterations if outcome.success else limit for outcome in cell]
        row = {"algorithm": name, "matrix": scaling, "noise": job.noise, "k": k}
        rows.append(row | success_columns(cell) | mean_columns("iterations", counts))
    return {"rates": rows}


def _times(names: list[str], m: int, k: int, trials: int) -> Procedure:
    outcomes = yield [Job(name, 0.0, m, k, t, "latency") for name in names for t in range(trials)]
    rows = [
        {"algorithm": name, "k": k} | success_columns(cell) | time_columns(cell)
        for name, cell in zip(names, cells_of(outcomes, trials), strict=True)
    ]
    return {"times": rows}
