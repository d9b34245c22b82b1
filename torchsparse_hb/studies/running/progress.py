"""A study's progress, shown as a bar in a terminal or a notebook, and as a few lines in a log."""

import sys
import time
from collections.abc import Iterable
from typing import NamedTuple

import torch
from tqdm import tqdm

from .plan import KnownOutcomes, Plan, Task

# The interval between a log's lines doubles from the first of these seconds up to the second.
_FIRST_INTERVAL, _MAX_INTERVAL = 10.0, 600.0
_LONG_STUDY_SECONDS = 300.0
_SECONDS_PER_UNIT = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


class _Count(NamedTuple):
    """A trial's work is taken to be its m, which predicts its time better than its flops do."""

    trials_done: int = 0
    trials: int = 0
    work_done: int = 0
    work: int = 0

    def trials_text(self) -> str:
        return f"{self.trials_done:,} of {self.trials:,} trials"

    def times_format(self) -> str:
        # tqdm shows "?" until it has a pace, which a study that was already finished never gets.
        if self.work_done == self.work:
            return "{elapsed} elapsed, 00:00 left"
        return "{elapsed} elapsed, {remaining} left"


class ProgressMeter:
    """Counts trials, and estimates the time left from the pace of this run alone."""

    def __init__(self, plan: Plan, enabled: bool, is_on_this_cpu: bool) -> None:
        self._plan = plan
        self._enabled = enabled
        self._is_on_this_cpu = is_on_this_cpu
        self._counts: dict[int, _Count] = {}  # by the id of each task
        self._bar: tqdm | None = None
        self._began = time.monotonic()
        self._stored_work = 0
        self._next_line_at = _FIRST_INTERVAL
        self._last_printed: _Count | None = None

    def start(self, known: KnownOutcomes) -> None:
        if not self._enabled:
            return
        self._recount(self._plan.tasks, known)
        if self._is_on_this_cpu:
            self._warn_if_long()
        total = self._total()
        self._began = time.monotonic()
        self._stored_work = total.work_done
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            self._bar = tqdm(
                desc=self._plan.study,
                total=total.work,
                initial=total.work_done,
                postfix=total.trials_text(),
                bar_format="{desc}: {percentage:3.0f}%|{bar}| "
                + total.times_format()
                + "{postfix}",
                miniters=0,
                smoothing=0,
            )
        else:
            self._print_line()

    def update(self, tasks: list[Task], known: KnownOutcomes) -> None:
        if not self._enabled:
            return
        self._recount(tasks, known)
        elapsed = time.monotonic() - self._began
        if self._bar is not None:
            total = self._total()
            self._bar.total = total.work
            self._bar.set_postfix_str(total.trials_text(), refresh=False)
            self._bar.update(total.work_done - self._bar.n)
        elif elapsed >= self._next_line_at:
            self._next_line_at = elapsed + min(elapsed, _MAX_INTERVAL)
            self._print_line()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._counts and self._total() != self._last_printed:
            self._print_line()

    def _warn_if_long(self) -> None:
        plan = self._plan
        seconds = 0.0
        for task in plan.tasks:
            count = self._counts.get(id(task))
            if count is not None and count.trials_done < count.trials:
                whole = sum(plan.cpu_seconds(job) * trials for job, trials in task.expected.items())
                seconds += whole * (1 - count.trials_done / count.trials)
        seconds /= torch.get_num_threads()
        if seconds > _LONG_STUDY_SECONDS:
            shortcuts = ", ".join(("--preset quick", *plan.shortcuts, "fewer --trials"))
            print(
                f"This will take {rough_duration(seconds)} on this CPU. What is stored in its "
                f"folder survives Ctrl-C.\nQuicker choices: {shortcuts}, or --device cuda.",
                file=sys.stderr,
            )

    def _recount(self, tasks: Iterable[Task], known: KnownOutcomes) -> None:
        for task in tasks:
            if not task.is_duplicate:
                self._counts[id(task)] = _count_trials(task, known)

    def _total(self) -> _Count:
        return _Count(*(sum(column) for column in zip(*self._counts.values(), strict=True)))

    def _print_line(self) -> None:
        total = self._last_printed = self._total()
        times = tqdm.format_meter(
            total.work_done,
            total.work,
            time.monotonic() - self._began,
            bar_format=total.times_format(),
            initial=self._stored_work,
        )
        print(f"{self._plan.study}: {total.trials_text()}, {times}", file=sys.stderr, flush=True)


def _count_trials(task: Task, known: KnownOutcomes) -> _Count:
    trials = len(task.requested)
    work = sum(job.m for job in task.requested)
    if task.has_all_outcomes:
        return _Count(trials, trials, work, work)
    missing = task.missing_jobs(known)
    expected_work = sum(job.m * count for job, count in task.expected.items())
    return _Count(
        trials_done=trials - len(missing),
        trials=max(trials, sum(task.expected.values())),
        work_done=work - sum(job.m for job in missing),
        work=max(work, expected_work),
    )


def rough_duration(seconds: float) -> str:
    """Give a time to two significant digits, in the largest unit of which it has at least 1.5."""
    fitting = ((unit, size) for unit, size in _SECONDS_PER_UNIT if seconds >= 1.5 * size)
    unit, size = next(fitting, _SECONDS_PER_UNIT[-1])
    count = max(2, round(float(f"{seconds / size:.2g}")))
    return f"roughly {count:,} {unit}"
