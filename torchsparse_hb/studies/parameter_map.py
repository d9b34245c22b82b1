"""Success over a grid of step sizes and momenta."""

from collections.abc import Sequence

from typing_extensions import Unpack

from ..core.tensors import whole_number
from .design.grids import numbers_in
from .design.problems import one_of
from .design.results import Study
from .design.summaries import cells_of, success_columns
from .design.trials import Job
from .running.contenders import Parameters, contenders_from
from .running.plan import Plan, Procedure, StudyOptions, Task, design_from
from .running.runner import run_study

_ALPHAS = tuple(j / 5 for j in range(1, 16))
_BETAS = tuple(j / 10 for j in range(11))
# Near the transition for m = 400, where the parameters decide the outcome.
_DEFAULT_RHO = {"hbhtp": 0.45, "hbht": 0.22}


def parameter_map(
    *,
    m: int = 400,
    n: int = 800,
    k: int | None = None,
    algorithms: Sequence[str] = ("hbhtp", "hbht"),
    alphas: Sequence[float] = _ALPHAS,
    betas: Sequence[float] = _BETAS,
    noise: float = 0.0,
    trials: int = 20,
    parameters: Parameters | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Run every (alpha, beta) on the same problems, the whole grid in one batch.

    Args:
        m: the number of measurements.
        n: the length of the signals.
        k: the sparsity; by default 0.45 m for HBHTP and 0.22 m for HBHT.
        algorithms: "hbhtp", "hbht" or both.
        alphas: the step sizes.
        betas: the momenta.
        noise: the level eps, for y = A x + eps h / sqrt(m).
        trials: for each pair.
        parameters: keyword arguments by algorithm.
        **options: as for `phase_transition`.

    Returns:
        A `Study` with the tables `grid` and `trials`.

    Examples:
        >>> import torchsparse_hb as hb
        >>> study = hb.studies.parameter_map(
        ...     m=20, n=40, alphas=[1, 1.5], betas=[0, 0.5], trials=2, progress=False
        ... )
        >>> len(study.grid.where(algorithm="hbhtp"))
        4
    """
    design, contenders = design_from(options, n, trials), contenders_from(algorithms, parameters)
    if whole_number(m, "m", 1) > n or (k is not None and whole_number(k, "k", 1) > n):
        raise ValueError(f"m and k must be at most n = {n}, got m = {m} and k = {k}")
    steps = numbers_in(alphas, "each alpha", 0, above_low=True)
    grid = [(alpha, beta) for alpha in steps for beta in numbers_in(betas, "each beta", 0)]
    eps, tasks = numbers_in(noise, "noise", 0)[0], []
    for name, contender in contenders.items():
        one_of(contender.solver, "algorithm for a parameter map", _DEFAULT_RHO)
        if contender.parameters.keys() & {"alpha", "beta"}:
            raise ValueError("a parameter map takes alpha and beta from alphas and betas")
        level = int(k or max(1, round(_DEFAULT_RHO[str(contender.solver)] * m)))
        job = Job(name, eps, int(m), level, 0)
        tasks.append(Task(_grid(job, grid, trials), {job: len(grid) * trials}))
    settings = {"m": int(m), "k": k and int(k), "noise": eps, "trials": design.pool}
    plan = Plan("parameter-map", design, contenders, settings, tasks, ("grid",), m)
    return run_study(plan, options)


def _grid(job: Job, grid: list[tuple[float, float]], trials: int) -> Procedure:
    outcomes = yield [
        job._replace(trial=t, alpha=a, beta=b) for a, b in grid for t in range(trials)
    ]
    rows = [
        {"algorithm": job.algorithm, "k": job.k, "alpha": alpha, "beta": beta}
        | success_columns(cell)
        for (alpha, beta), cell in zip(grid, cells_of(outcomes, trials), strict=True)
    ]
    return {"grid": rows}
