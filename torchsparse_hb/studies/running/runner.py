"""Running a study from its plan to its tables."""

import contextlib
import dataclasses
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from ...core.callers import depth_in_package
from ...core.tensors import whole_number
from ...io.tables import INFO_FILE, Table, described, write_folder
from ...native.loader import chosen, kernel
from ...solvers.algorithm import Algorithm
from ..design.results import Study
from ..design.trials import Job, Outcome
from .algorithms import MOST_ITERATIONS, RAW
from .executors import open_executor
from .plan import Plan, StudyOptions
from .progress import Meter
from .replay import vet_stored_trials
from .scheduler import Scheduler
from .store import Store, versions


def run_study(plan: Plan, options: StudyOptions) -> Study:
    out, budget = options.get("out"), options.get("memory_budget")
    folder = None if out is None else Path(out)
    if budget is not None:
        budget = whole_number(budget, "memory_budget (in bytes)", 1)
    dropped, choice = _to_rerun(plan, options), str(options.get("kernel") or chosen())
    for algorithm in plan.algorithms.values():
        algorithm.check_structure(plan.design.structure_options())
    outputs = [INFO_FILE, *(f"{name}.csv" for name in (*plan.tables, "trials"))]
    device = str(options.get("device", "auto"))
    workers, scheduler = options.get("workers"), options.get("scheduler")
    with kernel(choice), open_executor(device, workers, scheduler, budget) as executor:
        executor.check(plan.design, plan.largest_m)  # before a matrix of that size is drawn
        expected = [job for task in plan.tasks for job in task.expected]
        design, marks = plan.design.sampled([(job.m, job.k) for job in expected] or [(1, 1)])
        plan = dataclasses.replace(plan, design=design)
        accelerator = executor.check(design, plan.largest_m)
        settings = _settings(plan) | ({"kernel": choice} if any(j.timing for j in expected) else {})
        vet = partial(vet_stored_trials, plan, executor, accelerator)
        with contextlib.closing(Store(folder, settings | marks, outputs, dropped, vet)) as store:
            is_on_this_cpu = scheduler is None and not accelerator
            meter = Meter(plan, options.get("progress", True), is_on_this_cpu)
            with contextlib.closing(meter):
                Scheduler(plan, store, executor, accelerator, meter).run()
            study = _assemble(plan, store, settings)
            if folder is not None:  # still under the store's lock
                write_folder(folder, study.tables, study.info)
                study.save_figures(folder)
                if any((folder / f"{name}.tex").exists() for name in plan.tables):
                    study.save_latex(folder)  # or a paper would go on including the old numbers
    _warn_of_default_limits(plan, study.trials)
    if len(timed_on := study.info["timed_on"]) > 1:
        warnings.warn(
            f"this study mixes times from {' and from '.join(timed_on)}. "
            "To compare its algorithms, run all of it on one device, into a new folder",
            RuntimeWarning,
            stacklevel=depth_in_package(),
        )
    return study


def _warn_of_default_limits(plan: Plan, trials: Table) -> None:
    """An `Algorithm` that sets no limit has a far lower one than our solvers then get."""
    for name, algorithm in plan.algorithms.items():
        if algorithm.is_builtin or plan.rules.stopping == "paper" or plan.rules.recorded_iterations:
            continue
        cut = trials.where(
            algorithm=name, success=0, status="max_iter", iterations=Algorithm.max_iter
        )
        if cut and "max_iter" not in algorithm.parameters:
            warnings.warn(
                f"{len(cut)} trial(s) of {name} failed at the default limit of "
                f"{Algorithm.max_iter} iterations, where ours get {MOST_ITERATIONS}; "
                "set max_iter in its class or its parameters",
                stacklevel=depth_in_package(),
            )


def _to_rerun(plan: Plan, options: StudyOptions) -> list[str]:
    given: Any = options.get("rerun") or []
    names = list(given) if isinstance(given, list | tuple | set) else [given]
    known = [name for name in plan.algorithms if not name.startswith(RAW)]
    if stray := [name for name in names if name not in known]:
        raise ValueError(f"rerun names {stray[0]!r}, but the study runs only {known}")
    return names


def _settings(plan: Plan) -> dict[str, Any]:
    settings = {"study": plan.study, **plan.settings, **plan.design.settings()}
    settings |= {"success": plan.rules.success, "stopping": plan.rules.stopping}
    return settings | {f"algorithm {n}": each.identity() for n, each in plan.algorithms.items()}


def _trial(job: Job, labels: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
    row = {name: getattr(job, name) for name in ("algorithm", "noise", "m", "k", "trial")} | labels
    row |= {} if job.alpha is None else {"alpha": job.alpha, "beta": job.beta}
    row["success"] = int(outcome.success)
    row |= {name: getattr(outcome, name) for name in ("error", "iterations", "status", "seconds")}
    if outcome.found_support is not None:
        row |= {"oracle_error": outcome.oracle_error, "found_support": int(outcome.found_support)}
    return row | {"backend": outcome.backend or ""}


def _assemble(plan: Plan, store: Store, settings: dict[str, Any]) -> Study:
    tables = {
        name: Table(
            sorted((r for t in plan.tasks for r in (t.rows or {}).get(name, [])), key=plan.rank)
        )
        for name in plan.tables
    }
    tables["trials"] = Table(
        _trial(job, task.labels, store.outcomes[job]) for task in plan.tasks for job in task.asked
    )
    for table in tables.values():
        if not any(row.get("backend") for row in table):  # nothing was timed, or in format 1
            for row in table:
                row.pop("backend", None)
    costs = {job: store.costs[job] for task in plan.tasks for job in task.asked}
    info = {
        "study": plan.study,
        "settings": settings,
        "versions": versions(),
        "hardware": sorted({hardware for hardware, _ in costs.values()}),
        "timed_on": sorted({hardware for job, (hardware, _) in costs.items() if job.timing}),
        "compute_seconds": round(sum(seconds for _, seconds in costs.values()), 1),
    }
    return Study(tables, info | described(tables))
