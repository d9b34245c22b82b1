"""The batches in which trials are run and stored."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..design.problems import Design, MatrixId
from ..design.trials import Job, Outcome
from .algorithms import StudyAlgorithm

# The host draws a batch's matrices and signals, so their entries are limited.
_MAX_MATRIX_ENTRIES, _MAX_SIGNAL_ENTRIES = 2**28, 2**26
_CPU_BLOCK_SIZE = 10  # The paper runs this many trials at each level.
_SMALL_BLOCK_ENTRIES = 2**21  # On this many, a tensor operation takes little longer than its call.
_MAX_BATCH_SECONDS = 60  # A CPU should finish a batch in about this time.


@dataclass(frozen=True)
class Batch:
    """Jobs with one m that run and are stored together. Their problems are not yet drawn."""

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


def split_into_batches(
    jobs: list[Job],
    design: Design,
    algorithms: dict[str, StudyAlgorithm],
    accelerator: bool,
    cpu_seconds: Callable[[Job], float],
) -> list[Batch]:
    """Split jobs that could share a solver call into batches, each on one block of matrices."""
    jobs_by_m = defaultdict(list)
    for job in jobs:
        jobs_by_m[job.m].append(job)
    blocks: list[list[Job]] = []
    for same_m in jobs_by_m.values():
        blocks += group_by_matrix_block(same_m, design, accelerator).values()

    max_jobs = max(1, _MAX_SIGNAL_ENTRIES // (design.joint * design.n))
    chunks: list[list[Job]] = []
    for block in blocks:
        if jobs[0].timing:  # Timed algorithms take turns, so they must stay in one batch.
            chunks.append(block)
            continue
        for first in range(0, len(block), max_jobs):
            chunk = block[first : first + max_jobs]
            chunks += [chunk] if accelerator else _split_by_time(chunk, design, cpu_seconds)
    return [
        Batch(design, {job.algorithm: algorithms[job.algorithm] for job in chunk}, tuple(chunk))
        for chunk in chunks
    ]


def group_by_matrix_block(
    jobs: Sequence[Job], design: Design, accelerator: bool, max_matrices: int = _MAX_MATRIX_ENTRIES
) -> dict[tuple[MatrixId, ...], list[Job]]:
    """Split the matrices of jobs with one m into blocks, and return the jobs of each block.

    A pool of shared matrices is split in the same way whichever of them the jobs use, so that a
    worker can reuse the blocks that it has prepared.
    """
    job_matrices = [design.matrix_id(job.k, job.trial) for job in jobs]
    if design.matrices == "shared":
        ids = [(0, number) for number in range(design.pool)]
    else:
        ids = sorted(set(job_matrices))
    limit = max(1, min(max_matrices, _max_block_size(jobs[0], design, accelerator)))
    block_count = math.ceil(len(ids) / limit)
    size = math.ceil(len(ids) / block_count)  # This makes the blocks about equally large.
    block_of = {matrix: position // size for position, matrix in enumerate(ids)}
    blocks = defaultdict(list)
    for matrix, job in zip(job_matrices, jobs, strict=True):
        blocks[block_of[matrix]].append(job)
    return {tuple(ids[i * size : (i + 1) * size]): block for i, block in blocks.items()}


def _max_block_size(job: Job, design: Design, accelerator: bool) -> int:
    entries = job.m * design.n
    fit_on_host = _MAX_MATRIX_ENTRIES // entries
    if accelerator and not job.timing:
        return fit_on_host
    # A CPU needs only enough matrices to give each thread a problem, unless they are many and tiny.
    size = _CPU_BLOCK_SIZE
    if not job.timing and design.pool > 2 * _CPU_BLOCK_SIZE:
        size = max(size, _SMALL_BLOCK_ENTRIES // entries)
    return min(size, fit_on_host)


def _split_by_time(
    jobs: list[Job], design: Design, cpu_seconds: Callable[[Job], float]
) -> Iterator[list[Job]]:
    """Split jobs into short chunks, so that progress shows and an interruption loses little.

    The jobs are sorted by matrix, so that a worker with room for only some prepares none twice.
    """
    threads = torch.get_num_threads()
    chunk: list[Job] = []
    seconds = 0.0
    for job in sorted(jobs, key=lambda job: design.matrix_id(job.k, job.trial)):
        if seconds >= _MAX_BATCH_SECONDS * threads and len(chunk) >= threads:
            yield chunk
            chunk = []
            seconds = 0.0
        chunk.append(job)
        seconds += cpu_seconds(job)
    yield chunk
