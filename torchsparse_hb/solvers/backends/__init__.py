"""The ways to run a call. `solvers.solve.BACKENDS` lists them in the order that they are tried."""

import contextlib
import contextvars
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ...core.context import set_to
from ...core.transfers import as_index
from ..algorithm import AnyAlgorithm
from ..engine.answers import Answers
from ..engine.splitter import Share, Task
from ..problems import Problems
from ..settings import Settings

_tally: contextvars.ContextVar[Counter[str] | None] = contextvars.ContextVar("tally", default=None)


class Backend(Task):
    """Says whether it `accepts` a call and what `footprint` a problem has, and can `solve` some.

    A problem whose status it leaves as DECLINED goes on to the next back end.
    """

    name: ClassVar[str]

    def __init__(
        self,
        algorithm: AnyAlgorithm,
        problems: Problems,
        settings: Settings,
        answers: Answers,
        share: Share,
    ) -> None:
        self.algorithm, self.problems, self.settings = algorithm, problems, settings
        self.answers, self.share = answers, share

    @staticmethod
    @abstractmethod
    def accepts(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> bool: ...

    def forget(self, rows: np.ndarray) -> None:
        self.answers.forget(as_index(rows, self.problems.y.device))


@contextlib.contextmanager
def tallying() -> Iterator[Counter[str]]:
    """By the name of each back end that accepts a call in this block: the problems it got."""
    with set_to(_tally, tally := Counter[str]()):
        yield tally
    for name, count in tally.items():  # for a block around this one
        note(name, count)


def note(name: str, count: int) -> None:
    if (tally := _tally.get()) is not None:
        tally[name] += count
