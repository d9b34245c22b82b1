"""Running a study: its searches ask for trials, which come from the store or are run and stored.

A search is a generator that yields lists of jobs and is sent their outcomes. It depends on nothing
else, so replaying it against the store resumes it exactly where it stopped.
"""

import contextlib
import dataclasses
import os
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypedDict

import torch
from tqdm import tqdm

from ..io.tables import FORMAT, INFO_FILE, Table, write_folder
from .contenders import Contender
from .executors import Executor, open_executor
from .jobs import Job, Outcome, units_for
from .problems import Design
from .results import Study
from .store import Store, versions

Rows = dict[str, list[dict[str, Any]]]  # by table
Search = Generator[list[Job], list[Outcome], Rows]


class StudyOptions(TypedDict, total=False):
    """The keyword arguments that every study takes; docs/studies.md describes them."""

    seed: int
    dtype: str
    support: str
    matrices: str
    ensemble: str
    nonzeros: str
    device: str | torch.device
    out: str | os.PathLike[str] | None
    workers: int | None
    scheduler: str | None
    progress: bool


def design_from(options: StudyOptions, n: int, pool: int) -> Design:
    if unknown := sorted(set(options) - set(StudyOptions.__annotations__)):
        valid = ", ".join(StudyOptions.__annotations__)
        raise TypeError(f"this study has no argument {unknown[0]!r}; all studies take {valid}")
    names = {each.name for each in dataclasses.fields(Design)}
    chosen: dict[str, Any] = {name: value for name, value in options.items() if name in names}
    return Design(n, pool, **chosen)


@dataclass
class Task:
    search: Search
    cost: int = 1  # relative, for the estimate of the time left
    labels: dict[str, Any] = field(default_factory=dict)  # extra columns for its trials
    asked: list[Job] = field(default_factory=list)
    waiting_for: list[Job] | None = None
    rows: Rows = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    study: str
    design: Design
    contenders: dict[str, Contender]
    settings: dict[str, Any]  # those beyond the design that stored trials must agree on
    tasks: list[Task]
    tables: tuple[str, ...]
    largest_m: int
    problems_per_matrix: int
    trial_columns: Callable[[Job], dict[str, Any]] = lambda job: {}


def run_study(plan: Plan, options: StudyOptions) -> Study:
    out = options.get("out")
    folder = None if out is None else Path(out)
    settings = {"study": plan.study, **plan.settings, **dataclasses.asdict(plan.design)}
    settings |= {f"algorithm {name}": each.identity() for name, each in plan.contenders.items()}
    outputs = [INFO_FILE, *(f"{name}.csv" for name in (*plan.tables, "trials"))]
    place = (str(options.get("device", "auto")), options.get("workers"), options.get("scheduler"))
    with open_executor(*place) as executor:
        accelerator = executor.check(plan.design, plan.largest_m, plan.problems_per_matrix)
        with contextlib.closing(Store(folder, settings, outputs)) as store:
            with _progress_bar(plan, options.get("progress", True)) as bar:
                _Schedule(plan, store, executor, accelerator).run(bar)
            study = _assemble(plan, store, settings)
            if folder is not None:  # still under the store's lock
                write_folder(folder, study.tables, study.info)
                study.save_figures(folder)
    return study


class _Schedule:
    """Moves each task on as far as stored outcomes allow, and submits the jobs it then lacks."""

    def __init__(self, plan: Plan, store: Store, executor: Executor, accelerator: bool) -> None:
        self._plan, self._store, self._executor = plan, store, executor
        self._accelerator = accelerator
        self._submitted: set[Job] = set()
        self._waiters: dict[Job, list[Task]] = {}
        self._units_running = 0

    def run(self, bar: tqdm) -> None:
        unstarted = deque(self._plan.tasks)
        while unstarted or self._units_running:
            if unstarted and (self._executor.parallel or not self._units_running):
                self._advance(unstarted.popleft(), bar)
                continue
            unit, report = self._executor.next_finished()
            self._units_running -= 1
            self._store.add(unit.jobs, report)
            bar.set_postfix_str(f"{len(self._store.outcomes)} trials", refresh=False)
            bar.update(0)
            for task in [task for job in unit.jobs for task in self._waiters.pop(job, [])]:
                self._advance(task, bar)

    def _advance(self, task: Task, bar: tqdm) -> None:
        known = self._store.outcomes
        while not (missing := [job for job in task.waiting_for or [] if job not in known]):
            answer: Any = task.waiting_for and [known[job] for job in task.waiting_for]
            try:
                task.waiting_for = task.search.send(answer)
            except StopIteration as end:
                task.rows = end.value
                if self._submitted.isdisjoint(task.asked):  # stored work says nothing of speed
                    bar.total = (bar.total or 0) - task.cost
                else:
                    bar.update(task.cost)
                return
            task.asked += task.waiting_for
        new = [job for job in missing if job not in self._submitted]
        self._submitted.update(new)
        for unit in units_for(new, self._plan.design, self._plan.contenders, self._accelerator):
            self._executor.submit(unit)
            self._units_running += 1
        self._waiters.setdefault(missing[-1], []).append(task)


def _progress_bar(plan: Plan, shown: bool) -> tqdm:
    return tqdm(
        total=sum(task.cost for task in plan.tasks),
        desc=plan.study,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left{postfix}",
        disable=not shown,
        mininterval=0.5,
        miniters=0,
        smoothing=0,
    )


def _assemble(plan: Plan, store: Store, settings: dict[str, Any]) -> Study:
    tables = {
        name: Table(r for task in plan.tasks for r in task.rows.get(name, []))
        for name in plan.tables
    }
    tables["trials"] = Table(
        {
            "algorithm": job.algorithm,
            "noise": job.noise,
            "m": job.m,
            "k": job.k,
            "trial": job.trial,
            **task.labels,
            **plan.trial_columns(job),
            "success": int(store.outcomes[job].success),
            **store.outcomes[job]._asdict(),
        }
        for task in plan.tasks
        for job in dict.fromkeys(task.asked)
    )
    costs = {job: store.costs[job] for task in plan.tasks for job in task.asked}
    info = {
        "format": FORMAT,
        "study": plan.study,
        "settings": settings,
        "versions": versions(),
        "hardware": sorted({hardware for hardware, _ in costs.values()}),
        "timed_on": sorted({hardware for job, (hardware, _) in costs.items() if job.timing}),
        "compute_seconds": round(sum(seconds for _, seconds in costs.values()), 1),
        "tables": {name: list(table[0]) if table else [] for name, table in tables.items()},
    }
    return Study(tables, info)
