"""Running batches of trials on one device, within one memory budget."""

import contextlib
import time
import warnings
from collections import OrderedDict
from collections.abc import Hashable

import numpy as np
import torch

from ...core.devices import check_backend, hardware
from ...core.memory import (
    CPU_BUDGET,
    amount,
    can_retry,
    free_memory,
    retried_by_caller,
    total_memory,
)
from ...core.precision import full_precision
from ...linalg.policy import Storage, fit_elements, is_accelerator
from ...operators import Dense
from ...solvers.recover import MATRIX_COPIES
from ...solvers.result import NumericalWarning
from ..design.problems import Design, MatrixId
from ..design.trials import Job, Outcome
from .batches import Batch, BatchReport, group_by_matrix_block
from .draws import DrawnBatch, JobTable, ProblemSampler, preserve_rng_state, seed_global_rngs
from .scoring import Scorer
from .timing import timed_outcomes

# Shares of the budget. The solver gets all but the signals', and counts its matrices in it.
_MATRICES, _SIGNALS = 0.35, 0.15
_OF_FREE_MEMORY = 0.85  # the rest is for the allocator's fragments and the libraries' workspaces
# Past this delta, the complement method is worth smaller blocks of matrices on a small GPU.
_INVERTED_FROM = 2 / 3
_KEPT_BLOCKS = 10  # on a CPU: one for each matrix of the paper's pool
_VECTORS_PER_TRIAL = 100  # of length n, generously
_SMALLEST_SHARE = 1 / 8  # of one trial's worst case: most trials need no more
_COPIES_OF_X, _COPIES_OF_Y = 4, 3  # the truth and the answer, and what compares them


def bytes_for_one_trial(design: Design, m: int) -> int:
    """A matrix, and the widest fit on it by the SVD in double precision."""
    n = design.n
    numbers = (
        2 * m * n
        + 3 * fit_elements(m, min(n, 3 * m), gathers_columns=True)
        + _VECTORS_PER_TRIAL * n
    )
    return numbers * design.numpy_dtype.itemsize


