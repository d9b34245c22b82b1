"""The one place where a call is cut into parts within its budget, and again if memory runs out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...core.memory import LEAST_BUDGET, can_retry
from ..problems import Problems, Stack

_ANY_NUMBER = 2**62


class Footprint(NamedTuple):
    """Bytes for each problem and each matrix, and how many are worth holding at once."""

    problem: int = 0
    matrix: int = 0
    most_problems: int = _ANY_NUMBER
    most_matrices: int = _ANY_NUMBER

    def matrices_within(self, budget: int) -> int:
        """They may take half, and the problems get the rest."""
        return max(1, min(budget // 2 // (self.matrix or 1), self.most_matrices))

    def problems_within(self, budget: int, matrices: int) -> int:
        room = max(budget - matrices * self.matrix, budget // 2)
        return max(
            1, min(room // self.problem if self.problem else _ANY_NUMBER, self.most_problems)
        )


class Share(NamedTuple):
    """What is left to do of a call, and the memory for it."""

    stack: Stack
    waiting: np.ndarray | None  # (N,) booleans; None for all of the problems
    budget: int

    def among(self, values: np.ndarray) -> np.ndarray:
        return values if self.waiting is None else values[self.waiting]


class Task(ABC):
    """Work on a call's problems, within one `Share`."""

    share: Share

    @abstractmethod
    def footprint(self, rows: np.ndarray | None = None) -> Footprint:
        """Of these problems; or, without them, of the matrices alone."""

    @abstractmethod
    def solve(self, matrices: range, rows: np.ndarray) -> None:
        """For the problems in `rows`, which use those of the stack's matrices."""

    def together(self, members: np.ndarray) -> Iterable[np.ndarray]:
        """Which may share a part, from a table that has a row of problems for each matrix."""
        waiting = self.share.waiting
        return [members.ravel() if waiting is None else members[waiting[members]]]

    def forget(self, rows: np.ndarray) -> None:  # noqa: B027 (most have nothing to undo)
        """Undo what `solve` began for these problems, and free what a new start can do without."""


def in_parts(
    task_for: Callable[[Share], Task], problems: Problems, budget: int, waiting: np.ndarray | None
) -> None:
    """Each shortage halves the budget and the size of a part, for the problems that are left."""
    stack, most = Stack(problems), len(problems.k)
    while most and (waiting is None or waiting.any()):
        task, rows, done = None, np.zeros(0, np.int64), []
        try:
            task = task_for(Share(stack, waiting, budget))
            for matrices, rows in _parts(task, most):
                task.solve(matrices, rows)
                done.append(rows)
            return
        except (RuntimeError, MemoryError) as error:
            if not can_retry(error) or (rows.size <= 1 and budget <= LEAST_BUDGET):
                raise
        # Outside the handler, whose traceback holds the tensors of the attempt.
        waiting = np.ones(len(problems.k), bool) if waiting is None else waiting.copy()
        for finished in done:
            waiting[finished] = False
        if task is not None:
            task.forget(rows[waiting[rows]])
        budget = max(budget // 2, min(budget, LEAST_BUDGET))
        most = -(-rows.size // 2) or most


def _parts(task: Task, most: int) -> Iterator[tuple[range, np.ndarray]]:
    stack, _, budget = task.share
    size = 1 if stack.count == 1 else min(task.footprint().matrices_within(budget), most)
    for matrices, members in stack.groups(size):
        for rows in task.together(members):
            if rows.size == 1:
                yield matrices, rows
            elif rows.size:
                fitting = min(task.footprint(rows).problems_within(budget, len(matrices)), most)
                count = min(-(-rows.size // fitting), rows.shape[-1])
                for part in [rows] if count == 1 else np.array_split(rows, count, axis=-1):
                    yield matrices, part
