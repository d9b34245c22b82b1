"""How many measurements each algorithm needs."""

import math
import warnings
from typing import Any

from typing_extensions import Unpack

from ..core.callers import depth_in_package
from .design.grids import RIVALS, noise_ratio, numbers_in
from .design.results import Study
from .design.searches import Need, Steps, fewest_measurements
from .design.summaries import rate_interval
from .design.trials import Job
from .running.algorithms import Algorithms, Parameters, resolve_algorithms, usual_rivals
from .running.plan import (
    LookAhead,
    Plan,
    Procedure,
    StudyOptions,
    Task,
    design_from,
    on_trials,
    rules_from,
    sparsity_from,
)
from .running.runner import run_study

_USUAL_TRIALS, _FAILURES_AT_THE_RATE, _HIGHEST_RATE = 100, 10, 0.999
_USUAL_LEVELS = 7  # that run in full, for the progress bar


def measurements_needed(
    *,
    n: int | None = None,
    k: int = 16,
    snr_db: float | None = None,
    rate: float = 0.9,
    algorithms: Algorithms | None = None,
    trials: int | None = None,
    parameters: Parameters | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Find the least m at which each algorithm succeeds so often. Solvers run to their own end.

    Args:
        n: the length of the signals; by default 256, or the columns of a fixed matrix.
        k: the sparsity.
        snr_db: 20 log10(||A x|| / ||noise||), or None for no noise.
        rate: the share of the trials that must succeed.
        algorithms: names, functions `solver(A, y, k) -> x`, or a dict that names them; by default
            eight of ours.
        trials: the most for each m; by default 100, or 10 / (1 - rate) if that is more.
        parameters: keyword arguments by algorithm.
        **options: as for `phase_transition`. Under noise, `success` is "oracle" by default.

    Returns:
        A `Study` with the tables `needs` and `trials`. The first has the best algorithm first, and
        an m of None for one that even n measurements do not serve.

    Examples:
        >>> import torchsparse_hb as hb
        >>> study = hb.studies.measurements_needed(
        ...     n=64, k=4, algorithms=["iht", "sp"], trials=40, progress=False
        ... )
        >>> study.needs.column("algorithm")
        ['sp', 'iht']
    """
    (rate,) = numbers_in([rate], "rate", 0, _HIGHEST_RATE, above_low=True)
    if trials is None:
        trials = max(_USUAL_TRIALS, round(_FAILURES_AT_THE_RATE / (1 - rate)))
    design, noise = design_from(options, n, 256, trials, relative_noise=True), noise_ratio(snr_db)
    if rate_interval(design.pool, design.pool)[0] < rate:
        warnings.warn(
            f"{trials} trials are too few to prove a rate of {rate:g}, so m_high will be empty",
            stacklevel=depth_in_package(),
        )
    k, most = sparsity_from(design, k, design.most_rows), design.most_rows
    rules = rules_from(options, stopping="own", **{"success": "oracle"} if noise else {})
    names = usual_rivals(RIVALS, design.structure_options()) if algorithms is None else algorithms
    compared = resolve_algorithms(names, parameters, rules)
    tasks = []
    for name in compared:
        job = Job(name, noise, (k + most) // 2, k, 0)
        procedure = _need(fewest_measurements(k, most, rate, design.pool), job)
        expected = {job: _USUAL_LEVELS * design.pool}
        tasks.append(Task(procedure, expected, look_ahead=lambda *_: LookAhead([], [])))
    settings = {"k": k, "snr_db": float(snr_db or 0) if noise else None}
    settings |= {"rate": rate, "trials": design.pool}
    plan = Plan(
        "measurements-needed", design, compared, settings, tasks, ("needs",), most, rank=_rank
    )
    return run_study(plan, options)


def _need(search: Steps[Need], job: Job) -> Procedure:
    need = yield from on_trials(search, lambda m, trial: job._replace(m=m, trial=trial))
    return {"needs": [{"algorithm": job.algorithm, **need._asdict()}]}


def _rank(row: dict[str, Any]) -> tuple[float, ...]:
    return tuple(row[name] or math.inf for name in ("m", "m_high", "m_low"))
