"""A check that users' solvers still reproduce their stored trials.

A hash of a solver's source cannot see everything that the solver depends on.
"""

import itertools
import math
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...core.context import user_stacklevel
from ..design.trials import Job, Outcome
from .algorithms import RAW_PREFIX, SOURCE_KEY
from .batches import split_into_batches
from .executors import Executor
from .plan import Plan
from .store import Store, rerun_advice

_LEAST, _MOST, _SECONDS = 6, 500, 1.0  # of successes, and as much again of failures
_RELATIVE, _ROUNDING_ULPS = 0.01, 100  # by which two errors may differ
# Noise of this many ulps shows whether a trial is sensitive to rounding.
_NUDGES = np.geomspace(1, 30, 12) * np.resize([1, -1], 12)
_MOST_EXCUSED, _TRIALS_PER_OUTLIER = 1 / 3, 200


def check_stored_trials(plan: Plan, executor: Executor, accelerator: bool, store: Store) -> None:
    stored = defaultdict(list)
    for job in store.outcomes:
        stored[job.algorithm].append(job)
    for name, algorithm in plan.algorithms.items():
        if algorithm.is_builtin or name not in stored:
            continue
        if algorithm.batched and SOURCE_KEY not in store.settings[f"algorithm {name}"]:
            plan.algorithms[name] = replace(algorithm, is_cut_off=True)
            warnings.warn(
                f"the stored trials of {name} were stopped as the paper's algorithms are, so its "
                f"new ones are too; to let it run to its own end, {rerun_advice(name)}",
                stacklevel=user_stacklevel(),
            )
        _Replay(plan, executor, accelerator, store).check(name, stored[name])


class _Replay:
    def __init__(self, plan: Plan, executor: Executor, accelerator: bool, store: Store) -> None:
        self._plan, self._executor, self._accelerator = plan, executor, accelerator
        self._store, self._eps = store, float(np.finfo(plan.design.dtype).eps)

    def check(self, name: str, jobs: list[Job]) -> None:
        known, sample = self._store.outcomes, self._sample(jobs)
        found = self._run(sample)
        changed = [job for job in sample if self._differences(known[job], found[job])]
        if len(changed) <= _MOST_EXCUSED * len(sample):
            unexplained = (job for job in changed if not self._is_sensitive_to_rounding(job))
            if not any(itertools.islice(unexplained, len(sample) // _TRIALS_PER_OUTLIER, None)):
                return
        job = changed[0]
        before, now = _describe(known[job]), _describe(found[job])
        raise self._store.conflict_error(
            f"trials that {name.removeprefix(RAW_PREFIX)} no longer repeats: {len(changed)} of "
            f"{len(sample)} differ, such as trial {job.trial} at m = {job.m} and k = {job.k}, "
            f"which had {before} and now has {'other iterates' if now == before else now}. "
            "Either the solver or "
            "something that it calls has changed, or it draws random numbers that the study "
            "cannot seed",
            rerun_advice(name),
        )

    def _sample(self, jobs: list[Job]) -> list[Job]:
        """Spread over the sizes. A worse solver shows in successes, a better one in failures."""
        sample = []
        for verdict in (True, False):
            alike = [job for job in jobs if self._store.outcomes[job].success == verdict]
            alike.sort(key=lambda job: (job.k / job.m, job.noise, job.setting, job.trial))
            seconds = sum(self._store.costs[job][1] for job in alike)
            count = np.clip(int(_SECONDS * len(alike) / (seconds or _SECONDS)), _LEAST, _MOST)
            places = np.linspace(0, len(alike) - 1, min(len(alike), count)).round()
            sample += [alike[int(place)] for place in places]
        return sample

    def _run(self, jobs: list[Job]) -> dict[Job, Outcome]:
        plan, by_setting, outcomes = self._plan, defaultdict(list), dict[Job, Outcome]()
        for job in dict.fromkeys(job._replace(timing="") for job in jobs):
            by_setting[job.setting].append(job)
        for alike in by_setting.values():
            batches = split_into_batches(
                alike, plan.design, plan.algorithms, self._accelerator, lambda _: 0
            )
            for batch in batches:
                self._executor.submit(batch)
            for _ in batches:
                batch, report = self._executor.next_finished()
                outcomes |= zip(batch.jobs, report.outcomes, strict=True)
        return {job: outcomes[job._replace(timing="")] for job in jobs}

    def _is_sensitive_to_rounding(self, job: Job) -> bool:
        """A stored trial ran in another batch, and perhaps on another device."""
        first, second = (self._run([job])[job] for _ in range(2))
        if self._differences(first, second):
            return False
        unexplained = self._differences(self._store.outcomes[job], first)
        earlier = [first]  # which may lie midway, and agree with runs that disagree with each other
        for size in _NUDGES.tolist():
            if not unexplained:
                break
            nudged = job._replace(noise=job.noise + size * self._eps)
            latest = self._run([nudged])[nudged]
            unexplained.difference_update(*(self._differences(each, latest) for each in earlier))
            earlier.append(latest)
        return not unexplained

    def _differences(self, first: Outcome, second: Outcome) -> set[str]:
        steps = [(each.iterations, len(each.history or ())) for each in (first, second)]
        one, other = ([each.error, *(each.history or ())] for each in (first, second))
        are_close = first.success == second.success and all(map(self._are_close, one, other))
        differences = set()
        if steps[0] != steps[1]:
            differences.add("iterations")
        if not are_close:
            differences.add("errors")
        return differences

    def _are_close(self, one: float | None, other: float | None) -> bool:
        if one is None or other is None:
            return one is other
        return math.isclose(one, other, rel_tol=_RELATIVE, abs_tol=_ROUNDING_ULPS * self._eps)


def _describe(outcome: Outcome) -> str:
    error = "no finite error" if outcome.error is None else f"an error of {outcome.error:.3g}"
    return error if outcome.iterations is None else f"{error} at iteration {outcome.iterations}"
