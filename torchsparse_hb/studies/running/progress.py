"""A study's progress: a bar for a person, and a line now and then for a log."""

import sys
import time
from collections.abc import Iterable

from tqdm import tqdm

from .plan import Known, Task

_FIRST_LINE, _LONGEST_SILENCE = 10.0, 600.0  # seconds


class Meter:
    """Counts trials. The time left weighs them by cost, and learns only from this run's work."""

    def __init__(self, name: str, tasks: list[Task], shown: bool) -> None:
        self._name, self._tasks, self._shown = name, tasks, shown
        self._counts: dict[int, tuple[int, int]] = {}  # done and left, by task
        self._bar: tqdm | None = None
        self._began, self._stored_work, self._next_line = time.monotonic(), 0.0, _FIRST_LINE

    def start(self, known: Known) -> None:
        if not self._shown:
            return
        self._count(self._tasks, known)
        self._began, self._stored_work = time.monotonic(), self._sums(weighted=True)[0]
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            layout = "{desc}: {percentage:3.0f}%|{bar}| {n:,} of {total:,} trials{postfix}"
            done, left = self._sums(weighted=False)
            self._bar = tqdm(
                desc=self._name, total=done + left, initial=done, bar_format=layout, miniters=0
            )
        else:
            self._print_line()

    def update(self, tasks: Iterable[Task], known: Known) -> None:
        if not self._shown:
            return
        self._count(tasks, known)
        if self._bar is not None:
            done, left = self._sums(weighted=False)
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

    def _count(self, tasks: Iterable[Task], known: Known) -> None:
        for task in tasks:
            lacking = sum(job not in known for job in task.request or [])
            done = len(task.asked) - lacking
            ended = task.rows is not None or task.fitting
            self._counts[id(task)] = done, 0 if ended else max(task.expected_trials - done, lacking)

    def _sums(self, weighted: bool) -> tuple[float, float]:
        pairs = [(task.cost if weighted else 1, self._counts[id(task)]) for task in self._tasks]
        return sum(w * done for w, (done, _) in pairs), sum(w * left for w, (_, left) in pairs)

    def _times(self) -> str:
        elapsed, (done, left) = time.monotonic() - self._began, self._sums(weighted=True)
        new = done - self._stored_work
        rest = tqdm.format_interval(elapsed * left / (new or 1)) if new or not left else "?"
        return f"{tqdm.format_interval(elapsed)} elapsed, {rest} left"

    def _print_line(self) -> None:
        done, left = self._sums(weighted=False)
        line = f"{self._name}: {done:,} of {done + left:,} trials, {self._times()}"
        print(line, file=sys.stderr, flush=True)
