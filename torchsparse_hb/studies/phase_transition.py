"""Section 5.2.1: the 50% phase-transition curves (Fig. 4)."""

from collections.abc import Sequence
from typing import Any

from typing_extensions import Unpack

from .design.expectations import typical_transition_k
from .design.grids import (
    PAPER_ALGORITHMS,
    PAPER_DELTAS,
    PAPER_N,
    deltas_within,
    measurements,
    numbers_in,
)
from .design.problems import Design, one_of
from .design.protocols import Protocol, adaptive_protocol, expected_trials, paper_protocol
from .design.results import Study
from .running.algorithms import Algorithms, Parameters, StudyAlgorithm, resolve_algorithms
from .running.look_ahead import Point
from .running.plan import (
    PLANE_CHOICES,
    Plan,
    Procedure,
    StudyOptions,
    Task,
    design_from,
    on_trials,
    rules_from,
)
from .running.runner import run_study

_PAPER_TRIALS = 10
_FIGURE_4 = [(name, eps) for eps in (0.0, 0.001) for name in PAPER_ALGORITHMS]
_FIGURE_4 += [("hbhtp", 0.005), ("hbht", 0.005)]
_FINEST_PRECISION = 0.001  # the trials grow with its inverse square
PROTOCOLS = ("paper", "adaptive")


def phase_transition(
    *,
    n: int | None = None,
    deltas: Sequence[float] | None = None,
    algorithms: Algorithms = PAPER_ALGORITHMS,
    noise: Sequence[float] | None = None,
    trials: int = _PAPER_TRIALS,
    protocol: str = "paper",
    precision: float = 0.01,
    parameters: Parameters | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Find, for each delta = m / n, the rho = k / m at which half of the trials succeed.

    Args:
        n: the length of the signals; by default 4096, or the columns of a fixed matrix.
        deltas: the values of m / n; by default the paper's 25.
        algorithms: names, functions `solver(A, y, k) -> x`, or a dict that names them.
        noise: levels eps, for y = A x + eps h / sqrt(m). On the paper's own n, deltas and
            algorithms the default is that of Fig. 4: 0 and 0.001, and 0.005 for HBHT and HBHTP.
            Otherwise it is 0.
        trials: per level of k; under the adaptive protocol, the number of shared matrices.
        protocol: "paper", or "adaptive" to spend trials only where they narrow the 50% point.
        precision: the half-width of the 95% interval at which the adaptive protocol stops.
        parameters: keyword arguments by algorithm, such as {"hbhtp": {"alpha": 1.5}}.
        **options: seed, dtype, support, matrices, ensemble, nonzeros, nonnegative, joint,
            group_size, success, stopping, device, kernel, memory_budget, out, rerun, workers,
            scheduler and progress, which the guide to studies describes.

    Returns:
        A `Study` with the tables `curves` and `trials`.

    Examples:
        >>> import torchsparse_hb as hb
        >>> study = hb.studies.phase_transition(
        ...     n=40, deltas=[0.5], algorithms=["htp"], trials=2, progress=False
        ... )
        >>> 0.1 < study.curves[0]["rho50"] < 0.7
        True
    """
    design = design_from(options, n, PAPER_N, trials)
    compared = resolve_algorithms(algorithms, parameters, rules_from(options))
    grid = deltas_within(deltas, design.n, design.most_rows)
    one_of(protocol, "protocol", PROTOCOLS)
    settings: dict[str, Any] = {"protocol": protocol, "trials": design.pool}
    if protocol == "adaptive":
        settings["precision"] = numbers_in(precision, "precision", _FINEST_PRECISION, 0.5)[0]

    on_paper_grid = (design.n, tuple(grid)) == (PAPER_N, PAPER_DELTAS)
    if noise is None and on_paper_grid and tuple(compared) == PAPER_ALGORITHMS:
        curves = _FIGURE_4
    else:
        levels = numbers_in(0 if noise is None else noise, "each noise level", 0)
        curves = [(name, eps) for eps in levels for name in compared]
    return run_study(_plan(design, compared, settings, grid, curves), options)


def _plan(
    design: Design,
    compared: dict[str, StudyAlgorithm],
    settings: dict[str, Any],
    grid: Sequence[float],
    curves: Sequence[tuple[str, float]],
) -> Plan:
    tasks, precision = [], settings.get("precision")
    points: dict[tuple[str, float], Point] = {}
    for delta in grid:  # outermost, so that each delta's matrices are prepared once
        m = measurements(delta, design.n)
        for curve in curves:
            point = points[curve] = Point(*curve, m, design.pool, before=points.get(curve))
            steps, look_ahead = (
                (paper_protocol(m, design.pool), point.paper_look_ahead)
                if precision is None
                else (adaptive_protocol(m, precision), point.adaptive_look_ahead)
            )
            limit = typical_transition_k(compared[point.algorithm].solver, m, design.n)
            levels = expected_trials(m, design.pool, precision, limit)
            expected = {point.job(k, 0): count for k, count in levels.items()}
            procedure = _procedure(steps, point, delta)
            tasks.append(Task(procedure, expected, {"delta": delta}, look_ahead))
    quicker: tuple[str, ...] = PLANE_CHOICES
    if len(curves) > len(compared):
        quicker = ("--noise 0", *quicker)
    if precision is None:
        quicker = ("--protocol adaptive", *quicker)
    return Plan(
        "phase-transition", design, compared, settings, tasks, ("curves",), m, quicker=quicker
    )


def _procedure(protocol: Protocol, point: Point, delta: float) -> Procedure:
    transition = yield from on_trials(protocol, point.job)
    row = {"algorithm": point.algorithm, "noise": point.noise, "delta": delta, "m": point.m}
    return {"curves": [row | transition._asdict()]}
