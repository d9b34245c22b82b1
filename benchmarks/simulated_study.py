"""A phase-transition study in which everything is real but the matrices and the solves.

Each call is planned into chunks and tiles as on a GPU. A trial succeeds with a chance read from the
committed curves. A failure runs 50 iterations, and a success as many as those of Fig. 3 did at the
same share of their 50% point. Operations are priced from real solves of a small problem.
"""

import functools
import hashlib
import itertools
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from scipy.special import expit

from torchsparse_hb import studies
from torchsparse_hb.linalg.model import SparsityModel
from torchsparse_hb.linalg.policy import Policy, accelerator_path, fit_flops
from torchsparse_hb.operators import Dense
from torchsparse_hb.solvers.algorithms import heavy_ball, merging
from torchsparse_hb.solvers.arguments import Problems
from torchsparse_hb.solvers.engine.planner import Planner
from torchsparse_hb.studies.design import protocols
from torchsparse_hb.studies.design.fits import Transition
from torchsparse_hb.studies.design.problems import Design
from torchsparse_hb.studies.design.trials import Job, Outcome
from torchsparse_hb.studies.running import executors, worker
from torchsparse_hb.studies.running.contenders import MAX_ITER, Contender, relative_error
from torchsparse_hb.studies.running.draws import Drawn, JobTable

from .cases import Problems as Drawing
from .dispatch import LaunchCount

RESULTS = Path(__file__).parents[1] / "docs" / "results"
_ALGORITHMS: dict[str, Any] = {
    "hbhtp": heavy_ball.HBHTP(),
    "hbht": heavy_ball.HBHT(),
    "sp": merging.SP(),
    "cosamp": merging.CoSaMP(),
}
_FITS = {"hbhtp": (1,), "hbht": (), "sp": (2, 1), "cosamp": (3,)}  # their widths, in k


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
    return k[usual] / k[usual].max(), (mean - MAX_ITER * (1 - rate))[usual] / rate[usual]


def drawn_outcome(job: Job, n: int) -> Outcome:
    rho, centre = job.k / job.m, np.interp(job.m / n, *_curve(job.algorithm, job.noise))
    luck = int.from_bytes(hashlib.sha256(repr(job).encode()).digest()[:4], "big") / 2**32
    if luck > expit((centre - rho) * np.sqrt(job.m) / 0.3):  # the widths of benchmarks.coverage
        return Outcome(1.0, MAX_ITER, "max_iter")
    steps = np.interp(rho / centre, *_iterations(job.algorithm))
    return Outcome(0.0, max(1, round(steps)), "stopped")


class Prices(NamedTuple):
    """In operations, views included."""

    chunk: float
    iteration: float
    tile: float
    drop: float


@functools.cache
def prices(name: str, refinements: int) -> Prices:
    drawing = Drawing.draw(24, 48, np.full(24, 48))  # none is ever recovered
    A = Dense(torch.from_numpy(np.stack([drawing.A] * 2))[:, None])
    y, truth = (torch.from_numpy(v).view(2, 12, -1) for v in (drawing.y, drawing.x))

    def count(iterations: int, tiles: int, drops: bool = False) -> int:
        def cut(_: Policy, sizes: np.ndarray, *rest: Any) -> list[slice]:
            ends = np.linspace(0, len(sizes), tiles + 1).astype(int).tolist()
            return [slice(*pair) for pair in itertools.pairwise(ends)]

        def judge(progress: Any) -> Any:
            error = relative_error(
                progress.x, truth.view(24, -1).index_select(0, progress.problems)
            )
            return (error < 0) | (progress.problems == (drops and progress.iteration) - 1)

        options = {"max_iter": iterations, "callback": judge, "memory_budget": 2**30}
        with (
            mock.patch.object(Policy, "tiles", cut),
            mock.patch.object(Policy, "looks_at_fit", lambda *_: True),
            mock.patch.object(Policy, "refinements", lambda *_: refinements),
            LaunchCount() as log,
        ):
            Contender(name, options).solve_batch(A, y, np.arange(12) % 2 + 4, truth)
        return log.launches

    count(1, 2)  # fills the caches
    fits = len(_FITS[name])
    step = count(2, 2) - count(1, 2)
    tile = (count(2, 3) - count(1, 3) - step) / max(fits, 1)
    drop = count(2, 2, drops=True) - count(2, 2)
    return Prices(count(1, 2) - step, step - 2 * fits * tile, tile, drop)


