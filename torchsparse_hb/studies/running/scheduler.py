"""The scheduler, which decides which trials run when.

On a CPU, one group of tasks runs at a time. An accelerator needs large solver calls, so there all
the tasks with one m advance together, and trials that a task will probably request are run early.
Only requested trials enter a study's tables, so the schedule never changes them.
"""

import itertools
from collections import Counter, deque
from collections.abc import Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from ..design.trials import Job
from .batches import split_into_batches
from .executors import Executor
from .plan import LookAhead, Plan, Task
from .progress import ProgressMeter
from .store import Store

# Likely jobs that are run early and not yet requested may cost this share of the requested ones.
_MAX_SPECULATION = 0.2
# Up to this many flops per task and iteration, a GPU takes longer to launch the work than to do it.
_IDLE_FLOPS = 2**28
# This is the cost of drawing one entry of a matrix, spread over a trial's iterations.
_FLOPS_PER_DRAW = 100


@dataclass(eq=False)
class _TaskGroup:
    """Tasks whose jobs can share a solver call."""

    m: int
    timed: bool
    tasks: list[Task]


class Scheduler:
    """Submits the jobs that a plan's tasks request, and stores their outcomes, until all finish."""

    def __init__(
        self,
        plan: Plan,
        store: Store,
        executor: Executor,
        accelerator: bool,
        meter: ProgressMeter,
    ) -> None:
        self._plan = plan
        self._store = store
        self._executor = executor
        self._accelerator = accelerator
        self._meter = meter
        self._running: dict[int, _TaskGroup] = {}  # the group of each submitted batch, by its id
        self._speculative_flops: dict[Job, float] = {}  # of likely jobs that are not yet requested
        self._requested_flops = 0.0
        self._fit_thread = ThreadPoolExecutor(1, "fits")
        self._fits: list[Future[Any]] = []

    def run(self) -> None:
        try:
            stages = self._stages()
            self._meter.start(self._store.outcomes)
            while stages or self._running:
                if stages and self._can_start(stages[0]):
                    stage = stages.popleft()
                    if stage[0].timed:  # A fit in the background would disturb the timing.
                        self._wait_for_fits()
                    for group in stage:
                        self._submit_next_jobs(group)
                else:
                    self._collect_one_batch()
            self._wait_for_fits()
        finally:
            self._fit_thread.shutdown(cancel_futures=True)

    def _stages(self) -> deque[list[_TaskGroup]]:
        """Group the tasks that the stored trials do not finish, and put the groups into stages.

        The groups of a stage start together. On an accelerator, consecutive untimed groups with
        one m form a stage, so that they use the same matrices. Any other group is its own stage.
        """
        groups: dict[Hashable, _TaskGroup] = {}
        for task in self._plan.tasks:
            if missing := task.advance(self._store.outcomes):
                job = missing[0]
                key = id(task) if job.timing else (job.m, job.setting, self._call_key(job))
                group = groups.setdefault(key, _TaskGroup(job.m, bool(job.timing), []))
                group.tasks.append(task)

        def stage_key(group: _TaskGroup) -> Hashable:
            return group.m if self._accelerator and not group.timed else group

        return deque(list(stage) for _, stage in itertools.groupby(groups.values(), stage_key))

    def _call_key(self, job: Job) -> Hashable:
        """Jobs with the same m, the same setting and the same key share a solver call."""
        algorithm = self._plan.algorithms[job.algorithm].with_setting(job.setting)
        if not (self._accelerator and algorithm.batched):
            return job.algorithm, job.noise
        if not algorithm.step_parameters:
            return job.algorithm
        # Each problem of a call has its own alpha and beta, so HTP can join HBHTP, for example.
        heavy_ball = algorithm.as_heavy_ball()
        return heavy_ball.solver, heavy_ball.raw, tuple(sorted(heavy_ball.parameters.items()))

    def _can_start(self, stage: list[_TaskGroup]) -> bool:
        """A stage starts as late as it can, because its look-ahead uses the earlier results."""
        workers = self._executor.remote_workers
        if stage[0].timed or not self._accelerator:
            return workers > 0 or not self._running
        # Each device can run one batch while the problems of another are drawn.
        return len(self._running) < 2 * max(workers, 1)

    def _collect_one_batch(self) -> None:
        batch, report = self._executor.next_finished()
        self._store.add(batch.jobs, report)
        group = self._running.pop(id(batch))
        if group not in self._running.values():
            self._submit_next_jobs(group)
        self._meter.update(group.tasks, self._store.outcomes)

    def _submit_next_jobs(self, group: _TaskGroup) -> None:
        plan = self._plan
        jobs = self._next_jobs(group)
        if not jobs:
            return
        for batch in split_into_batches(
            jobs, plan.design, plan.algorithms, self._accelerator, plan.cpu_seconds
        ):
            self._executor.submit(batch)
            self._running[id(batch)] = group

    def _next_jobs(self, group: _TaskGroup) -> list[Job]:
        """Advance the group's tasks, and return the distinct jobs that are to run next."""
        known = self._store.outcomes
        # All tasks advance first, because their completed requests pay for the look-ahead.
        if self._accelerator and not group.timed:
            missing_by_task = [self._advance_on_accelerator(task) for task in group.tasks]
        else:
            missing_by_task = [task.advance(known) for task in group.tasks]
        jobs: list[Job] = []
        last_requests: list[Job] = []
        for task, missing in zip(group.tasks, missing_by_task, strict=True):
            if not missing:
                continue
            look_ahead = task.look_ahead(task.request or [], known)
            if look_ahead is None:
                last_requests += missing
            elif self._accelerator and self._plan.algorithms[missing[0].algorithm].batched:
                jobs += self._with_look_ahead(missing, look_ahead)
            else:
                jobs += missing
        # The tasks' last requests are the large ones, so they wait for each other and share a call.
        return list(dict.fromkeys(jobs or last_requests))

    def _advance_on_accelerator(self, task: Task) -> list[Job]:
        """Do as `Task.advance` does, but count the flops of each completed request.

        The final step, which may fit a curve, goes to another thread to keep the device busy.
        """
        known = self._store.outcomes
        while task.request is not None and not task.has_all_outcomes:
            if missing := task.missing_jobs(known):
                return missing
            self._requested_flops += self._flops(task.request)
            for job in task.request:
                self._speculative_flops.pop(job, None)
            if task.look_ahead(task.request, known) is None:
                task.fitting = True
                self._fits.append(self._fit_thread.submit(task.advance, known))
            else:
                task.send_outcomes(known)
        return []

    def _with_look_ahead(self, missing: list[Job], look_ahead: LookAhead) -> list[Job]:
        """Return a task's `missing` jobs, followed by those that are worth running early."""
        known = self._store.outcomes
        chosen = dict.fromkeys(missing)

        # Likely jobs are paid for from an allowance, which gets their cost back once requested.
        allowance = _MAX_SPECULATION * self._requested_flops - sum(self._speculative_flops.values())
        for jobs in look_ahead.likely:
            new = [job for job in jobs if job not in known and job not in chosen]
            cost = self._flops(new)
            if cost > allowance:
                break
            allowance -= cost
            chosen |= dict.fromkeys(new)
            self._speculative_flops |= dict.fromkeys(new, cost / max(len(new), 1))

        # Jobs that are merely possible cost nothing while the call is too small to fill the device.
        idle_flops = _IDLE_FLOPS - self._flops(list(chosen))
        for jobs in look_ahead.possible:
            new = [job for job in jobs if job not in known and job not in chosen]
            idle_flops -= self._flops(new)
            if idle_flops < 0:
                break
            chosen |= dict.fromkeys(new)
        return list(chosen)

    def _flops(self, jobs: list[Job]) -> float:
        """Estimate the flops of one iteration of `jobs`, which belong to one task."""
        if not jobs:
            return 0.0
        design = self._plan.design
        m, n = jobs[0].m, design.n
        algorithm = self._plan.algorithms[jobs[0].algorithm]
        draw = _FLOPS_PER_DRAW * m * n if design.matrices == "fresh" else 0
        jobs_by_k = Counter(job.k for job in jobs)
        return sum(count * (algorithm.flops(m, n, k) + draw) for k, count in jobs_by_k.items())

    def _wait_for_fits(self) -> None:
        while self._fits:
            self._fits.pop().result()
