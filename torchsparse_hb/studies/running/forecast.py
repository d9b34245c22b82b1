"""How long trials should take, by the cost model. Those of one study differ a thousandfold."""

import itertools
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch

from ...core.tensors import HOST
from ...linalg.costs import Costs, Load, Rates
from ...linalg.least_squares import LADDER
from ...linalg.policy import fit_flops
from ...linalg.rates import best_time, product_rate
from ...native import basis
from ...operators import Dense
from ...solvers.algorithms.merging import sp
from ..design.expectations import usual_iterations, usual_limit
from ..design.trials import Job
from .contenders import Contender
from .plan import Plan, Task

_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_LEVELS = 48  # of k, between which times are interpolated
_TOGETHER_ON_A_GPU, _TOGETHER_ON_A_CPU = 100, 16  # problems that usually share a call
_SAMPLE, _SAMPLE_ITERATIONS = (640, 2048, 280), 10  # m, n and k, too wide to get a tableau
_PROBLEMS_PER_MATRIX, _LAUNCHES_PER_ITERATION = 30, 30
# The rest is fitted to real runs on a CPU. The kernel's rate over that of torch's products; and in
# its flops, an entry of a block, of the Gram matrix, and of a matrix that is read for one problem.
_KERNEL_SPEED, _PER_BLOCK_ENTRY, _PER_GRAM_ENTRY, _PER_LONE_ENTRY = 1.5, 150, 24, 45
# Each way to fit runs so many times slower than a product.
_FACTOR_SLOWNESS, _ITERATION_SLOWNESS, _TABLEAU_SLOWNESS = 1.6, 2.6, 2.1
# The host's seconds: for each entry of a matrix and of a signal, for a trial, and for a timed one.
_PER_DRAW, _PER_SIGNAL_ENTRY, _PER_TRIAL, _PER_TIMED_TRIAL = 2e-8, 3e-7, 1e-4, 5e-4


class Forecast:
    def __init__(self, plan: Plan, rates: Rates, accelerator: bool) -> None:
        self._plan, self._rates, self._accelerator = plan, rates, accelerator
        self._tables: dict[tuple[str, int, str], np.ndarray] = {}

    def measured_on(self, device: torch.device) -> "Forecast":
        """The kernel is measured itself: its lead over torch differs twofold between processors."""
        if all(map(self._uses_kernel, self._plan.contenders.values())):
            rate = self._rates.product / _slowness_of_kernel(self._rates)
        else:
            rate = product_rate(device)
        return Forecast(self._plan, self._rates.with_products_at(rate), self._accelerator)

    def seconds(self, job: Job) -> float:
        key = job.algorithm, job.m, job.timing
        if key not in self._tables:
            n = self._plan.design.n
            levels = np.unique(np.r_[np.linspace(1, job.m, _LEVELS).round(), n]).astype(int)
            self._tables[key] = np.interp(np.arange(n + 1), levels, self._trial(job, levels))
        return float(self._tables[key][job.k])

    def of_trials(self, task: Task) -> float:
        return sum(count * self.seconds(job) for job, count in task.expected.items())

    def of_ending(self, task: Task) -> float:
        """An accelerator works on meanwhile."""
        return 0.0 if self._accelerator else task.ending_seconds

    def of_matrices(self, tasks: Iterable[Task]) -> dict[tuple[int, str], float]:
        """By m and form. Each form of a shared matrix is made for the first trial that needs it."""
        design, seconds = self._plan.design, dict[tuple[int, str], float]()
        if design.matrices == "fresh":
            return seconds
        for job in (job for task in tasks for job in itertools.islice(task.expected, 1)):
            costs, m, n = self._costs(job.m), job.m, design.n
            contender, each = self._plan.contenders[job.algorithm], {"drawn": _PER_DRAW * m * n}
            if job.timing != "latency":
                each["gram"] = costs.products(m * float(n) ** 2)  # half of it is mirrored
                widths = contender.widths(n, np.array([usual_limit(contender.solver, m, n)]))
                pays = any(basis.flops_saved(m, n, width) > 0 for width in widths)
                if self._uses_kernel(contender) and basis.suits(m, n) and pays:
                    each["tableau"] = costs.products(basis.flops_to_make(m, n))
            seconds |= {(m, form): design.pool * time for form, time in each.items()}
        return seconds

    def total(self) -> float:
        tasks = [task for task in self._plan.tasks if not task.is_repeat]
        own = sum(self.of_trials(task) + self.of_ending(task) for task in tasks)
        return own + sum(self.of_matrices(tasks).values())

    def _costs(self, m: int) -> Costs:
        design = self._plan.design
        return Costs(
            self._rates, m, design.n, getattr(torch, design.number_type.name), design.joint
        )

    def _trial(self, job: Job, k: np.ndarray) -> np.ndarray:
        design, contender, m = self._plan.design, self._plan.contenders[job.algorithm], job.m
        costs, is_timed_alone = self._costs(m), job.timing == "latency"
        has_own_matrix = is_timed_alone or design.matrices == "fresh"
        if self._uses_kernel(contender):
            iteration = _in_kernel(costs, contender, k, has_own_matrix)
        else:
            together = _TOGETHER_ON_A_GPU if self._accelerator else _TOGETHER_ON_A_CPU
            iteration = _by_tensors(costs, contender, k, 1 if is_timed_alone else together)
        iterations = usual_iterations(contender.solver, m, design.n, k)

        own = _PER_SIGNAL_ENTRY * design.n + (_PER_TIMED_TRIAL if job.timing else _PER_TRIAL)
        if has_own_matrix:  # it makes the Gram matrix only if its blocks would cost more
            blocks = costs.products(m * sum(contender.widths(design.n, k)) ** 2)
            gram = costs.products(1.5 * m * design.n**2)
            own = own + costs.passes(m * design.n) + np.minimum(iterations * blocks, gram)
        drawing = _PER_DRAW * m * design.n * (design.matrices == "fresh")
        return iterations * iteration + own + drawing

    def _uses_kernel(self, contender: Contender) -> bool:
        return not self._accelerator and contender.runs_in_kernel