class Worker:
    """Reads its budget once. A shortage halves it for the rest of the run."""

    def __init__(
        self,
        device: torch.device,
        budget: int | None,
        sharers: int = 1,
        host_memory: int | None = None,
    ) -> None:
        """`sharers` workers use this device. `host_memory` is this one's share of the host's."""
        host_memory = host_memory or total_memory()
        self.device, self.accelerator = device, is_accelerator(device)
        free = free_memory(device)
        self._limit = min(budget or total_memory(device), free or total_memory(device))
        if budget is None and free is not None:
            budget = int(_OF_FREE_MEMORY * free / sharers)
        # A CPU gains nothing from large calls, but keeps prepared matrices in what memory it has.
        self._matrix_room = None if budget or self.accelerator else host_memory // 3
        self.budget = budget or CPU_BUDGET
        self.sampler = ProblemSampler(self.accelerator, host_memory)
        self._blocks: OrderedDict[Hashable, tuple[Dense, int]] = OrderedDict()
        self._warm: set[tuple[str, int]] = set()

    def check(self, design: Design, m: int) -> bool:
        """Refuse a study whose largest trial cannot run here, or say if this is an accelerator."""
        if self.device.type == "mps" and design.dtype == "float64":
            raise ValueError("mps has no float64: use --dtype float32 or --device cpu")
        check_backend(self.device, design.is_complex)
        if bytes_for_one_trial(design, m) > self._limit:
            raise self._too_small(design, m, f"only {amount(self._limit)} can be used")
        return self.accelerator

    def run(self, drawn: DrawnBatch) -> BatchReport:
        began, batch = time.perf_counter(), drawn.batch
        outcomes: dict[Job, Outcome] = {}
        is_ours = all(each.is_builtin for each in batch.algorithms.values())
        with (
            warnings.catch_warnings(),
            full_precision(self.device),
            contextlib.nullcontext() if is_ours else preserve_rng_state(self.device),
        ):
            warnings.simplefilter("ignore", NumericalWarning)  # a failure is an outcome
            while not self._completes(drawn, outcomes):
                self._blocks.clear()
                if self.budget < _SMALLEST_SHARE * bytes_for_one_trial(batch.design, batch.m):
                    raise self._too_small(batch.design, batch.m, "less than that is free")
                self.budget, self._matrix_room = self.budget // 2, None
        seconds = time.perf_counter() - began
        return BatchReport([outcomes[job] for job in batch.jobs], hardware(self.device), seconds)

    def _completes(self, drawn: DrawnBatch, outcomes: dict[Job, Outcome]) -> bool:
        """False if memory ran out. Retrying after this returns lets its tensors be freed."""
        try:
            self._fill(drawn, outcomes)
        except (RuntimeError, MemoryError) as error:
            if not can_retry(error):
                raise
            return False
        return True

    def _too_small(self, design: Design, m: int, supply: str) -> ValueError:
        return ValueError(
            f"one trial at {m} x {design.n} needs {amount(bytes_for_one_trial(design, m))} of "
            f"memory on {self.device}, and {supply}; free some, raise --memory-budget or choose a "
            "smaller size"
        )

    def _fill(self, drawn: DrawnBatch, outcomes: dict[Job, Outcome]) -> None:
        """Run the jobs that have no outcome yet, in as few calls as the budget allows."""
        design, m = drawn.batch.design, drawn.batch.m
        itemsize = design.numpy_dtype.itemsize
        matrix_bytes = self._numbers_per_matrix(drawn.batch) * itemsize
        room = self._room_for_matrices // matrix_bytes
        problems = int(_SIGNALS * self.budget) // (
            (_COPIES_OF_X * design.n + _COPIES_OF_Y * m) * design.joint * itemsize
        )
        waiting = [job for job in drawn.batch.jobs if job not in outcomes]
        with retried_by_caller():
            for names, jobs in group_by_matrix_block(
                waiting, design, self.accelerator, room
            ).items():
                A = self._block(drawn, names, len(names) * matrix_bytes)
                if drawn.batch.timed:
                    budget = self._to_solve
                    outcomes |= timed_outcomes(drawn, jobs, names, A.matrix, budget, self._warm)
                else:
                    for table in _tables(jobs, names, design, max(1, problems // len(names))):
                        outcomes |= self._solve(drawn, table, A)
                del A  # so that it is freed before the next block is sent

    def _numbers_per_matrix(self, batch: Batch) -> int:
        """With all that the solvers derive from it. They keep that only if they have room."""
        m, n = batch.m, batch.design.n
        numbers = m * n + Storage(True, True).elements(m, n)
        if self.accelerator:  # the inverses of the complement method
            return numbers + m * m + n * n if m > _INVERTED_FROM * n else numbers
        numbers += (m + 2 * n) * n  # the kernel's second copy, and its tableau in double precision
        whitens = any(each.whitens for each in batch.algorithms.values())
        return max(numbers, MATRIX_COPIES * m * n) if whitens else numbers

    @property
    def _room_for_matrices(self) -> int:
        return self._matrix_room or int(_MATRICES * self.budget)

    @property
    def _to_solve(self) -> int:
        if self._matrix_room is None:
            return int((1 - _SIGNALS) * self.budget)
        # A solver keeps a block's prepared forms only if they take under half of its budget.
        return self.budget + 2 * max((size for _, size in self._blocks.values()), default=0)

    def _block(self, drawn: DrawnBatch, names: tuple[MatrixId, ...], size: int) -> Dense:
        key = (drawn.batch.m, names, drawn.batch.raw, size)
        if key in self._blocks:
            self._blocks.move_to_end(key)
            return self._blocks[key][0]
        # On an accelerator the solver plans with all the rest of the budget, so one block stays.
        while self._blocks and (
            len(self._blocks) >= (1 if self.accelerator else _KEPT_BLOCKS)
            or size + sum(used for _, used in self._blocks.values()) > self._room_for_matrices
        ):
            self._blocks.popitem(last=False)
        block = Dense(drawn.matrices(names, self.device))
        if drawn.batch.design.matrices == "shared":
            self._blocks[key] = block, size
        return block

    def _solve(self, drawn: DrawnBatch, table: JobTable, A: Dense) -> dict[Job, Outcome]:
        batch, cells = drawn.batch, [job for row in table for job in row]
        design, first = batch.design, batch.jobs[0]
        truth, y = drawn.problems(table, A.matrix)
        algorithm = batch.algorithms[first.algorithm].with_setting(first.setting)
        k = np.reshape([design.solver_k(job.k) if job else 0 for job in cells], y.shape[:2])
        matrices = A if design.matrices == "shared" else A.matrix  # which keeps nothing
        scorer = Scorer(algorithm.rules, matrices, y, truth, self._to_solve)
        if not algorithm.batched:
            outcomes = {}
            for row, ((t, i), job) in enumerate(zip(np.ndindex(k.shape), cells, strict=True)):
                if job is not None:
                    seed_global_rngs(design, job, self.device)
                    problem = A.matrix[t, 0].clone(), y[t, i].clone(), int(k[t, i])
                    one = algorithm.solve_one(*problem, **scorer.callback_options(row))
                    (outcomes[job],) = scorer.outcomes(one, row)
            return outcomes
        options = {
            "memory_budget": self._to_solve,
            **design.structure_options(),
            **scorer.callback_options(),
        }
        usual = {
            name: c.with_setting(first.setting).step_parameters
            for name, c in batch.algorithms.items()
        }
        for name in ("alpha", "beta") if first.alpha is not None else algorithm.step_parameters:
            steps = [_step(job, name, usual[job.algorithm]) if job else 1 for job in cells]
            options[name] = np.reshape(steps, k.shape)
        if not algorithm.is_builtin:
            seed_global_rngs(design, first, self.device)
        options |= algorithm.noise_options(lambda: drawn.noise_norms(table, y))
        result = algorithm.as_heavy_ball().solve_batch(matrices, y, k, truth, **options)
        pairs = zip(cells, scorer.outcomes(result), strict=True)
        return {job: outcome for job, outcome in pairs if job is not None}


def _step(job: Job, name: str, usual: dict[str, float]) -> float:
    own = getattr(job, name)
    return usual[name] if own is None else own


def _tables(
    jobs: list[Job], names: tuple[MatrixId, ...], design: Design, most: int
) -> list[JobTable]:
    """Jobs laid out with one row for each matrix, in tables of at most `most` columns."""
    rows: dict[MatrixId, list[Job | None]] = {name: [] for name in names}
    for job in jobs:
        rows[design.matrix_id(job.k, job.trial)].append(job)
    width = max(map(len, rows.values()))
    padded = [row + [None] * (width - len(row)) for row in rows.values()]
    step = -(-width // -(-width // most))
    return [[row[first : first + step] for row in padded] for first in range(0, width, step)]
