"""Running a study, from its plan to its tables."""

import contextlib
import dataclasses
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import torch

from ...core.context import user_stacklevel
from ...core.devices import resolve_device
from ...core.tensors import HOST, checked_int
from ...io.tables import INFO_FILE, Table, described, write_folder
from ...native.loader import chosen, kernel
from ..design.options import StudyOptions
from ..design.results import Study
from ..design.trials import Job, Outcome
from .draws import preserve_rng_state
from .executors import open_executor
from .plan import Plan
from .progress import ProgressMeter
from .scheduler import Scheduler
from .staleness import chosen_names, reconcile, study_settings
from .store import Store, versions


def run_study(plan: Plan, options: StudyOptions) -> Study:
    """Run the trials that the folder `out` does not hold yet, and write and return the tables."""
    out = options.get("out")
    folder = None if out is None else Path(out)
    budget = options.get("memory_budget")
    if budget is not None:
        budget = checked_int(budget, "memory_budget (in bytes)", 1)
    rerun, keep = chosen_names(plan, options.get("rerun") or [], options.get("keep") or [])
    kernel_choice = str(options.get("kernel") or chosen())
    settings = study_settings(plan, kernel_choice)  # No code of the user's has run yet.
    device = str(options.get("device", "auto"))
    address = options.get("scheduler")

    with contextlib.ExitStack() as stack:
        stack.enter_context(kernel(kernel_choice))
        executor = stack.enter_context(
            open_executor(device, options.get("workers"), address, budget)
        )
        executor.check(plan.design, plan.largest_m)  # The probe may draw a matrix of that size.
        first = plan.expected_jobs[0]
        plan = dataclasses.replace(plan, design=plan.design.probe(first.m, first.k))
        accelerator = executor.check(plan.design, plan.largest_m)
        # A user's solver may hold tensors on the device, unless only a cluster has one.
        _check_algorithms(plan, resolve_device(device) if address is None else HOST)

        outputs = [INFO_FILE, *(f"{name}.csv" for name in (*plan.tables, "trials"))]
        store = stack.enter_context(contextlib.closing(Store(folder, outputs)))
        settings = reconcile(store, plan, settings, rerun, keep)
        store.start_run(settings)

        is_on_this_cpu = address is None and not accelerator
        meter = ProgressMeter(plan, options.get("progress", True), is_on_this_cpu)
        with contextlib.closing(meter):
            Scheduler(plan, store, executor, accelerator, meter).run()
        study = _assemble_study(plan, store, settings)
        if folder is not None:  # The open store keeps other runs out of the folder.
            _write_outputs(study, plan, folder)
    _warn_of_limits(plan, store)
    _warn_of_mixed_timings(study.info["timed_on"])
    return study


def _check_algorithms(plan: Plan, device: torch.device) -> None:
    """Try each algorithm's parameters at the smallest and the largest size of the study."""
    sizes = defaultdict(list)
    for job in plan.expected_jobs:
        sizes[job.algorithm, job.setting].append((job.m, job.k))
    for (name, setting), its_sizes in sizes.items():
        algorithm = plan.algorithms[name].with_setting(setting)
        for m, k in sorted({min(its_sizes), (plan.largest_m, max(its_sizes)[1])}):
            with preserve_rng_state(device):
                algorithm.check(plan.design, m, k, device)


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
        "titles": _titles(plan),
        "versions": versions(),
        "hardware": sorted({hardware for hardware, _ in costs.values()}),
        "timed_on": sorted({hardware for job, (hardware, _) in costs.items() if job.timing}),
        "compute_seconds": round(sum(seconds for _, seconds in costs.values()), 1),
    }
    return Study(tables, info | described(tables))


def _titles(plan: Plan) -> dict[str, str]:
    """Return the registered titles of those users' solvers that the study has not renamed."""
    return {
        name: algorithm.info.title
        for name, algorithm in plan.algorithms.items()
        if not algorithm.is_builtin
        and algorithm.info.title
        and name.lower() == getattr(algorithm.function, "__name__", "").lower()
    }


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


def _warn_of_limits(plan: Plan, store: Store) -> None:
    """Warn if more iterations would have changed what the study shows of a user's solver."""
    counts = Counter(
        (task.labels.get("algorithm", job.algorithm), store.outcomes[job].iterations)
        for task in plan.tasks
        for job in task.requested
        if store.outcomes[job].was_cut_short
    )
    for (name, limit), count in counts.items():
        warnings.warn(
            f"{count} trial(s) of {name} met its limit of {limit} iterations while the residual "
            "was still falling; raise max_iter in its parameters or its code",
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
