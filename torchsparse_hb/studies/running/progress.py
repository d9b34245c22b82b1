"""A study's progress: a bar for a person, and a line now and then for a log."""

import sys
import time
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import torch
from tqdm import tqdm

from ...linalg.costs import CARD, CPU
from ...linalg.rates import product_rate
from .forecast import Forecast, roughly
from .plan import Known, Plan, Task

_FIRST_LINE, _LONGEST_SILENCE = 10.0, 600.0  # seconds
_WORTH_MEASURING, _LONG = 60.0, 300.0  # seconds of a study
_TRUSTED_SHARE = 0.03  # of the work: until so much has run, the forecast counts beside the clock
_LEAST_MEMORY = 0.1  # likewise: the pace is that of the latest so much, or more


class _Count(NamedTuple):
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
        self._accelerator, self._rates = accelerator, CARD if accelerator else CPU
        self._forecast = Forecast(plan, self._rates, accelerator)
        self._counts: dict[int, _Count] = {}  # by task
        self._unprepared: dict[tuple[int, str], float] = {}  # seconds for the matrices
        self._prepared = 0.0
        self._history = deque([(0.0, 0.0)])  # of this run: forecast seconds, and real ones
        self._bar: tqdm | None = None
        self._began, self._stored_work, self._next_line = time.monotonic(), 0.0, _FIRST_LINE

    def start(self, known: Known) -> None:
        if not self._shown:
            return
        if self._device is not None and self._forecast.total() > _WORTH_MEASURING:
            rates = self._rates.with_products_at(product_rate(self._device))
            self._forecast = Forecast(self._plan, rates, self._accelerator)
        self._count(self._plan.tasks, known)
        self._unprepared = self._forecast.of_matrices(t for t in self._plan.tasks if t.rows is None)
        done, left, self._stored_work, seconds = self._sums()
        if self._device is not None and self._device.type == "cpu" and seconds > _LONG:
            self._warn(seconds)
        self._began = time.monotonic()
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            layout = "{desc}: {percentage:3.0f}%|{bar}| {n:,} of {total:,} trials{postfix}"
            self._bar = tqdm(
                desc=self._plan.study,
                total=done + left,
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
        if self._bar is not None:
            done, left, *_ = self._sums()
            self._bar.total = done + left
            self._bar.set_postfix_str(self._times(), refresh=False)
            self._bar.update(done - self._bar.n)
        elif (elapsed := time.monotonic() - self._began) >= self._next_line:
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
        for task in tasks:
            lacking = [job for job in task.request or [] if job not in known]
            owed = sum(map(seconds, lacking))
            done, spent = len(task.asked) - len(lacking), sum(map(seconds, task.asked)) - owed
            left = max(sum(task.expected.values()) - done, len(lacking))
            ending = self._forecast.of_ending(task)
            if task.rows is not None or task.fitting:
                self._counts[id(task)] = _Count(done, 0, spent + ending, 0)
            else:
                rest = max(self._forecast.of_trials(task) - spent, owed)
                self._counts[id(task)] = _Count(done, left, spent, rest + ending)

    def _sums(self) -> _Count:
        matrices = _Count(0, 0, self._prepared, sum(self._unprepared.values()))
        return _Count(*map(sum, zip(matrices, *self._counts.values(), strict=True)))

    def _times(self) -> str:
        elapsed, (*_, done, left) = time.monotonic() - self._began, self._sums()
        new = done - self._stored_work
        assumed = max(_TRUSTED_SHARE * (new + left) - new, 0)
        # Near the end, the latest work says more of what is left than the whole run does.
        self._history.append((new, elapsed))
        memory = max(left, _LEAST_MEMORY * (new + left))
        while self._history[1][0] < new - memory:
            self._history.popleft()
        then, earlier = self._history[0]
        rest = left * (elapsed - earlier + assumed) / (new - then + assumed or 1)
        return f"{tqdm.format_interval(elapsed)} elapsed, {tqdm.format_interval(round(rest))} left"

    def _print_line(self) -> None:
        done, left, *_ = self._sums()
        line = f"{self._plan.study}: {done:,} of {done + left:,} trials, {self._times()}"
        print(line, file=sys.stderr, flush=True)
