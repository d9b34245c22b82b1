"""A study's plan.

A plan is a list of tasks, each of which runs one procedure. A procedure is a generator that yields
requests, which are lists of jobs, is sent their outcomes, and returns rows for the study's tables.
It depends on nothing else, so sending it the stored outcomes resumes it, and no schedule can change
what it requests.
"""

from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from ..design.grids import MAX_TRIALS, check_at_most
from ..design.problems import Design
from ..design.protocols import Search
from ..design.trials import Job, Outcome, Rules
from .algorithms import StudyAlgorithm

T = TypeVar("T")
RowsByTable = dict[str, list[dict[str, Any]]]
Procedure = Generator[list[Job], list[Outcome], RowsByTable]
KnownOutcomes = Mapping[Job, Outcome]

# On one CPU thread, a trial takes about m n (w + k / 4) / _CPU_RATE seconds, where w counts the
# columns of one iteration's fits. At n = 4096 that is within a factor of five for each algorithm.
_CPU_RATE = 5e10
PHASE_PLANE_SHORTCUTS = ("fewer --deltas", "a smaller --n")


def run_cells(
    jobs: list[Job], trials: int
) -> Generator[list[Job], list[Outcome], list[list[Outcome]]]:
    """Request `trials` trials like each job, all at once, and return each job's outcomes."""
    outcomes = yield [job._replace(trial=trial) for job in jobs for trial in range(trials)]
    return [outcomes[first : first + trials] for first in range(0, len(outcomes), trials)]


def run_search(
    search: Search[T], job_at: Callable[[int, int], Job]
) -> Generator[list[Job], list[Outcome], T]:
    """Run a search as part of a procedure, with `job_at(level, trial)` as each of its trials."""
    successes: Any = None
    while True:
        try:
            request = search.send(successes)
        except StopIteration as end:
            return end.value
        outcomes = yield [job_at(level, trial) for level, trial in request]
        successes = [outcome.success for outcome in outcomes]


class LookAhead(NamedTuple):
    """What a procedure may request after its current request, as lists of jobs, likeliest first."""

    likely: Iterable[list[Job]]  # These are worth some extra arithmetic.
    possible: Iterable[list[Job]]  # These run only while a call is too small to fill the device.


@dataclass
class Task:
    """A procedure and its progress.

    Attributes:
        expected: about how many trials like each job it will request, for the progress bar.
        labels: extra columns for its rows of the `trials` table.
        look_ahead: given the current request, predicts later ones. Unless the task is timed,
            it must return None only for the last request.
        is_duplicate: whether an earlier task requests the same trials, which run only once.
        requested: all the jobs that it has requested, as an ordered set.
        request: the jobs that it is waiting for, or None before it starts.
        fitting: whether another thread is running its final step.
        rows: what the procedure returned, or None until then.
    """

    procedure: Procedure
    expected: Mapping[Job, int]
    labels: dict[str, Any] = field(default_factory=dict)
    look_ahead: Callable[[list[Job], KnownOutcomes], LookAhead | None] = lambda request, known: None
    is_duplicate: bool = False
    requested: dict[Job, None] = field(default_factory=dict)
    request: list[Job] | None = None
    fitting: bool = False
    rows: RowsByTable | None = None

    @property
    def has_all_outcomes(self) -> bool:
        return self.fitting or self.rows is not None

    def missing_jobs(self, known: KnownOutcomes) -> list[Job]:
        return [job for job in self.request or [] if job not in known]

    def advance(self, known: KnownOutcomes) -> list[Job]:
        """Run the procedure as far as the known outcomes allow. Return the jobs that it needs."""
        while self.rows is None:
            if missing := self.missing_jobs(known):
                return missing
            self.send_outcomes(known)
        return []

    def send_outcomes(self, known: KnownOutcomes) -> None:
        """Answer the current request, and record the procedure's next request or its result."""
        outcomes: Any = None if self.request is None else [known[job] for job in self.request]
        try:
            self.request = self.procedure.send(outcomes)
            self.requested |= dict.fromkeys(self.request)
        except StopIteration as end:
            self.rows = end.value


@dataclass(frozen=True)
class Plan:
    """Everything that the runner needs to know about a study."""

    study: str
    design: Design
    algorithms: dict[str, StudyAlgorithm]
    settings: dict[str, Any]  # Stored trials must agree on these, as well as on the design.
    tasks: list[Task]
    tables: tuple[str, ...]
    largest_m: int
    shortcuts: tuple[str, ...] = ()  # These flags are suggested if the study will take long.
    sort_key: Callable[[dict[str, Any]], Any] = lambda row: 0  # This orders each table's rows.

    def __post_init__(self) -> None:
        trials = sum(sum(task.expected.values()) for task in self.tasks)
        check_at_most(trials, "the number of trials in the whole study", MAX_TRIALS)

    @property
    def expected_jobs(self) -> list[Job]:
        return [job for task in self.tasks for job in task.expected]

    def cpu_seconds(self, job: Job) -> float:
        """Estimate roughly how long a trial takes on one thread."""
        n = self.design.n
        fit_columns = sum(self.algorithms[job.algorithm].widths(n, job.k))
        return job.m * n * (fit_columns + job.k / 4) / _CPU_RATE

    @property
    def rules(self) -> Rules:
        return next(iter(self.algorithms.values())).rules
