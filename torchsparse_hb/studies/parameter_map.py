"""Success over a grid of step sizes and momenta, or of a solver's own parameters."""

import itertools
import json
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import Unpack

from ..core.tensors import whole_number
from .design.expectations import typical_transition_k
from .design.grids import numbers_in
from .design.results import Study
from .design.summaries import cells_of, success_columns
from .design.trials import Job
from .running.algorithms import Algorithms, Parameters, StudyAlgorithm, checked, resolve_algorithms
from .running.plan import Plan, Procedure, StudyOptions, Task, design_from, rows_from, rules_from
from .running.runner import run_study

_PAPER_M, _MOST_CELLS = 400, 100_000
_ALPHAS = tuple(j / 5 for j in range(1, 16))
_BETAS = tuple(j / 10 for j in range(11))
# Near the transition for m = 400, where the parameters decide the outcome.
_DEFAULT_RHO = {"hbhtp": 0.45, "hbht": 0.22}
_COLUMNS = """algorithm noise m k trial trials success success_rate rate_low rate_high error
iterations status seconds backend oracle_error found_support""".split()  # noqa: SIM905

Cell = dict[str, Any]


def parameter_map(
    *,
    m: int | None = None,
    n: int | None = None,
    k: int | None = None,
    algorithms: Algorithms = ("hbhtp", "hbht"),
    alphas: Sequence[float] | None = None,
    betas: Sequence[float] | None = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    noise: float = 0.0,
    trials: int = 20,
    parameters: Parameters | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Run every combination of parameters on the same problems.

    Args:
        m: the number of measurements; by default 400, or the rows of a fixed matrix.
        n: the length of the signals; by default 800, or its columns.
        k: the sparsity; by default 0.45 m for HBHTP, 0.22 m for HBHT, and for any other about
            where half of its trials usually succeed.
        algorithms: "hbhtp" and "hbht"; with `grid`, any names or functions, or a dict of them.
        alphas: the step sizes; by default 0.2, 0.4, ..., 3.
        betas: the momenta; by default 0, 0.1, ..., 1.
        grid: in place of those two, the values to try for each keyword argument. They are numbers,
            text, True, False or None.
        noise: the level eps, for y = A x + eps h / sqrt(m).
        trials: for each combination.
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
    design = design_from(options, n, 2 * _PAPER_M, trials)
    compared = resolve_algorithms(algorithms, parameters, rules_from(options))
    m, eps = rows_from(design, m, _PAPER_M), numbers_in(noise, "noise", 0)[0]
    if k is not None and whole_number(k, "k", 1) > design.n:
        raise ValueError(f"k must be at most n = {design.n}, got {k}")
    if grid is not None and (alphas is not None or betas is not None):
        raise ValueError("give alphas and betas, or grid, and not both")
    cells = _steps(alphas, betas) if grid is None else _cells(grid)
    tasks = []
    for name, algorithm in compared.items():
        if fixed := sorted(algorithm.parameters.keys() & cells[0].keys()):
            raise ValueError(f"a parameter map takes {fixed[0]} from its grid; do not set it too")
        share = _DEFAULT_RHO.get(str(algorithm.solver))
        usual = round(share * m) if share else typical_transition_k(algorithm.solver, m, design.n)
        job = Job(name, eps, m, int(k or min(max(1, usual), design.n)), 0)
        if grid is None:
            compared[name] = _for_steps(algorithm)
            jobs = [job._replace(**cell) for cell in cells]  # which share one call
            tasks.append(Task(_grid(jobs, cells, trials), {job: len(cells) * trials}))
            continue
        for cell in cells:
            own = job._replace(setting=json.dumps(cell, sort_keys=True))
            checked(algorithm.with_setting(own.setting))
            tasks.append(Task(_grid([own], [cell], trials), {own: trials}, cell))
    settings = {"m": m, "k": k and int(k), "noise": eps, "trials": design.pool}
    plan = Plan("parameter-map", design, compared, settings, tasks, ("grid",), m)
    return run_study(plan, options)


def _steps(alphas: Any, betas: Any) -> list[Cell]:
    steps = numbers_in(_ALPHAS if alphas is None else alphas, "each alpha", 0, above_low=True)
    momenta = numbers_in(_BETAS if betas is None else betas, "each beta", 0)
    return [{"alpha": alpha, "beta": beta} for alpha in steps for beta in momenta]


def _for_steps(algorithm: StudyAlgorithm) -> StudyAlgorithm:
    if algorithm.solver not in _DEFAULT_RHO:
        raise ValueError(
            f"alphas and betas are for {', '.join(_DEFAULT_RHO)}; for another solver give a grid "
            "of its parameters, as grid={'lam': [1, 2]} or --grid lam=1,2"
        )
    if algorithm.rules.stopping == "paper":
        return algorithm
    return replace(algorithm, parameters={"normalize": False} | algorithm.parameters)


def _cells(grid: Any) -> list[Cell]:
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"grid must be a dict such as {{'lam': [1, 2]}}, got {grid!r}")
    axes = {}
    for name, given in grid.items():
        if not (isinstance(name, str) and name.isidentifier()) or name.lower() in _COLUMNS:
            raise ValueError(f"grid cannot vary {name!r}: it names a column, or no argument")
        listed = given.tolist() if hasattr(given, "tolist") else given
        listed = [listed] if isinstance(listed, str) or not isinstance(listed, Iterable) else listed
        values = [v.item() if isinstance(v, np.generic) else v for v in listed]
        is_plain = [
            isinstance(v, str | None) or (isinstance(v, numbers.Real) and v == v) for v in values
        ]
        if not values or not all(is_plain):
            raise ValueError(
                f"the values of {name} must be one or more numbers, texts, True, False or None"
            )
        axes[name] = list(dict.fromkeys(values))
    if (count := np.prod([len(values) for values in axes.values()], dtype=float)) > _MOST_CELLS:
        raise ValueError(f"grid has {count:,.0f} combinations, and at most {_MOST_CELLS:,} can run")
    return [dict(zip(axes, cell, strict=True)) for cell in itertools.product(*axes.values())]


def _grid(jobs: list[Job], cells: list[Cell], trials: int) -> Procedure:
    outcomes = yield [job._replace(trial=trial) for job in jobs for trial in range(trials)]
    rows = [
        {"algorithm": job.algorithm, "k": job.k, **cell} | success_columns(own)
        for job, cell, own in zip(jobs, cells, cells_of(outcomes, trials), strict=True)
    ]
    return {"grid": rows}
