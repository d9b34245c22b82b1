"""Running one unit of trials, in this process or on a worker."""

import math
import time
import warnings
from collections import OrderedDict
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..core.devices import hardware, require_memory, synchronize, total_memory
from ..core.tensors import full_precision
from ..operators import Dense
from ..solvers.result import NumericalWarning, Result
from .contenders import Contender, relative_error, status_name
from .jobs import Job, Outcome, Report, Unit, matrices_per_unit
from .problems import Design

_KEPT_BLOCKS = 10
_blocks: OrderedDict[Hashable, tuple[Dense, int]] = OrderedDict()
_warm: set[Hashable] = set()


def check_machine(design: Design, m: int, problems: int, device: torch.device) -> None:
    """Refuse a study whose largest unit, with `problems` per matrix, cannot run on `device`."""
    if device.type == "mps" and design.dtype == "float64":
        raise ValueError("mps has no float64: use --dtype float32 or --device cpu")
    count = min(design.pool, matrices_per_unit(m, design.n, device.type != "cpu"))
    # The matrices and their copies, one least-squares fit, and signals with their estimates.
    numbers = count * (3 * m * design.n + 4 * problems * design.n) + 3 * m * m
    size = numbers * np.dtype(design.dtype).itemsize
    require_memory(size, f"a study at {m} x {design.n}", "choose a smaller size", device)


def run_unit(unit: Unit, device: torch.device) -> Report:
    began = time.perf_counter()
    with warnings.catch_warnings(), full_precision(device):
        warnings.simplefilter("ignore", NumericalWarning)  # a failure is an outcome like any other
        outcomes = (_run_timed if unit.jobs[0].timing else _run_untimed)(unit, device)
    return Report(
        [outcomes[job] for job in unit.jobs], hardware(device), time.perf_counter() - began
    )


def release_matrices() -> None:
    _blocks.clear()
    _warm.clear()


def _matrices(unit: Unit, raw: bool, device: torch.device) -> tuple[Tensor, Dense | Tensor]:
    """The unit's (T, 1, m, n) matrices, bare and as solvers should get them."""
    design, m = unit.design, unit.jobs[0].m
    key = (design, m, unit.family, unit.numbers, raw, device)
    if key in _blocks:
        _blocks.move_to_end(key)
        return _blocks[key][0].matrix, _blocks[key][0]
    size = len(unit.numbers) * design.n * (3 * m + 3 * design.n) * np.dtype(design.dtype).itemsize
    while _blocks and (
        len(_blocks) >= _KEPT_BLOCKS
        or size + sum(used for _, used in _blocks.values()) > total_memory(device) // 4
    ):
        _blocks.popitem(last=False)
    draws = np.stack([design.matrix(m, unit.family, number) for number in unit.numbers])
    if not raw:
        draws /= np.float32(math.sqrt(m))
    matrices = torch.from_numpy(draws[:, None]).to(device, getattr(torch, design.dtype))
    if unit.family:
        return matrices, matrices
    _blocks[key] = Dense(matrices), size
    return matrices, _blocks[key][0]


def _problems(
    design: Design, table: Sequence[Sequence[Job | None]], matrices: Tensor, raw: bool
) -> tuple[Tensor, Tensor]:
    """x and y for a (T, K) table of jobs, where row t uses matrix t. Gaps are zero."""
    m, n = matrices.shape[-2:]
    x = np.zeros((len(table), len(table[0]), n), dtype=np.float32)
    noise = np.zeros((*x.shape[:2], m), dtype=np.float32)
    for t, row in enumerate(table):
        for i, job in enumerate(row):
            if job is not None:
                x[t, i], normal = design.signal(m, job.k, job.trial)
                noise[t, i] = normal * (job.noise if raw else job.noise / math.sqrt(m))
    truth, errors = (torch.from_numpy(a).to(matrices.device, matrices.dtype) for a in (x, noise))
    return truth, truth @ matrices[:, 0].mT + errors


def _row_of(unit: Unit, job: Job) -> int:
    return unit.design.matrix_of(job.k, job.trial)[1] - unit.numbers.start


def _outcomes(result: Result, truth: Tensor, seconds: float | None = None) -> list[Outcome]:
    errors = relative_error(result.x.to(truth.device).reshape(truth.shape), truth)
    columns = (t.flatten().tolist() for t in (errors, result.iterations, result.status))
    return [
        Outcome(e if math.isfinite(e) else None, i if i >= 0 else None, status_name(s), seconds)
        for e, i, s in zip(*columns, strict=True)
    ]


def _run_untimed(unit: Unit, device: torch.device) -> dict[Job, Outcome]:
    (contender,) = unit.contenders.values()
    matrices, A = _matrices(unit, contender.raw, device)
    table: list[list[Job | None]] = [[] for _ in unit.numbers]
    for each in unit.jobs:
        table[_row_of(unit, each)].append(each)
    width = max(map(len, table))
    table = [row + [None] * (width - len(row)) for row in table]
    truth, y = _problems(unit.design, table, matrices, contender.raw)
    if not contender.batched:
        return {
            job: _outcomes(
                contender.solve_one(matrices[t, 0].clone(), y[t, i].clone(), job.k), truth[t, i]
            )[0]
            for t, row in enumerate(table)
            for i, job in enumerate(row)
            if job is not None
        }

    def field(name: str, gap: float) -> list[list[float]]:
        return [[gap if job is None else getattr(job, name) for job in row] for row in table]

    steps = (
        {} if unit.jobs[0].alpha is None else {name: field(name, 1) for name in ("alpha", "beta")}
    )
    result = contender.solve_batch(A, y, field("k", 0), truth, **steps)
    cells = zip((job for row in table for job in row), _outcomes(result, truth), strict=True)
    return {job: outcome for job, outcome in cells if job is not None}


def _run_timed(unit: Unit, device: torch.device) -> dict[Job, Outcome]:
    """Algorithms take turns on each problem, or on each batch, in an order that rotates."""
    matrices, _ = _matrices(unit, False, device)
    turns: dict[int, dict[str, list[Job]]] = {}
    for job in unit.jobs:
        turn = turns.setdefault(job.trial if job.timing == "latency" else 0, {})
        turn.setdefault(job.algorithm, []).append(job)
    outcomes: dict[Job, Outcome] = {}
    for number, turn in turns.items():
        names = list(turn)
        first = (number + unit.jobs[0].k) % len(names)
        for name in names[first:] + names[:first]:
            jobs, row = turn[name], _row_of(unit, turn[name][0])
            truth, y = _problems(unit.design, [jobs], matrices[row : row + 1], False)
            problem = (unit.contenders[name], matrices[row, 0], y[0], jobs[0].k, truth[0])
            if (key := (name, jobs[0].m, device)) not in _warm:
                _warm.add(key)
                _time(*problem)
            outcomes |= zip(jobs, _time(*problem), strict=True)
    return outcomes


def _time(contender: Contender, A: Tensor, y: Tensor, k: int, truth: Tensor) -> list[Outcome]:
    # A fresh copy is equally warm for everyone, and nothing derived from it is cached.
    A = A.clone()
    synchronize(A.device)
    began = time.perf_counter()
    if contender.batched:
        results, truths = [contender.solve_batch(A, y, k, truth)], [truth]
    else:
        results, truths = [contender.solve_one(A, row, k) for row in y], list(truth)
    synchronize(A.device)
    seconds = (time.perf_counter() - began) / len(y)
    return [o for r, x in zip(results, truths, strict=True) for o in _outcomes(r, x, seconds)]