@dataclass
class Ledger:
    calls: int = 0
    operations: float = 0
    flops: float = 0
    padding: float = 0
    chunks: list[int] = field(default_factory=list)
    tiles: list[int] = field(default_factory=list)  # in the first iteration of each chunk
    draws: Counter[Any] = field(default_factory=Counter)

    def charge(self, name: str, policy: Policy, m: int, n: int, k: Any, steps: Any) -> None:
        """One chunk, whose problems have these k and run for these `steps`."""
        price, done = prices(name, 1), 0
        self.chunks.append(len(k))
        self.operations += price.chunk
        self.flops += float(steps @ (Contender(name, {}).flops(m, n, k) + 0 * k))
        for end in np.unique(steps):
            operations = price.iteration
            for times in _FITS[name]:
                sizes = np.sort(np.minimum(times * k[steps >= end], n))[::-1]
                tiles = policy.tiles(sizes, m, gathers_columns=False)
                refinements = [policy.refinements(m, sizes[t.start]) for t in tiles]
                operations += sum(prices(name, count).tile for count in refinements)
                if (abs(sizes / m - 1) < 0.05).any():  # some will need double precision
                    operations += 2 * price.tile
                work = fit_flops(m, sizes)
                self.padding += (end - done) * sum((work[t][0] - work[t]).sum() for t in tiles)
                self.tiles += [tile.stop - tile.start for tile in tiles] if done == 0 else []
            self.operations += (end - done) * operations + price.drop
            done = end


def simulate(card_bytes: int, **settings: Any) -> dict[str, Any]:
    ledger = Ledger()

    class StandIn(worker.Worker):
        def _solve(self, drawn: Drawn, table: JobTable, A: Dense) -> dict[Job, Outcome]:
            (m, n), cells = A.shape, [job for row in table for job in row]
            outcomes = {job: drawn_outcome(job, n) for job in cells if job}
            name = str(drawn.parcel.contenders[drawn.parcel.jobs[0].algorithm].generalized().solver)
            k = np.array([job.k if job else 0 for job in cells])
            steps = np.array([outcomes[job].iterations if job else 0 for job in cells])
            y = torch.empty(len(k), m, device="meta")
            problems = Problems(
                A, True, (len(table), len(table[0])), y, k, (), (), SparsityModel(n), (n,)
            )
            budgeted = Policy(True, self._to_solve, torch.float32)
            planner = Planner(problems, _ALGORITHMS[name], budgeted, normalize=False)
            ledger.calls += 1
            for _, members in planner.groups():
                for rows in planner.chunks(members[k[members] > 0]):
                    ledger.charge(name, planner.policy, m, n, k[rows], steps[rows])
            return outcomes

    def matrix(design: Design, *coordinates: int) -> np.ndarray:
        ledger.draws[coordinates] += 1
        return np.zeros(1, np.float32)

    def matrices(drawn: Drawn, names: Any, device: torch.device) -> torch.Tensor:
        return torch.empty(len(names), 1, drawn.parcel.m, drawn.parcel.design.n, device="meta")

    with (
        accelerator_path(),
        mock.patch.object(executors, "Worker", StandIn),
        mock.patch.object(worker, "free_memory", lambda _: card_bytes),
        mock.patch.object(worker, "total_memory", lambda *_: card_bytes),
        mock.patch.object(Design, "matrix", matrix),
        mock.patch.object(protocols, "fit_transition", lambda *_: Transition(0, 0, 0)),
        mock.patch.object(Design, "signal", lambda *_: None),
        mock.patch.object(Drawn, "matrices", matrices),
    ):
        study = studies.phase_transition(device="cpu", progress=False, **settings)
    n = study.info["settings"]["n"]
    needed = sum(
        row["iterations"] * Contender(row["algorithm"], {}).flops(row["m"], n, row["k"])
        for row in study.trials
    )
    return {
        "trials": len(study.trials),
        "calls": ledger.calls,
        "middle chunk": _middle(ledger.chunks),
        "largest chunk": max(ledger.chunks),
        "middle tile": _middle(ledger.tiles),
        "operations": round(ledger.operations),
        "run ahead in vain": float(ledger.flops / needed - 1),
        "padding": float(ledger.padding / needed),
        "draws per matrix": max(ledger.draws.values()),
    }


def _middle(sizes: list[int]) -> int:
    """Half of all problems are in batches of at least this size."""
    return int(np.median(np.repeat(sizes, sizes)))
