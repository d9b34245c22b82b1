"""A study's progress: a bar for a person, and a line now and then for a log."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import torch
from tqdm import tqdm

from ...linalg.costs import CARD, CPU
from .forecast import Forecast, roughly
from .pace import Paces
from .plan import Known, Plan, Task

_FIRST_LINE, _LONGEST_SILENCE = 10.0, 600.0  # seconds
_WORTH_MEASURING, _LONG = 60.0, 300.0  # seconds of a study


class _Count(NamedTuple):
    algorithm: str
    done: int
    left: int
    seconds_done: float  # as forecast
    seconds_left: float


class Meter:
    """Counts trials. The time left weighs them by cost, and learns only from this run's work."""

    def __init__(
        self, plan: Plan, shown: bool, accelerator: bool, device: torch.device | None
    ) -> None:
        """`device` is None if this process cannot measure it."""
        self._plan, self._shown, self._device = plan, shown, device
        self._forecast = Forecast(plan, CARD if accelerator else CPU, accelerator)
        self._counts: dict[int, _Count] = {}  # by task
        self._unprepared: dict[tuple[int, str], float] = {}  # seconds for the matrices
        self._prepared = 0.0
        self._paces, self._stored_work = Paces(), dict[str, float]()
        self._bar: tqdm | None = None
        self._began, self._next_line = time.monotonic(), _FIRST_LINE

    def start(self, known: Known) -> None:
        if not self._shown:
            return
        if self._device is not None and self._forecast.total() > _WORTH_MEASURING:
            self._forecast = self._forecast.measured_on(self._device)
        self._count(self._plan.tasks, known)
        self._unprepared = self._forecast.of_matrices(t for t in self._plan.tasks if t.rows is None)
        self._stored_work, work_left = self._work()
        (done, total), seconds = self._trials(), sum(work_left.values())
        if self._device is not None and self._device.type == "cpu" and seconds > _LONG:
            self._warn(seconds)
        self._began = time.monotonic()
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            layout = "{desc}: {percentage:3.0f}%|{bar}| {n:,} of {total:,} trials{postfix}"
            self._bar = tqdm(
                desc=self._plan.study,
                total=total,
                initial=done,
                bar_format=layout,
                miniters=0,
            )
        else:
            self._print_line()

    def update(self, tasks: list[Task], known: Known) -> None:
        if not self._shown:
            return
        self._count(tasks, known)
        forms = self._forecast.of_matrices(tasks)
        self._prepared += sum(self._unprepared.pop(form, 0) for form in forms)
        new = {kind: work - self._stored_work[kind] for kind, work in self._work()[0].items()}
        elapsed = time.monotonic() - self._began
        self._paces.record(new, elapsed)
        if self._bar is not None:
            done, self._bar.total = self._trials()
            self._bar.set_postfix_str(self._times(), refresh=False)
            self._bar.update(done - self._bar.n)
        elif elapsed >= self._next_line:
            self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE)
            self._print_line()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._counts:
            self._print_line()

    def _warn(self, seconds: float) -> None:
        quicker = ", ".join(("--preset quick", *self._plan.quicker, "fewer --trials"))
        print(
            f"This will take {roughly(seconds)} on this CPU. What is stored in its folder survives "
            f"Ctrl-C.\nQuicker choices: {quicker}, or --device cuda.",
            file=sys.stderr,
        )

    def _count(self, tasks: Iterable[Task], known: Known) -> None:
        seconds = self._forecast.seconds
        for task in (task for task in tasks if not task.is_repeat):
            lacking = task.lacking(known)
            owed = sum(map(seconds, lacking))
            done, spent = len(task.asked) - len(lacking), sum(map(seconds, task.asked)) - owed
            left = max(sum(task.expected.values()) - done, len(lacking))
            ending = self._forecast.of_ending(task)
            name = next((job.algorithm for job in task.expected), "")
            if task.rows is not None or task.fitting:
                self._counts[id(task)] = _Count(name, done, 0, spent + ending, 0)
            else:
                rest = max(self._forecast.of_trials(task) - spent, owed)
                self._counts[id(task)] = _Count(name, done, left, spent, rest + ending)

    def _trials(self) -> tuple[int, int]:
        """Those that are done, and all."""
        done = sum(count.done for count in self._counts.values())
        return done, done + sum(count.left for count in self._counts.values())

    def _work(self) -> tuple[dict[str, float], dict[str, float]]:
        """The forecast seconds that are done and left, by algorithm. The matrices have no name."""
        done = defaultdict(float, {"": self._prepared})
        left = defaultdict(float, {"": sum(self._unprepared.values(), 0.0)})
        for count in self._counts.values():
            done[count.algorithm] += count.seconds_done
            left[count.algorithm] += count.seconds_left
        return done, left

    def _times(self) -> str:
        elapsed, rest = time.monotonic() - self._began, self._paces.seconds_for(self._work()[1])
        return f"{tqdm.format_interval(elapsed)} elapsed, {tqdm.format_interval(round(rest))} left"

    def _print_line(self) -> None:
        done, total = self._trials()
        line = f"{self._plan.study}: {done:,} of {total:,} trials, {self._times()}"
        print(line, file=sys.stderr, flush=True)
