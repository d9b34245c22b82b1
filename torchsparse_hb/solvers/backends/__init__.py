"""The ways to run a call. `solvers.solve.BACKENDS` lists them in the order that they are tried."""

import contextlib
import contextvars
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ...core.budget import Budget
from ...core.context import temporarily_set
from ..algorithm import AnyAlgorithm
from ..engine.answers import Answers
from ..problems import Problems
from ..settings import Settings

_counts: contextvars.ContextVar[Counter[str] | None] = contextvars.ContextVar("count", default=None)


class Backend(ABC):
    """One way to solve problems. Those that it leaves unsolved go on to the next back end."""

    name: ClassVar[str]

    @abstractmethod
    def supports(self, algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> bool: ...

    @abstractmethod
    def solve(
        self,
        algorithm: AnyAlgorithm,
        problems: Problems,
        settings: Settings,
        answers: Answers,
        budget: Budget,
    ) -> None:
        """Solve the problems that are unsolved in `answers`, within the budget.

        A problem's status must be written after its x, since the status marks it as solved.
        """

    def run(
        self, algorithm: AnyAlgorithm, problems: Problems, settings: Settings, answers: Answers
    ) -> None:
        """Call `solve`, and call it again with a smaller budget if memory runs out."""

        budget = Budget(settings.budget_on(problems.y.device))

        def attempt() -> None:
            if answers.has_unsolved():
                self.solve(algorithm, problems, settings, answers, budget)

        def clean_up() -> None:
            problems.operator._clear_cache()
            answers.reset_unsolved()

        count_problems(self.name, int(np.count_nonzero(answers.unsolved())))
        budget.retry(attempt, clean_up)


@contextlib.contextmanager
def counting_problems() -> Iterator[Counter[str]]:
    """Count the problems that each back end is given inside a block, by the back end's name."""
    counts = Counter[str]()
    with temporarily_set(_counts, counts):
        yield counts
    for name, count in counts.items():  # an enclosing block counts them too
        count_problems(name, count)


def count_problems(backend: str, count: int) -> None:
    counts = _counts.get()
    if counts is not None:
        counts[backend] += count
