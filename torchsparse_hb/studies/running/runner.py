"""Running a study, from its plan to its tables."""

import contextlib
import dataclasses
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from ...core.context import user_stacklevel
from ...core.tensors import checked_int
from ...io.tables import INFO_FILE, Table, described, write_folder
from ...native.loader import chosen, kernel
from ...solvers.algorithm import Algorithm
from ..design.results import Study
from ..design.trials import Job, Outcome
from .algorithms import OWN_STOPPING_MAX_ITER, RAW_PREFIX
from .executors import Executor, open_executor
from .plan import Plan, StudyOptions
from .progress import ProgressMeter
from .replay import check_stored_trials
from .scheduler import Scheduler
from .store import Store, versions


def run_study(plan: Plan, options: StudyOptions) -> Study:
    """Run the trials that the folder `out` does not hold yet, and write and return the tables."""
    out = options.get("out")
    folder = None if out is None else Path(out)
    budget = options.get("memory_budget")
    if budget is not None:
        budget = checked_int(budget, "memory_budget (in bytes)", 1)
    rerun = _algorithms_to_rerun(plan, options)
    kernel_choice = str(options.get("kernel") or chosen())
    for algorithm in plan.algorithms.values():
        algorithm.check_structure(plan.design.structure_options())
    device = str(options.get("device", "auto"))
    address = options.get("scheduler")

    with contextlib.ExitStack() as stack:
        stack.enter_context(kernel(kernel_choice))
        executor = stack.enter_context(
            open_executor(device, options.get("workers"), address, budget)
        )
        plan, checksums = _probe_design(plan, executor)
        accelerator = executor.check(plan.design, plan.largest_m)
        settings = _settings(plan, kernel_choice)

        outputs = [INFO_FILE, *(f"{name}.csv" for name in (*plan.tables, "trials"))]
        validate = partial(check_stored_trials, plan, executor, accelerator)
        store = Store(folder, settings | checksums, outputs, rerun, validate)
        stack.callback(store.close)

        is_on_this_cpu = address is None and not accelerator
        meter = ProgressMeter(plan, options.get("progress", True), is_on_this_cpu)
        with contextlib.closing(meter):
            Scheduler(plan, store, executor, accelerator, meter).run()
        study = _assemble_study(plan, store, settings)
        if folder is not None:  # The open store keeps other runs out of the folder.
            _write_outputs(study, plan, folder)
    _warn_of_default_max_iter(plan, study.trials)
    _warn_of_mixed_timings(study.info["timed_on"])
    return study


def _algorithms_to_rerun(plan: Plan, options: StudyOptions) -> list[str]:
    given: Any = options.get("rerun") or []
    names = list(given) if isinstance(given, list | tuple | set) else [given]
    valid = [name for name in plan.algorithms if not name.startswith(RAW_PREFIX)]
    if unknown := [name for name in names if name not in valid]:
        raise ValueError(f"rerun names {unknown[0]!r}, but the study runs only {valid}")
    return names


def _probe_design(plan: Plan, executor: Executor) -> tuple[Plan, dict[str, str]]:
    """Apply `Design.probe` at the sizes that the plan expects to run."""
    executor.check(plan.design, plan.largest_m)  # The probe may draw a matrix of that size.
    sizes = [(job.m, job.k) for task in plan.tasks for job in task.expected]
    design, checksums = plan.design.probe(sizes or [(1, 1)])
    return dataclasses.replace(plan, design=design), checksums


def _settings(plan: Plan, kernel_choice: str) -> dict[str, Any]:
    """Return the settings that stored trials must share with this run."""
    settings = {"study": plan.study, **plan.settings, **plan.design.settings()}
    settings |= {"success": plan.rules.success, "stopping": plan.rules.stopping}
    for name, algorithm in plan.algorithms.items():
        settings[f"algorithm {name}"] = algorithm.identity()
    if any(job.timing for task in plan.tasks for job in task.expected):
        settings["kernel"] = kernel_choice
    return settings


def _assemble_study(plan: Plan, store: Store, settings: dict[str, Any]) -> Study:
    tables = {}
    for name in plan.tables:
        rows = [row for task in plan.tasks for row in (task.rows or {}).get(name, [])]
        tables[name] = Table(sorted(rows, key=plan.sort_key))
    tables["trials"] = Table(
        _trial_row(job, task.labels, store.outcomes[job])
        for task in plan.tasks
        for job in task.requested
    )
    for table in tables.values():
        # Untimed trials have no back end, and format 1 did not record that of timed ones.
        if not any(row.get("backend") for row in table):
            for row in table:
                row.pop("backend", None)
    costs = {job: store.costs[job] for task in plan.tasks for job in task.requested}
    info = {
        "study": plan.study,
        "settings": settings,
        "versions": versions(),
        "hardware": sorted({hardware for hardware, _ in costs.values()}),
        "timed_on": sorted({hardware for job, (hardware, _) in costs.items() if job.timing}),
        "compute_seconds": round(sum(seconds for _, seconds in costs.values()), 1),
    }
    return Study(tables, info | described(tables))


def _trial_row(job: Job, labels: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
    row = {name: getattr(job, name) for name in ("algorithm", "noise", "m", "k", "trial")}
    row |= labels
    if job.alpha is not None:
        row |= {"alpha": job.alpha, "beta": job.beta}
    row["success"] = int(outcome.success)
    row |= {name: getattr(outcome, name) for name in ("error", "iterations", "status", "seconds")}
    if outcome.found_support is not None:
        row |= {"oracle_error": outcome.oracle_error, "found_support": int(outcome.found_support)}
    row["backend"] = outcome.backend or ""
    return row


def _write_outputs(study: Study, plan: Plan, folder: Path) -> None:
    write_folder(folder, study.tables, study.info)
    study.save_figures(folder)
    # LaTeX tables are refreshed if there are any, or a paper would keep including old numbers.
    if any((folder / f"{name}.tex").exists() for name in plan.tables):
        study.save_latex(folder)


def _warn_of_default_max_iter(plan: Plan, trials: Table) -> None:
    """Warn if a user's solver fails at the default limit, which is far below the built-in ones'."""
    if plan.rules.stopping == "paper" or plan.rules.recorded_iterations:
        return
    for name, algorithm in plan.algorithms.items():
        if algorithm.is_builtin or "max_iter" in algorithm.parameters:
            continue
        cut_off = trials.where(
            algorithm=name, success=0, status="max_iter", iterations=Algorithm.max_iter
        )
        if cut_off:
            warnings.warn(
                f"{len(cut_off)} trial(s) of {name} failed at the default limit of "
                f"{Algorithm.max_iter} iterations, where the built-in solvers get "
                f"{OWN_STOPPING_MAX_ITER}; set max_iter in its class or its parameters",
                stacklevel=user_stacklevel(),
            )


def _warn_of_mixed_timings(timed_on: list[str]) -> None:
    if len(timed_on) > 1:
        warnings.warn(
            f"this study mixes times from {' and from '.join(timed_on)}. "
            "To compare its algorithms, run all of it on one device, into a new folder",
            RuntimeWarning,
            stacklevel=user_stacklevel(),
        )
