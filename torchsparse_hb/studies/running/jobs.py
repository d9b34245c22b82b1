"""Trials, and the units in which they are run and stored."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ...solvers.result import Result
from ..problems import Design, MatrixName
from .contenders import SUCCESS, Contender, relative_error, status_name

_MOST_SIGNAL_ENTRIES = 2**26  # in a unit, whose signals the host holds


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


def outcomes_of(result: Result, truth: Tensor, seconds: float | None = None) -> list[Outcome]:
    errors = relative_error(result.x.to(truth.device).reshape(truth.shape), truth)
    columns = (t.flatten().tolist() for t in (errors, result.iterations, result.status))
    return [
        Outcome(e if math.isfinite(e) else None, i if i >= 0 else None, status_name(s), seconds)
        for e, i, s in zip(*columns, strict=True)
    ]


@dataclass(frozen=True)
class Unit:
    """Jobs with one m that run and are stored together. It holds coordinates, never a matrix."""

    design: Design
    contenders: dict[str, Contender]
    jobs: tuple[Job, ...]

    @property
    def m(self) -> int:
        return self.jobs[0].m

    @property
    def timed(self) -> bool:
        return bool(self.jobs[0].timing)

    @property
    def raw(self) -> bool:
        return self.contenders[self.jobs[0].algorithm].raw


class Report(NamedTuple):
    outcomes: list[Outcome]
    hardware: str
    seconds: float


def matrices_per_unit(m: int, n: int, accelerator: bool) -> int:
    """What the host can hold drawn. A CPU needs only enough to give each thread a problem."""
    most = max(1, 2**28 // (m * n))
    return most if accelerator else min(most, 10)


def in_blocks(
    jobs: Iterable[Job], design: Design, size: int
) -> dict[tuple[MatrixName, ...], list[Job]]:
    """Group jobs by blocks of at most `size` matrices. A shared block is always the same one."""
    named = [(design.matrix_of(job.k, job.trial), job) for job in jobs]
    if design.matrices == "shared":
        names = [(0, number) for number in range(design.pool)]
    else:
        names = sorted({name for name, _ in named})
    size = -(-len(names) // -(-len(names) // size))  # even blocks
    place = {name: position // size for position, name in enumerate(names)}
    groups = defaultdict(list)
    for name, job in named:
        groups[place[name]].append(job)
    return {tuple(names[i * size : (i + 1) * size]): members for i, members in groups.items()}


def units_for(
    jobs: list[Job], design: Design, contenders: dict[str, Contender], accelerator: bool
) -> list[Unit]:
    """Cut jobs that could share a call into units."""
    size = matrices_per_unit(jobs[0].m, design.n, accelerator and not jobs[0].timing)
    units = []
    for members in in_blocks(jobs, design, size).values():
        most = (
            len(members)
            if jobs[0].timing
            else max(1, _MOST_SIGNAL_ENTRIES // (design.joint * design.n))
        )
        for first in range(0, len(members), most):
            part = tuple(members[first : first + most])
            needed = {job.algorithm: contenders[job.algorithm] for job in part}
            units.append(Unit(design, needed, part))
    return units
