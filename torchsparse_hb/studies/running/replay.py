"""Whether users' solvers still give the trials that are stored. No hash sees all that they use."""

import math
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...core.callers import depth_in_package
from ..design.trials import Job, Outcome
from .contenders import RAW, SOURCE
from .executors import Executor
from .jobs import parcels_for
from .plan import Plan
from .store import Store, to_rerun

_OF_EACH_KIND = 6  # successes, and failures
_RELATIVE, _LAST_PLACES = 0.01, 100  # by which two errors may differ
_NUDGES = (2, 5, 11)  # noise in last places, which shows whether a trial hangs on rounding
_MOST_EXCUSED = 1 / 3


def vet_stored_trials(plan: Plan, executor: Executor, accelerator: bool, store: Store) -> None:
    stored = defaultdict(list)
    for job in store.outcomes:
        stored[job.algorithm].append(job)
    for name, contender in plan.contenders.items():
        if contender.is_ours or name not in stored:
            continue
        if contender.batched and SOURCE not in store.settings[f"algorithm {name}"]:
            plan.contenders[name] = replace(contender, is_cut_off=True)
            warnings.warn(
                f"the stored trials of {name} were stopped as the paper's algorithms are, so its "
                f"new ones are too; to let it run to its own end, {to_rerun(name)}",
                stacklevel=depth_in_package(),
            )
        _Replay(plan, executor, accelerator, store).check(name, stored[name])


class _Replay:
    def __init__(self, plan: Plan, executor: Executor, accelerator: bool, store: Store) -> None:
        self._plan, self._executor, self._accelerator = plan, executor, accelerator
        self._store, self._eps = store, float(np.finfo(plan.design.dtype).eps)

    def check(self, name: str, jobs: list[Job]) -> None:
        known, sample = self._store.outcomes, self._sample(jobs)
        found = {job: self._run(job) for job in sample}
        changed = [job for job in sample if self._differ(known[job], found[job])]
        are_few = len(changed) <= _MOST_EXCUSED * len(sample)
        if are_few and all(self._hangs_on_rounding(job, found[job]) for job in changed):
            return
        job = changed[0]
        raise self._store.refusal(
            f"trials that {name.removeprefix(RAW)} no longer repeats: {len(changed)} of "
            f"{len(sample)} differ, such as trial {job.trial} at m = {job.m} and k = {job.k}, "
            f"which had {_told(known[job])} and now has {_told(found[job])}. Either the solver or "
            "something that it calls has changed, or it draws random numbers that the study "
            "cannot seed",
            to_rerun(name),
        )

    def _sample(self, jobs: list[Job]) -> list[Job]:
        """Spread over the sizes. A worse solver shows in successes, a better one in failures."""
        sample = []
        for verdict in (True, False):
            alike = [job for job in jobs if self._store.outcomes[job].success == verdict]
            alike.sort(key=lambda job: (job.k / job.m, job.noise, job.setting, job.trial))
            places = np.linspace(0, len(alike) - 1, min(len(alike), _OF_EACH_KIND)).round()
            sample += [alike[int(place)] for place in places]
        return sample

    def _run(self, job: Job) -> Outcome:
        plan, jobs = self._plan, [job._replace(timing="")]
        (parcel,) = parcels_for(jobs, plan.design, plan.contenders, self._accelerator, lambda _: 0)
        self._executor.submit(parcel)
        return self._executor.next_finished()[1].outcomes[0]

    def _hangs_on_rounding(self, job: Job, found: Outcome) -> bool:
        """A stored trial ran in another batch, and perhaps on another device."""
        if self._differ(found, self._run(job)):
            return False
        nudged = (job._replace(noise=job.noise + size * self._eps) for size in _NUDGES)
        return any(self._differ(found, self._run(each)) for each in nudged)

    def _differ(self, first: Outcome, second: Outcome) -> bool:
        steps = [(each.iterations, len(each.history or ())) for each in (first, second)]
        if first.success != second.success or steps[0] != steps[1]:
            return True
        one, other = ([each.error, *(each.history or ())] for each in (first, second))
        return not all(map(self._are_close, one, other))

    def _are_close(self, one: float | None, other: float | None) -> bool:
        if one is None or other is None:
            return one is other
        return math.isclose(one, other, rel_tol=_RELATIVE, abs_tol=_LAST_PLACES * self._eps)


def _told(outcome: Outcome) -> str:
    error = "no finite error" if outcome.error is None else f"an error of {outcome.error:.3g}"
    return error + f" at iteration {outcome.iterations}" * (outcome.iterations is not None)
