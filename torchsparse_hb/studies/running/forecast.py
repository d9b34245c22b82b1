"""How long trials should take, by the cost model. Those of one study differ a thousandfold."""

from collections import Counter
from typing import Any

import numpy as np
import torch

from ...linalg.costs import Costs, Load, Rates
from ...linalg.least_squares import LADDER
from ...linalg.policy import fit_flops
from ...native import basis
from ...native.loader import current
from ...solvers.algorithms.heavy_ball import PAPER_PARAMETERS
from ..design.expectations import usual_iterations
from ..design.trials import Job
from .contenders import Contender
from .plan import Plan

_IN_KERNEL = (*PAPER_PARAMETERS, "sp", "cosamp", "omp")
_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_LEVELS = 48  # of k, between which times are interpolated
_TOGETHER_ON_A_GPU, _TOGETHER_ON_A_CPU = 100, 16  # problems that usually share a product
_PROBLEMS_PER_MATRIX, _LAUNCHES_PER_ITERATION = 30, 100
# Fitted to real runs on a CPU. The kernel's rate over that of torch's products, and in its flops:
# what an entry of a block, of the Gram matrix and of a matrix read alone takes.
_KERNEL_SPEED, _PER_BLOCK_ENTRY, _PER_GRAM_ENTRY, _PER_LONE_ENTRY = 1.3, 150, 16, 20
_ALONE = 1.6  # a timed problem has one thread
_SECONDS_PER_DRAW, _SECONDS_PER_TRIAL, _SECONDS_PER_TIMED_TRIAL = (
    1.5e-8,
    4e-4,
    1.5e-3,
)  # on the host


class Forecast:
    def __init__(self, plan: Plan, rates: Rates, accelerator: bool) -> None:
        self._plan, self._rates, self._accelerator = plan, rates, accelerator
        self._tables: dict[tuple[str, int, str], np.ndarray] = {}
        self._trials: Counter[int] = Counter()  # by m
        for task in plan.tasks:
            for job, count in task.expected.items():
                self._trials[job.m] += count

    def seconds(self, job: Job) -> float:
        key = job.algorithm, job.m, job.timing
        if key not in self._tables:
            n = self._plan.design.n
            levels = np.unique(np.r_[np.linspace(1, job.m, _LEVELS).round(), n]).astype(int)
            self._tables[key] = np.interp(np.arange(n + 1), levels, self._trial(job, levels))
        return float(self._tables[key][job.k])

    def total(self) -> float:
        expected = (pair for task in self._plan.tasks for pair in task.expected.items())
        return sum(count * self.seconds(job) for job, count in expected)

    def _trial(self, job: Job, k: np.ndarray) -> np.ndarray:
        design, contender, m = self._plan.design, self._plan.contenders[job.algorithm], job.m
        costs = Costs(self._rates, m, design.n, getattr(torch, design.dtype), design.joint)
        is_alone = job.timing == "latency" or design.matrices == "fresh"
        is_plain = contender.solver in _IN_KERNEL and design.joint == 1
        if is_plain and not self._accelerator and current().library is not None:
            iteration = _in_kernel(costs, contender, k, is_alone) * (
                _ALONE if job.timing == "latency" else 1
            )
        else:
            together = _TOGETHER_ON_A_GPU if self._accelerator else _TOGETHER_ON_A_CPU
            iteration = _by_tensors(costs, contender, k, 1 if job.timing == "latency" else together)
        solving = usual_iterations(contender.solver, m, design.n, k) * iteration

        gram = costs.products(2.0 * m * design.n**2)
        drawing = _SECONDS_PER_DRAW * m * design.n
        sharers = 1 if design.matrices == "fresh" else self._trials[m] / design.pool
        if is_alone:  # it copies its matrix, and makes the Gram matrix if its blocks cost more
            blocks = costs.products(m * sum(contender.widths(design.n, k)) ** 2)
            solving += costs.passes(8 * m * design.n) + np.minimum(
                solving / iteration * blocks, gram
            )
        host = _SECONDS_PER_TIMED_TRIAL if job.timing else _SECONDS_PER_TRIAL
        return solving + (drawing + gram * (not is_alone)) / sharers + host


def _in_kernel(costs: Costs, contender: Contender, k: np.ndarray, is_alone: bool) -> Any:
    m, n = costs.m, costs.n
    by_rows = _PER_GRAM_ENTRY * n * k
    flops = _PER_LONE_ENTRY * m * n if is_alone else np.minimum(by_rows, 4.0 * m * n)
    for width in contender.widths(n, k):
        direct = fit_flops(m, width) - (width > m) * m * m * width  # it makes half of A A^T
        saved = basis.flops_saved(m, n, width) * (basis.suits(m, n) and not is_alone)
        flops = flops + direct - saved + _PER_BLOCK_ENTRY * np.minimum(width, m) ** 2
    return costs.products(flops) / _KERNEL_SPEED


def _by_tensors(costs: Costs, contender: Contender, k: np.ndarray, together: int) -> Any:
    """For each of the problems that run `together`."""
    load = Load(together, max(1, together / _PROBLEMS_PER_MATRIX), k, k)
    seconds = 2 * costs.product(load, costs.m, costs.n, costs.channels)
    seconds += costs.launches(_LAUNCHES_PER_ITERATION, waits=1)
    for width in contender.widths(costs.n, k):
        fit = load._replace(widest=width, narrowest=width)
        seconds = seconds + np.minimum.reduce([route.seconds(costs, fit) for route in LADDER[0]])
    return seconds / together


def roughly(seconds: float) -> str:
    unit, size = next((pair for pair in _UNITS if seconds >= 1.5 * pair[1]), _UNITS[-1])
    count = max(2, round(float(f"{seconds / size:.2g}")))
    return f"roughly {count:,} {unit}"
