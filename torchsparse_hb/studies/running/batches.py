"""The batches in which trials are run and stored."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..design.problems import Design, MatrixId
from ..design.trials import Job, Outcome
from .algorithms import StudyAlgorithm

_MOST_MATRIX_ENTRIES = 2**28  # a gibibyte, drawn on the host
_MATRICES_ON_A_CPU = 10  # the paper's trials at one level
_FEW_MATRIX_ENTRIES = 2**21  # on which a tensor operation takes little longer than its call
_MOST_SIGNAL_ENTRIES = 2**26  # in a batch, whose signals the host holds
_MOST_SECONDS_PER_THREAD = 60  # that a CPU should spend on a batch


@dataclass(frozen=True)
class Batch:
    """Jobs with one m that run and are stored together. It holds no drawn matrix."""

    design: Design
    algorithms: dict[str, StudyAlgorithm]
    jobs: tuple[Job, ...]

    @property
    def m(self) -> int:
        return self.jobs[0].m

    @property
    def timed(self) -> bool:
        return bool(self.jobs[0].timing)

    @property
    def raw(self) -> bool:
        return self.algorithms[self.jobs[0].algorithm].raw


class BatchReport(NamedTuple):
    outcomes: list[Outcome]
    hardware: str
    seconds: float


def group_by_matrix_block(
    jobs: Sequence[Job], design: Design, accelerator: bool, room: int = _MOST_MATRIX_ENTRIES
) -> dict[tuple[MatrixId, ...], list[Job]]:
    """Group jobs by blocks of at most `room` matrices. A shared block is always the same one."""
    size = max(1, min(room, _MOST_MATRIX_ENTRIES // (jobs[0].m * design.n)))
    if jobs[0].timing or not accelerator:  # a CPU needs only enough to give each thread a problem
        has_many_blocks = not jobs[0].timing and design.pool > 2 * _MATRICES_ON_A_CPU
        small = has_many_blocks * _FEW_MATRIX_ENTRIES // (jobs[0].m * design.n)
        size = min(size, max(_MATRICES_ON_A_CPU, small))
    named = [(design.matrix_id(job.k, job.trial), job) for job in jobs]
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


def split_into_batches(
    jobs: list[Job],
    design: Design,
    algorithms: dict[str, StudyAlgorithm],
    accelerator: bool,
    seconds: Callable[[Job], float],
) -> list[Batch]:
    """Cut jobs that could share a call into batches. `seconds` is a job's time on a CPU."""
    most_jobs = max(1, _MOST_SIGNAL_ENTRIES // (design.joint * design.n))
    parts: list[list[Job]] = []
    by_rows = defaultdict(list)
    for job in jobs:
        by_rows[job.m].append(job)
    blocks = (
        group_by_matrix_block(alike, design, accelerator).values() for alike in by_rows.values()
    )
    for members in itertools.chain.from_iterable(blocks):
        if jobs[0].timing:  # the algorithms take turns
            parts.append(members)
            continue
        for first in range(0, len(members), most_jobs):
            part = members[first : first + most_jobs]
            parts += [part] if accelerator else _short_stretches(part, design, seconds)
    return [
        Batch(design, {job.algorithm: algorithms[job.algorithm] for job in part}, tuple(part))
        for part in parts
    ]


def _short_stretches(
    jobs: list[Job], design: Design, seconds: Callable[[Job], float]
) -> Iterator[list[Job]]:
    """So that progress shows, and an interruption loses little.

    They go matrix by matrix, so that a worker with room for only some prepares none twice.
    """
    threads = torch.get_num_threads()
    stretch: list[Job] = []
    total = 0.0
    for job in sorted(jobs, key=lambda job: design.matrix_id(job.k, job.trial)):
        if total >= _MOST_SECONDS_PER_THREAD * threads and len(stretch) >= threads:
            yield stretch
            stretch, total = [], 0.0
        stretch.append(job)
        total += seconds(job)
    yield stretch
