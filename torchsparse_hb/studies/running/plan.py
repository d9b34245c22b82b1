"""What a study hands to the machine: procedures, each of which asks for trials until it is done.

A procedure is a generator that yields lists of jobs and is sent their outcomes. It depends on
nothing else, so replaying it against the store resumes it, and no schedule can change what it asks.
"""

import dataclasses
import os
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict, TypeVar

import torch

from ...core.tensors import whole_number
from ..design.ensembles import law_of_matrices
from ..design.problems import Design
from ..design.trials import Job, Outcome, Rules
from .algorithms import StudyAlgorithm

T = TypeVar("T")
Rows = dict[str, list[dict[str, Any]]]  # by table
Procedure = Generator[list[Job], list[Outcome], Rows]
Known = Mapping[Job, Outcome]
# On one CPU thread, a trial took about m n (w + k / 4) over this many seconds, with w the columns
# of an iteration's fits. At n = 4096 that was right to a factor of five for each of the algorithms.
_CPU_RATE = 5e10
PLANE_CHOICES = ("fewer --deltas", "a smaller --n")  # that shorten a study of the phase plane


class StudyOptions(TypedDict, total=False):
    """The keyword arguments that every study takes; docs/studies.md describes them."""

    seed: int
    dtype: str
    support: str
    matrices: str
    ensemble: Any
    nonzeros: str | Callable[..., Any]
    nonnegative: bool
    joint: int
    group_size: int
    success: float | str
    stopping: str
    device: str | torch.device
    kernel: str
    memory_budget: int | None
    out: str | os.PathLike[str] | None
    rerun: str | Sequence[str]
    workers: int | None
    scheduler: str | None
    progress: bool


def design_from(
    options: StudyOptions, n: int | None, usual_n: int, pool: int, relative_noise: bool = False
) -> Design:
    """If `n` is None, it is that of a fixed matrix, or else the study's `usual_n`."""
    if unknown := sorted(set(options) - set(StudyOptions.__annotations__)):
        valid = ", ".join(StudyOptions.__annotations__)
        raise TypeError(f"this study has no argument {unknown[0]!r}; all studies take {valid}")
    names = {each.name for each in dataclasses.fields(Design)}
    chosen: dict[str, Any] = {name: value for name, value in options.items() if name in names}
    law = chosen["ensemble"] = law_of_matrices(options.get("ensemble", "gaussian"))
    if n is None:
        n = law.shape[1] if law.shape else usual_n
    return Design(n, pool, **chosen, has_relative_noise=relative_noise)


def rows_from(design: Design, m: int | None, usual_m: int) -> int:
    """If `m` is None, it is that of a fixed matrix, or else the study's `usual_m`."""
    if m is None:
        m = design.most_rows if design.ensemble.shape else usual_m
    return design.rows(m)


def sparsity_from(design: Design, k: Any, m: int) -> int:
    if whole_number(k, "k", 1) > min(m, design.n):
        raise ValueError(f"k must be at most m = {m} and n = {design.n}, got {k}")
    return int(k)


def rules_from(options: StudyOptions, **usual: Any) -> Rules:
    usual |= {name: value for name, value in options.items() if name in ("success", "stopping")}
    return Rules(**usual)


def on_trials(
    search: Generator[list[tuple[int, int]], list[bool], T], job_at: Callable[[int, int], Job]
) -> Generator[list[Job], list[Outcome], T]:
    """Run a search that asks for (level, trial) and is told whether each succeeded."""
    answer: Any = None
    while True:
        try:
            wanted = search.send(answer)
        except StopIteration as end:
            return end.value
        outcomes = yield [job_at(level, trial) for level, trial in wanted]
        answer = [outcome.success for outcome in outcomes]


class LookAhead(NamedTuple):
    """What a procedure may ask for after its present request, in batches, the likeliest first."""

    likely: Iterable[list[Job]]  # worth some arithmetic
    possible: Iterable[list[Job]]  # worth running only while a call is too small to fill the device


@dataclass
class Task:
    """A procedure and how far it has come. Untimed and with no look-ahead, it asks no more."""

    procedure: Procedure
    expected: Mapping[Job, int]  # how many trials like each it will probably ask for
    labels: dict[str, Any] = field(default_factory=dict)  # extra columns for its trials
    look_ahead: Callable[[list[Job], Known], LookAhead | None] = lambda request, known: None
    is_repeat: bool = False  # an earlier task asks for the same trials, which run only once
    asked: dict[Job, None] = field(default_factory=dict)
    request: list[Job] | None = None
    fitting: bool = False  # whether another thread is finishing it
    rows: Rows | None = None  # once it is done

    def lacking(self, known: Known) -> list[Job]:
        return [job for job in self.request or [] if job not in known]

    def advance(self, known: Known) -> list[Job]:
        """Move on as far as the known outcomes allow, and return the jobs that are then lacking."""
        while self.rows is None:
            if missing := self.lacking(known):
                return missing
            self.answer(known)
        return []

    def answer(self, known: Known) -> None:
        outcomes: Any = self.request and [known[job] for job in self.request]
        try:
            self.request = self.procedure.send(outcomes)
            self.asked |= dict.fromkeys(self.request)
        except StopIteration as end:
            self.rows = end.value


@dataclass(frozen=True)
class Plan:
    study: str
    design: Design
    algorithms: dict[str, StudyAlgorithm]
    settings: dict[str, Any]  # those beyond the design that stored trials must agree on
    tasks: list[Task]
    tables: tuple[str, ...]
    largest_m: int
    quicker: tuple[str, ...] = ()  # flags that would shorten it
    rank: Callable[[dict[str, Any]], Any] = lambda row: 0  # the order of the rows of its tables

    def cpu_seconds(self, job: Job) -> float:
        """A rough guess at a trial's time on one thread."""
        n, algorithm = self.design.n, self.algorithms[job.algorithm]
        return job.m * n * (sum(algorithm.widths(n, job.k)) + job.k / 4) / _CPU_RATE

    @property
    def rules(self) -> Rules:
        return next(iter(self.algorithms.values())).rules