def _slowness_of_kernel(rates: Rates) -> float:
    """Its real time over the forecast, for SP on noise. That takes a fraction of a second."""
    (m, n, k), random = _SAMPLE, torch.Generator().manual_seed(0)
    draw = partial(torch.randn, generator=random, dtype=torch.float32, device=HOST)
    A, y = Dense(draw(m, n)), draw(torch.get_num_threads(), m)
    solve = partial(sp, A, y, k, max_iter=_SAMPLE_ITERATIONS, normalize=False)
    each = _in_kernel(Costs(rates, m, n, y.dtype), Contender("sp", {}), np.array([k]), False)
    return best_time(solve, HOST) / float(int(solve().iterations.sum()) * each[0])


def _in_kernel(costs: Costs, contender: Contender, k: np.ndarray, has_own_matrix: bool) -> Any:
    m, n = costs.m, costs.n
    gradient = np.minimum(_PER_GRAM_ENTRY * n * k, 4.0 * m * n)
    flops = np.full(len(k), _PER_LONE_ENTRY * m * n) if has_own_matrix else gradient
    flops = flops * costs.channels
    for width in contender.widths(n, k):
        direct = fit_flops(m, width) - (width > m) * m * m * width  # it makes half of A A^T
        saved = basis.flops_saved(m, n, width) * (basis.suits(m, n) and not has_own_matrix)
        by_tableau = _TABLEAU_SLOWNESS * basis.flops_to_fit(m, n, width)
        factored = _FACTOR_SLOWNESS * (direct + _PER_BLOCK_ENTRY * np.minimum(width, m) ** 2)
        iterated = _ITERATION_SLOWNESS * basis.flops_to_iterate(m, width)
        flops = flops + np.where(saved > 0, by_tableau, np.minimum(factored, iterated))
    return costs.products(flops) / _KERNEL_SPEED


def _by_tensors(costs: Costs, contender: Contender, k: np.ndarray, together: int) -> Any:
    """For each of the problems that run `together`."""
    load = Load(together, max(1, together / _PROBLEMS_PER_MATRIX), k, k)
    seconds = 2 * costs.product(load, costs.m, costs.n, costs.channels)
    seconds = np.full(len(k), seconds + costs.launches(_LAUNCHES_PER_ITERATION, waits=1))
    for width in contender.widths(costs.n, k):
        fit = load._replace(widest=width, narrowest=width)
        seconds += np.minimum.reduce([route.seconds(costs, fit) for route in LADDER[0]])
    return seconds / together


def roughly(seconds: float) -> str:
    unit, size = next((pair for pair in _UNITS if seconds >= 1.5 * pair[1]), _UNITS[-1])
    count = max(2, round(float(f"{seconds / size:.2g}")))
    return f"roughly {count:,} {unit}"
