"""The study of success over a grid of step sizes and momenta, or of any other parameters."""

import itertools
import json
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import Unpack

from ..core.tensors import checked_int
from .design.grids import MAX_VALUES, as_list, sorted_numbers
from .design.options import StudyOptions, resolve_design, resolve_m, resolve_rules
from .design.results import Study
from .design.summaries import success_columns
from .design.trials import Job
from .running.algorithms import Algorithms, Parameters, StudyAlgorithm, resolve_algorithms
from .running.plan import Plan, Procedure, Task, run_cells
from .running.runner import run_study

_PAPER_M = 400
_ALPHAS = tuple(j / 5 for j in range(1, 16))
_BETAS = tuple(j / 10 for j in range(11))
# These are near the transition for m = 400, where the parameters decide the outcome.
_DEFAULT_RHO = {"hbhtp": 0.45, "hbht": 0.22}
# A parameter becomes a column of the tables, so it cannot have the name of another column.
_COLUMNS = """algorithm noise m k trial trials success success_rate rate_low rate_high error
iterations status seconds backend oracle_error found_support""".split()  # noqa: SIM905

Cell = dict[str, Any]  # It holds one value for each parameter of the grid.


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
        trials: the number of trials for each combination.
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
    design = resolve_design(options, n, default_n=2 * _PAPER_M, pool=trials)
    compared = resolve_algorithms(algorithms, parameters, resolve_rules(options))
    m = resolve_m(design, m, _PAPER_M)
    eps = sorted_numbers(noise, "noise", 0)[0]
    if k is not None and checked_int(k, "k", 1) > design.n:
        raise ValueError(f"k must be at most n = {design.n}, got {k}")
    if grid is not None and (alphas is not None or betas is not None):
        raise ValueError("give alphas and betas, or grid, and not both")
    cells = _step_cells(alphas, betas) if grid is None else _grid_cells(grid)
    tasks = []
    for name, algorithm in compared.items():
        if fixed := sorted(algorithm.parameters.keys() & cells[0].keys()):
            raise ValueError(f"a parameter map takes {fixed[0]} from its grid; do not set it too")
        job = Job(name, eps, m, int(k or _default_k(algorithm, m, design.n)), 0)
        if grid is None:
            # Each problem of a call can have its own alpha and beta, so one task runs all cells.
            compared[name] = _prepare_for_steps(algorithm)
            jobs = [job._replace(**cell) for cell in cells]
            tasks.append(Task(_measure_cells(jobs, cells, trials), {job: len(cells) * trials}))
        else:
            for cell in cells:
                cell_job = job._replace(setting=json.dumps(cell, sort_keys=True))
                procedure = _measure_cells([cell_job], [cell], trials)
                tasks.append(Task(procedure, {cell_job: trials}, labels=cell))
    settings = {"m": m, "k": k and int(k), "noise": eps, "trials": design.pool}
    plan = Plan("parameter-map", design, compared, settings, tasks, ("grid",), m)
    return run_study(plan, options)


def _default_k(algorithm: StudyAlgorithm, m: int, n: int) -> int:
    rho = _DEFAULT_RHO.get(str(algorithm.solver))
    k = round(rho * m) if rho else algorithm.info.typical_transition_k(m, n)
    return min(max(1, k), n)


def _step_cells(alphas: Any, betas: Any) -> list[Cell]:
    steps = sorted_numbers(_ALPHAS if alphas is None else alphas, "each alpha", 0, above_low=True)
    momenta = sorted_numbers(_BETAS if betas is None else betas, "each beta", 0)
    return _combinations({"alpha": steps, "beta": momenta})


def _prepare_for_steps(algorithm: StudyAlgorithm) -> StudyAlgorithm:
    """Check that it takes alpha and beta, and apply them to A as given under either stopping."""
    if algorithm.solver not in _DEFAULT_RHO:
        raise ValueError(
            f"alphas and betas are for {', '.join(_DEFAULT_RHO)}; for another solver give a grid "
            "of its parameters, as grid={'lam': [1, 2]} or --grid lam=1,2"
        )
    if algorithm.rules.stopping == "paper":
        return algorithm
    return replace(algorithm, parameters={"normalize": False} | algorithm.parameters)


def _grid_cells(grid: Any) -> list[Cell]:
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"grid must be a dict such as {{'lam': [1, 2]}}, got {grid!r}")
    return _combinations({name: _axis_values(name, given) for name, given in grid.items()})


def _combinations(axes: dict[str, list[Any]]) -> list[Cell]:
    count = math.prod(map(len, axes.values()))
    if count > MAX_VALUES:
        raise ValueError(f"grid has {count:,} combinations, and at most {MAX_VALUES:,} can run")
    return [dict(zip(axes, cell, strict=True)) for cell in itertools.product(*axes.values())]


def _axis_values(name: Any, given: Any) -> list[Any]:
    """Check one parameter of a grid, and return its distinct values as plain Python objects."""
    if not (isinstance(name, str) and name.isidentifier()) or name.lower() in _COLUMNS:
        raise ValueError(f"grid cannot vary {name!r}: it names a column, or no argument")
    if hasattr(given, "tolist"):
        given = given.tolist()
    values = [v.item() if isinstance(v, np.generic) else v for v in as_list(given, name)]
    if not values or not all(map(_is_plain_value, values)):
        raise ValueError(
            f"the values of {name} must be one or more numbers, texts, True, False or None"
        )
    return list(dict.fromkeys(values))


def _is_plain_value(value: Any) -> bool:
    if isinstance(value, numbers.Real):
        return bool(value == value)  # Only NaN fails this.
    return isinstance(value, str | None)


def _measure_cells(jobs: list[Job], cells: list[Cell], trials: int) -> Procedure:
    outcomes_by_cell = yield from run_cells(jobs, trials)
    rows = [
        {"algorithm": job.algorithm, "k": job.k, **cell} | success_columns(outcomes)
        for job, cell, outcomes in zip(jobs, cells, outcomes_by_cell, strict=True)
    ]
    return {"grid": rows}
