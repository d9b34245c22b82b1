"""The error of each iterate."""

import numpy as np
from typing_extensions import Unpack

from ..core.tensors import whole_number
from .design.grids import noise_ratio
from .design.results import Study
from .design.summaries import as_errors
from .design.trials import Job
from .running.algorithms import Algorithms, Parameters, resolve_algorithms
from .running.plan import (
    Plan,
    Procedure,
    StudyOptions,
    Task,
    design_from,
    rows_from,
    rules_from,
    sparsity_from,
)
from .running.runner import run_study

_QUARTILES = {"error_median": 0.5, "error_q25": 0.25, "error_q75": 0.75}


def convergence(
    *,
    m: int | None = None,
    n: int | None = None,
    k: int = 10,
    snr_db: float | None = None,
    iterations: int = 50,
    algorithms: Algorithms = ("hbhtp", "hbht", "htp", "sp", "cosamp", "omp"),
    trials: int = 100,
    parameters: Parameters | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Record the relative error after each iteration. A trial that has ended keeps its answer's.

    Args:
        m: the number of measurements; by default 100, or the rows of a fixed matrix.
        n: the length of the signals; by default 200, or its columns.
        k: the sparsity.
        snr_db: 20 log10(||A x|| / ||noise||), or None for no noise.
        iterations: the most to record.
        algorithms: names, functions, or a dict that names them. A function takes `callback`, and
            either passes it on to one of our solvers or calls it with each new x.
        trials: for each algorithm.
        parameters: keyword arguments by algorithm.
        **options: as for `phase_transition`, except that `stopping` is "own" by default.

    Returns:
        A `Study` with the tables `history` and `trials`.

    Examples:
        >>> import torchsparse_hb as hb
        >>> study = hb.studies.convergence(
        ...     m=40, n=80, k=2, algorithms=["omp"], trials=5, progress=False
        ... )
        >>> [row["error_median"] < 1e-5 for row in study.history]
        [False, False, True]
    """
    design = design_from(options, n, 200, trials, relative_noise=True)
    m, noise = rows_from(design, m, 100), noise_ratio(snr_db)
    k, most = sparsity_from(design, k, m), whole_number(iterations, "iterations", 1)
    rules = rules_from(options, stopping="own", recorded_iterations=most)
    compared = resolve_algorithms(algorithms, parameters, rules)
    jobs = [Job(name, noise, m, k, 0) for name in compared]
    tasks = [Task(_history(job, trials), {job: trials}) for job in jobs]
    settings = {"m": m, "k": k, "snr_db": float(snr_db or 0) if noise else None}
    settings |= {"iterations": most, "trials": design.pool}
    plan = Plan("convergence", design, compared, settings, tasks, ("history",), m)
    return run_study(plan, options)


def _history(job: Job, trials: int) -> Procedure:
    outcomes = yield [job._replace(trial=trial) for trial in range(trials)]
    # A solver that diverges returns an earlier iterate, which would look like a recovery.
    runs = [(o.history or [], None if o.status == "diverged" else o.error) for o in outcomes]
    rows = []
    for i in range(max(len(history) for history, _ in runs) + 1):
        errors = as_errors([1 if i == 0 else h[i - 1] if i <= len(h) else end for h, end in runs])
        # A value that was measured, since none lies between a finite error and an endless one.
        quartiles = np.quantile(errors, list(_QUARTILES.values()), method="inverted_cdf").tolist()
        row = {"algorithm": job.algorithm, "iteration": i}
        row |= dict(zip(_QUARTILES, quartiles, strict=True))
        rows.append(row | {"running": sum(i <= len(history) for history, _ in runs)})
    return {"history": rows}
