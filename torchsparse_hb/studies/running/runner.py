"""Running a study from its plan to its tables."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

from ...core.callers import depth_in_package
from ...core.devices import resolve_device
from ...core.tensors import whole_number
from ...io.tables import FORMAT, INFO_FILE, Table, write_folder
from ..design.results import Study
from .executors import open_executor
from .plan import Plan, StudyOptions
from .progress import Meter
from .scheduler import Scheduler
from .store import Store, versions


def run_study(plan: Plan, options: StudyOptions) -> Study:
    out, budget = options.get("out"), options.get("memory_budget")
    folder = None if out is None else Path(out)
    if budget is not None:
        budget = whole_number(budget, "memory_budget (in bytes)", 1)
    settings = {"study": plan.study, **plan.settings, **plan.design.settings()}
    settings |= {f"algorithm {name}": each.identity() for name, each in plan.contenders.items()}
    outputs = [INFO_FILE, *(f"{name}.csv" for name in (*plan.tables, "trials"))]
    device = str(options.get("device", "auto"))
    workers, scheduler = options.get("workers"), options.get("scheduler")
    with open_executor(device, workers, scheduler, budget) as executor:
        accelerator = executor.check(plan.design, plan.largest_m)
        with contextlib.closing(Store(folder, settings, outputs)) as store:
            # This process must not take memory on a GPU that belongs to a worker.
            is_elsewhere = scheduler is not None or (workers is not None and accelerator)
            here = None if is_elsewhere else resolve_device(device)
            meter = Meter(plan, options.get("progress", True), accelerator, here)
            with contextlib.closing(meter):
                Scheduler(plan, store, executor, accelerator, meter).run()
            study = _assemble(plan, store, settings)
            if folder is not None:  # still under the store's lock
                write_folder(folder, study.tables, study.info)
                study.save_figures(folder)
    if len(timed_on := study.info["timed_on"]) > 1:
        warnings.warn(
            f"this study mixes times from {' and from '.join(timed_on)}. "
            "To compare its algorithms, run all of it on one device, into a new folder",
            RuntimeWarning,
            stacklevel=depth_in_package(),
        )
    return study


def _assemble(plan: Plan, store: Store, settings: dict[str, Any]) -> Study:
    tables = {
        name: Table(r for task in plan.tasks for r in (task.rows or {}).get(name, []))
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
            **({} if job.alpha is None else {"alpha": job.alpha, "beta": job.beta}),
            "success": int(store.outcomes[job].success),
            **store.outcomes[job]._asdict(),
        }
        for task in plan.tasks
        for job in task.asked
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
