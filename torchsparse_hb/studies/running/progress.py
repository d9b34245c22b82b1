"""A study's progress: a bar for a person, and a line now and then for a log."""

import sys
import time
from collections.abc import Iterable
from typing import NamedTuple

import torch
from tqdm import tqdm

from .plan import Known, Plan, Task

_FIRST_LINE, _LONGEST_SILENCE = 10.0, 600.0  # seconds
_LONG_STUDY = 300.0  # seconds
_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_TIMES = "{elapsed} elapsed, {remaining} left"


class _Count(NamedTuple):
    """A trial's work is taken to be its m, which predicts time better than its arithmetic does."""

    trials_done: int = 0
    trials: int = 0
    work_done: int = 0
    work: int = 0


class Meter:
    """Counts trials. The time left follows from the pace of this run alone."""

    def __init__(self, plan: Plan, shown: bool, is_on_this_cpu: bool) -> None:
        self._plan, self._shown, self._is_on_this_cpu = plan, shown, is_on_this_cpu
        self._counts: dict[int, _Count] = {}  # by task
        self._bar: tqdm | None = None
        self._began, self._next_line, self._stored_work = time.monotonic(), _FIRST_LINE, 0

    def start(self, known: Known) -> None:
        if not self._shown:
            return
        total = self._count(self._plan.tasks, known)
        if self._is_on_this_cpu:
            self._warn_if_long()
        self._began, self._stored_work = time.monotonic(), total.work_done
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            self._bar = tqdm(
                desc=self._plan.study,
                total=total.work,
                initial=total.work_done,
                postfix=_trials(total),
                bar_format="{desc}: {percentage:3.0f}%|{bar}| " + _TIMES + "{postfix}",
                miniters=0,
                smoothing=0,
            )
        else:
            self._print_line()

    def update(self, tasks: list[Task], known: Known) -> None:
        if not self._shown:
            return
        total, elapsed = self._count(tasks, known), time.monotonic() - self._began
        if self._bar is not None:
            self._bar.total = total.work
            self._bar.set_postfix_str(_trials(total), refresh=False)
            self._bar.update(total.work_done - self._bar.n)
        elif elapsed >= self._next_line:
            self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE)
            self._print_line()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._counts:
            self._print_line()

    def _warn_if_long(self) -> None:
        plan, seconds = self._plan, 0.0
        for task in plan.tasks:
            if (count := self._counts.get(id(task))) and count.trials_done < count.trials:
                whole = sum(plan.cpu_seconds(job) * number for job, number in task.expected.items())
                seconds += whole * (1 - count.trials_done / count.trials)
        seconds /= torch.get_num_threads()
        if seconds > _LONG_STUDY:
            quicker = ", ".join(("--preset quick", *plan.quicker, "fewer --trials"))
            print(
                f"This will take {roughly(seconds)} on this CPU. What is stored in its folder "
                f"survives Ctrl-C.\nQuicker choices: {quicker}, or --device cuda.",
                file=sys.stderr,
            )

    def _count(self, tasks: Iterable[Task], known: Known) -> _Count:
        """Count these tasks again, and return the sum over all of them."""
        for task in tasks:
            if not task.is_repeat:
                self._counts[id(task)] = _count_of(task, known)
        return _Count(*map(sum, zip(*self._counts.values(), strict=True)))

    def _print_line(self) -> None:
        total, elapsed = self._count((), {}), time.monotonic() - self._began
        times = tqdm.format_meter(
            total.work_done, total.work, elapsed, bar_format=_TIMES, initial=self._stored_work
        )
        print(f"{self._plan.study}: {_trials(total)}, {times}", file=sys.stderr, flush=True)


def _count_of(task: Task, known: Known) -> _Count:
    lacking = [] if task.rows is not None or task.fitting else task.lacking(known)
    trials, work = len(task.asked), sum(job.m for job in task.asked)
    trials_done, work_done = trials - len(lacking), work - sum(job.m for job in lacking)
    if task.rows is None and not task.fitting:  # it may ask for more
        trials = max(trials, sum(task.expected.values()))
        work = max(work, sum(job.m * number for job, number in task.expected.items()))
    return _Count(trials_done, trials, work_done, work)


def _trials(count: _Count) -> str:
    return f"{count.trials_done:,} of {count.trials:,} trials"


def roughly(seconds: float) -> str:
    unit, size = next((pair for pair in _UNITS if seconds >= 1.5 * pair[1]), _UNITS[-1])
    count = max(2, round(float(f"{seconds / size:.2g}")))
    return f"roughly {count:,} {unit}"
