"""Trials, and the units in which they are run and stored."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from .contenders import SUCCESS, Contender
from .problems import Design


class Job(NamedTuple):
    """One algorithm on one problem."""

    algorithm: str
    noise: float
    m: int
    k: int
    trial: int
    timing: str = ""  # "latency" or "throughput" if it is timed
    alpha: float | None = None  # these two only in a parameter map
    beta: float | None = None


class Outcome(NamedTuple):
    error: float | None  # relative; None if it is not finite
    iterations: int | None
    status: str
    seconds: float | None = None

    @property
    def success(self) -> bool:
        return self.error is not None and self.error <= SUCCESS


@dataclass(frozen=True)
class Unit:
    """Jobs on one block of matrices. It holds seeds and coordinates, never a matrix."""

    design: Design
    contenders: dict[str, Contender]
    jobs: tuple[Job, ...]
    family: int
    numbers: range  # of the matrices


class Report(NamedTuple):
    outcomes: list[Outcome]
    hardware: str
    seconds: float


def matrices_per_unit(m: int, n: int, accelerator: bool) -> int:
    return max(1, min(10, (2**27 if accelerator else 2**22) // (m * n)))


def units_for(
    jobs: list[Job], design: Design, contenders: dict[str, Contender], accelerator: bool
) -> list[Unit]:
    """Group jobs into batches. Timed jobs of different algorithms stay together, to take turns."""
    groups = defaultdict(list)
    for job in jobs:
        family, number = design.matrix_of(job.k, job.trial)
        size = matrices_per_unit(job.m, design.n, accelerator)
        first = number - number % size
        last = min(first + size, design.pool) if family == 0 else first + size
        batch = job.k if job.timing else job.algorithm
        groups[family, range(first, last), job.m, job.noise, job.timing, batch].append(job)
    units = []
    for (family, numbers, *_), members in groups.items():
        if family:  # fresh matrices are not kept, so only those in use are drawn
            trials = [job.trial for job in members]
            numbers = range(min(trials), max(trials) + 1)
        needed = {job.algorithm: contenders[job.algorithm] for job in members}
        units.append(Unit(design, needed, tuple(members), family, numbers))
    return units
