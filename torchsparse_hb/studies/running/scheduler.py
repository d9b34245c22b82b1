"""Which trials run when. On an accelerator, procedures that can share a call advance in step."""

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
from .progress import Meter
from .store import Store

_MOST_WASTE = 0.2  # arithmetic run ahead and not yet asked for, over that asked for
# Per procedure and iteration: a GPU takes longer to launch the work than to do it.
_IDLE_FLOPS = 2**28
_FLOPS_PER_DRAW = 100  # what drawing one entry of a matrix is worth, spread over the iterations


@dataclass(eq=False)
class _Lane:
    """Procedures whose jobs can share a call."""

    m: int
    timed: bool
    tasks: list[Task]


class Scheduler:
    def __init__(
        self, plan: Plan, store: Store, executor: Executor, accelerator: bool, meter: Meter
    ) -> None:
        self._plan, self._store, self._executor = plan, store, executor
        self._accelerator, self._meter = accelerator, meter
        self._lanes: dict[int, _Lane] = {}  # of the batches in flight, by their identity
        self._ahead: dict[Job, float] = {}  # paid for and not yet asked for, with their arithmetic
        self._asked_flops = 0.0
        self._fitter = ThreadPoolExecutor(1, "fits")
        self._fits: list[Future[Any]] = []

    def run(self) -> None:
        try:
            waiting = self._stages()
            self._meter.start(self._store.outcomes)
            while waiting or self._lanes:
                if waiting and self._has_room(waiting[0][0]):
                    if waiting[0][0].timed:
                        self._await_fits()
                    for lane in waiting.popleft():
                        self._step(lane)
                else:
                    self._collect()
            self._await_fits()
        finally:
            self._fitter.shutdown(cancel_futures=True)

    def _stages(self) -> deque[list[_Lane]]:
        """The procedures that the store leaves open, in lanes, grouped as they are opened."""
        lanes: dict[Hashable, _Lane] = {}
        for task in self._plan.tasks:
            if missing := task.advance(self._store.outcomes):
                job = missing[0]
                key = id(task) if job.timing else (job.m, job.setting, self._shares_calls_by(job))
                lanes.setdefault(key, _Lane(job.m, bool(job.timing), [])).tasks.append(task)

        def stage(lane: _Lane) -> Hashable:
            return lane.m if self._accelerator and not lane.timed else lane

        return deque(list(group) for _, group in itertools.groupby(lanes.values(), stage))

    def _shares_calls_by(self, job: Job) -> Hashable:
        algorithm = self._plan.algorithms[job.algorithm].with_setting(job.setting)
        if not (self._accelerator and algorithm.batched):
            return job.algorithm, job.noise
        if not algorithm.step_parameters:
            return job.algorithm
        general = algorithm.as_heavy_ball()
        return general.solver, general.raw, tuple(sorted(general.parameters.items()))

    def _has_room(self, lane: _Lane) -> bool:
        """Whether to open another stage. Opening it late lets it learn from its neighbours."""
        workers = self._executor.remote_workers
        if lane.timed or not self._accelerator:
            return workers > 0 or not self._lanes
        most = 2 * max(workers, 1)  # one batch on each device, and one being drawn
        open_stages = {each.m for each in self._lanes.values()}
        return len(self._lanes) < most and len(open_stages) < most

    def _collect(self) -> None:
        batch, report = self._executor.next_finished()
        self._store.add(batch.jobs, report)
        lane = self._lanes.pop(id(batch))
        if lane not in self._lanes.values():  # that was its last batch
            self._step(lane)
        self._meter.update(lane.tasks, self._store.outcomes)

    def _step(self, lane: _Lane) -> None:
        known, design, algorithms = self._store.outcomes, self._plan.design, self._plan.algorithms
        wanted: list[tuple[list[Job], LookAhead | None]] = []
        for task in lane.tasks:
            if missing := self._advance(task, lane):
                wanted.append((missing, task.look_ahead(task.request or [], known)))
        # Last requests are the large ones, so they wait for each other and make one call.
        wanted = [pair for pair in wanted if pair[1] is not None] or wanted
        jobs: dict[Job, None] = {}
        for missing, look_ahead in wanted:
            jobs |= dict.fromkeys(missing)
            if look_ahead and self._accelerator and algorithms[missing[0].algorithm].batched:
                jobs |= dict.fromkeys(self._look_ahead(missing, look_ahead))
        if jobs:
            for batch in split_into_batches(
                list(jobs), design, algorithms, self._accelerator, self._plan.cpu_seconds
            ):
                self._executor.submit(batch)
                self._lanes[id(batch)] = lane

    def _advance(self, task: Task, lane: _Lane) -> list[Job]:
        known = self._store.outcomes
        if task.rows is not None or task.fitting:
            return []
        if lane.timed or not self._accelerator:
            return task.advance(known)
        while task.request is not None and task.rows is None:
            if missing := task.lacking(known):
                return missing
            self._asked_flops += self._flops(task.request)
            for job in task.request:
                self._ahead.pop(job, None)
            if task.look_ahead(task.request, known) is None:  # only its fit is left
                task.fitting = True
                self._fits.append(self._fitter.submit(task.advance, known))
                break
            task.answer(known)
        return []

    def _look_ahead(self, missing: list[Job], look_ahead: LookAhead) -> list[Job]:
        known, chosen = self._store.outcomes, dict.fromkeys(missing)
        credit = _MOST_WASTE * self._asked_flops - sum(self._ahead.values())
        for group in look_ahead.likely:
            new = [job for job in group if job not in known and job not in chosen]
            if (cost := self._flops(new)) > credit:
                break
            credit -= cost
            chosen |= dict.fromkeys(new)
            self._ahead |= dict.fromkeys(new, cost / max(len(new), 1))
        idle = _IDLE_FLOPS - self._flops(list(chosen))
        for group in look_ahead.possible:
            new = [job for job in group if job not in known and job not in chosen]
            if (idle := idle - self._flops(new)) < 0:
                break
            chosen |= dict.fromkeys(new)
        return list(chosen)

    def _flops(self, jobs: list[Job]) -> float:
        """The arithmetic of one iteration of one procedure's `jobs`."""
        if not jobs:
            return 0.0
        design, m = self._plan.design, jobs[0].m
        algorithm = self._plan.algorithms[jobs[0].algorithm]
        draw = _FLOPS_PER_DRAW * m * design.n * (design.matrices == "fresh")
        levels = Counter(job.k for job in jobs)
        return sum(count * (algorithm.flops(m, design.n, k) + draw) for k, count in levels.items())

    def _await_fits(self) -> None:
        while self._fits:
            self._fits.pop().result()
