"""A phase-transition study in which everything is real but the matrices and the solves.

Each call is planned into chunks as on a GPU. A trial succeeds with a chance read from the committed
curves. A failure runs 50 iterations, and a success as many as those of Fig. 3 did at the same share
of their 50% point.
"""

import functools
import hashlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from scipy.special import expit

from torchsparse_hb import studies
from torchsparse_hb.core.budget import Budget
from torchsparse_hb.linalg.model import SparsityModel
from torchsparse_hb.linalg.policy import Policy, accelerator_path
from torchsparse_hb.operators import Dense
from torchsparse_hb.solvers.algorithms import heavy_ball, merging
from torchsparse_hb.solvers.backends.tensor import Plan
from torchsparse_hb.solvers.problems import Problems
from torchsparse_hb.solvers.settings import Settings
from torchsparse_hb.studies.design import protocols
from torchsparse_hb.studies.design.fits import Transition
from torchsparse_hb.studies.design.problems import Design
from torchsparse_hb.studies.design.trials import Job, Outcome
from torchsparse_hb.studies.running import executors, worker
from torchsparse_hb.studies.running.algorithms import PAPER_MAX_ITER, StudyAlgorithm
from torchsparse_hb.studies.running.draws import DrawnBatch, JobTable

RESULTS = Path(__file__).parents[3] / "docs" / "results"
ALGORITHMS: dict[str, Any] = {
    "hbhtp": heavy_ball.HBHTP(),
    "hbht": heavy_ball.HBHT(),
    "sp": merging.SP(),
    "cosamp": merging.CoSaMP(),
}


@functools.cache
def _curve(algorithm: str, noise: float) -> tuple[list[float], list[float]]:
    rows = studies.load(RESULTS / "exact").curves.where(algorithm=algorithm, noise=noise)
    return rows.column("delta"), rows.column("rho50")


@functools.cache
def _iterations(algorithm: str) -> tuple[np.ndarray, np.ndarray]:
    table = studies.load(RESULTS / "success-rate").rates
    rows = table.where(algorithm=algorithm, matrix="normalized", noise=0)
    k, rate, mean = (np.array(rows.column(c)) for c in ("k", "success_rate", "iterations"))
    usual = rate >= 0.5
    return k[usual] / k[usual].max(), (mean - PAPER_MAX_ITER * (1 - rate))[usual] / rate[usual]


def drawn_outcome(job: Job, n: int) -> Outcome:
    rho, centre = job.k / job.m, np.interp(job.m / n, *_curve(job.algorithm, job.noise))
    uniform = int.from_bytes(hashlib.sha256(repr(job).encode()).digest()[:4], "big") / 2**32
    if uniform > expit((centre - rho) * np.sqrt(job.m) / 0.3):  # as in quality.coverage
        return Outcome(1.0, PAPER_MAX_ITER, "max_iter")
    steps = np.interp(rho / centre, *_iterations(job.algorithm))
    return Outcome(0.0, max(1, round(steps)), "stopped")


class PlannedChunk(NamedTuple):
    """One chunk, with the k, the matrix and the number of iterations of each problem."""

    name: str
    policy: Policy
    shape: tuple[int, int, int]  # of its matrices
    k: np.ndarray
    owners: np.ndarray
    iterations: np.ndarray


@dataclass
class Record:
    calls: int = 0
    chunks: list[PlannedChunk] = field(default_factory=list)
    sent: Counter[tuple[int, int, int]] = field(default_factory=Counter)  # blocks, by their shape
    draws: Counter[Any] = field(default_factory=Counter)
    trials: list[dict[str, Any]] = field(default_factory=list)

    def counts(self) -> dict[str, Any]:
        sizes, n = [len(chunk.k) for chunk in self.chunks], self.chunks[0].shape[2]
        done = sum(
            steps * StudyAlgorithm(chunk.name, {}).flops(*chunk.shape[1:], k)
            for chunk in self.chunks
            for steps, k in zip(chunk.iterations.tolist(), chunk.k.tolist(), strict=True)
        )
        needed = sum(
            row["iterations"] * StudyAlgorithm(row["algorithm"], {}).flops(row["m"], n, row["k"])
            for row in self.trials
        )
        return {
            "trials": len(self.trials),
            "calls": self.calls,
            "middle chunk": int(np.median(np.repeat(sizes, sizes))),
            "largest chunk": max(sizes),
            "run ahead in vain": float(done / needed - 1),
            "draws per matrix": max(self.draws.values()),
        }


def simulate(gpu_bytes: int, **settings: Any) -> Record:
    record = Record()

    class SimulatedWorker(worker.Worker):
        def _solve(self, drawn: DrawnBatch, table: JobTable, A: Dense) -> dict[Job, Outcome]:
            (m, n), cells = A.shape, [job for row in table for job in row]
            outcomes = {job: drawn_outcome(job, n) for job in cells if job}
            name = str(drawn.batch.algorithms[drawn.batch.jobs[0].algorithm].as_heavy_ball().solver)
            k = np.array([job.k if job else 0 for job in cells])
            steps = np.array([outcomes[job].iterations if job else 0 for job in cells])
            y = torch.empty(len(k), m, device="meta")
            problems = Problems(
                A, True, (len(table), len(table[0])), y, k, (), (), SparsityModel(n), (n,)
            )

            record.calls += 1
            budget = Budget(self._solver_budget)
            plan = Plan(ALGORITHMS[name], problems, Settings(False), k > 0, budget)
            for matrices, group_rows in plan.groups():
                shape = (len(matrices), m, n)
                for rows in plan.chunks(matrices, group_rows):
                    owners = rows // len(table[0]) - matrices.start
                    record.chunks.append(
                        PlannedChunk(name, plan.policy, shape, k[rows], owners, steps[rows])
                    )
            return outcomes

    def matrix(design: Design, *coordinates: int) -> np.ndarray:
        record.draws[coordinates] += 1
        return np.zeros(1, np.float32)

    def matrices(drawn: DrawnBatch, names: Any, device: torch.device) -> torch.Tensor:
        record.sent[len(names), drawn.batch.m, drawn.batch.design.n] += 1
        return torch.empty(len(names), 1, drawn.batch.m, drawn.batch.design.n, device="meta")

    with (
        accelerator_path(),
        mock.patch.object(executors, "Worker", SimulatedWorker),
        mock.patch.object(worker, "free_memory", lambda _: gpu_bytes),
        mock.patch.object(worker, "total_memory", lambda *_: gpu_bytes),
        mock.patch.object(Design, "matrix", matrix),
        mock.patch.object(protocols, "fit_transition", lambda *_: Transition(0, 0, 0)),
        mock.patch.object(Design, "signal", lambda *_: None),
        mock.patch.object(DrawnBatch, "matrices", matrices),
    ):
        record.trials = studies.phase_transition(device="cpu", progress=False, **settings).trials
    return record
