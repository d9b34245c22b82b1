"""The one loop that runs every algorithm on a chunk.

A finished problem keeps its row, and its answer is left alone, until half of the chunk has
finished or the finished rows are much work.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.tensors import as_tensor, norm
from ....core.transfers import as_index, read
from ....linalg.batched import BatchedMatrix
from ....linalg.policy import fit_flops
from ....linalg.sparse import Sparse, choose, take
from ....linalg.system import System
from ...algorithm import AnyAlgorithm, Chunk, SelfStopping, Start, State
from ...engine.answers import Answers
from ...result import Progress, Status, StopNear
from ...settings import Settings
from .judge import DIVERGENCE, RUNNING, Judge, Ledger, Report


class _Watch(NamedTuple):
    """What the driver holds on the device for each problem."""

    kept: tuple[Sparse, ...]
    truth: Tensor | None = None  # of a study
    reach: Tensor | None = None  # the distance from it that counts as a success


class Driver:
    def __init__(
        self,
        algorithm: AnyAlgorithm,
        settings: Settings,
        answers: Answers,
        signal_shape: tuple[int, ...],  # of one problem's x
    ) -> None:
        self.algorithm, self.settings = algorithm, settings
        self.answers, self.signal_shape = answers, signal_shape

    def run(
        self, system: System, chunk: Chunk, start: Start, rows: np.ndarray, k: np.ndarray
    ) -> None:
        """`rows` and `k` are the host's copies of those in `chunk`."""
        judge = Judge(self.algorithm, self.settings, len(system.model.included))
        state = self.algorithm.init(system, chunk.k, start)
        watch, report = self._begin(system, chunk, start)
        ledger = judge.begin(rows, k, self.settings.tol_for(system.y.dtype), report)
        iteration = 0
        while count := np.count_nonzero(running := ledger.status == RUNNING):
            if count < len(running) and self._should_compact(system, ledger, report, ~running):
                done, left = np.flatnonzero(~running), np.flatnonzero(running)
                order = as_index(np.concatenate([done, left]), system.y.device)
                ended, going_on = order[: len(done)], order[len(done) :]
                final = take(state, ended) if isinstance(self.algorithm, SelfStopping) else None
                part = system.take(ended), *take((chunk, watch.kept), ended), ledger.take(done)
                self._record(*part, final if iteration else None)
                chunk, watch, state = take((chunk, watch, state), going_on)
                system, ledger = system.narrowed(going_on), ledger.take(left)
            if iteration == 0 and self._ends_at_once(system, chunk, watch, ledger, state):
                return
            state, report = self._advance(system, chunk, watch, state, iteration)
            iteration += 1
            watch = self._keeping(watch, state, judge.after(ledger, report, iteration))
        self._record(system, chunk, watch.kept, ledger, state if iteration else None)

    def _begin(self, system: System, chunk: Chunk, start: Start) -> tuple[_Watch, Report]:
        x, size = start.current.x, norm(system.y.detach())
        facts = {"size": size, "scale": chunk.scale[:, 0]}
        facts["finite"] = chunk.finite & system.operator.finite()
        if x.support.width or start.previous.support.width:
            facts["first_norm"] = first_norm = norm(start.current.residual.detach())
            facts["finite"] &= first_norm.isfinite() & start.previous.values.isfinite().all(1)
            # A start with more than k nonzeros is no answer, and none beats 0 for y = 0.
            usable = (system.model.count(x.dense(system.n)) <= chunk.k.each) & (size > 0)
            x = Sparse(x.support, torch.where(usable[:, None], x.values, 0))
            facts["kept_norm"] = torch.where(usable, first_norm, size)
            if included := list(system.model.included):
                used = system.model.scores(x.dense(system.n))[:, included] > 0
                facts["is_lacking"] = ~used.all(1)
        watch = _Watch((x,) * len(self.answers.vectors))
        if isinstance(near := self.settings.callback, StopNear):
            truth = near.truth.index_select(0, chunk.problems).to(system.y.dtype)
            watch = _Watch(watch.kept, truth, near.tolerance * norm(truth))
        return watch, read(facts, system.policy.accelerator)

    def _should_compact(
        self, system: System, ledger: Ledger, report: Report, idle: np.ndarray
    ) -> bool:
        """Whether to drop the `idle` rows, whose problems have finished, before the next step."""
        callback, model = self.settings.callback, system.model
        may_stay = (
            self.algorithm.may_idle
            and "norm" in report  # those that ended at the start may not be fit for a step
            and (callback is None or isinstance(callback, StopNear))
            and isinstance(system.operator, BatchedMatrix)
            and not system.is_differentiated
            and (report["norm"][idle] / DIVERGENCE < ledger.ceiling[idle]).all()
        )
        if not may_stay:
            return True
        m, n = system.operator.shape
        widths = ledger.k[idle] * (self.algorithm.fit_width * model.n / model.units)
        flops = len(widths) * model.channels * 4 * m * n + fit_flops(m, widths).sum()
        return system.policy.drops_finished(len(widths), len(idle), flops)

    def _ends_at_once(
        self, system: System, chunk: Chunk, watch: _Watch, ledger: Ledger, state: State
    ) -> bool:
        if not isinstance(algorithm := self.algorithm, SelfStopping):
            return False
        limit = max(algorithm.iteration_limit(self.settings.max_iter), len(system.model.included))
        if (ending := algorithm.all_steps(system, chunk.k, state, limit)) is None:
            return False
        state, steps = ending
        facts = {"finished": algorithm.finished(state), "steps": steps}
        report = read(facts, system.policy.accelerator)
        ledger.status[:] = np.where(report["finished"], Status.FIXED_POINT, Status.MAX_ITER)
        ledger.iterations = report["steps"]
        self._record(system, chunk, watch.kept, ledger, state)
        return True

    def _advance(
        self, system: System, chunk: Chunk, watch: _Watch, state: State, iteration: int
    ) -> tuple[State, Report]:
        """One iteration, with its single read from the device."""
        algorithm, workspace = self.algorithm, system.workspace
        while True:
            new = algorithm.step(system, chunk.k, state, iteration)
            residual = new.current.residual.detach()
            facts = {"norm": norm(residual)}
            if system.has_ridge:
                facts["misfit"] = norm(system.measured(residual))  # without its penalty
            if (signature := new.signature) is not None:
                facts["signature"] = signature
            if (goes_on := getattr(new, "goes_on", None)) is not None:
                facts["goes_on"] = goes_on
            if isinstance(algorithm, SelfStopping):
                facts["finished"] = algorithm.finished(new)
            if self.settings.callback is not None:
                misfit = facts.get("misfit", facts["norm"])
                facts["stop"] = self._asked(system, chunk, watch, new, misfit, iteration + 1)
            if unread := workspace.deferred_checks:
                facts["accepted"] = unread[0] if len(unread) == 1 else torch.cat(unread)
                unread.clear()
            report = read(facts, system.policy.accelerator)
            if "accepted" not in report or report["accepted"].all():
                return new, report
            workspace.deferring = False  # repeat the step, stopping to treat its singular systems

    def _keeping(self, watch: _Watch, state: State, keeps: np.ndarray) -> _Watch:
        if not (count := np.count_nonzero(keeps)):
            return watch
        kept = (state.current.x, self.algorithm.last_fit(state))[: len(watch.kept)]
        if count < len(keeps):
            where = torch.from_numpy(keeps[:, None]).to(kept[0].values.device)
            kept = tuple(choose(where, *pair) for pair in zip(kept, watch.kept, strict=True))
        return _Watch(kept, watch.truth, watch.reach)

    def _asked(
        self,
        system: System,
        chunk: Chunk,
        watch: _Watch,
        state: State,
        residual_norm: Tensor,
        iterations: int,
    ) -> Tensor:
        """Which problems the callback stops."""
        assert self.settings.callback is not None
        sparse = chunk.unscaled(system, state.current.x)
        if watch.truth is not None and watch.reach is not None:
            error = watch.truth.scatter_add(1, sparse.support.columns, -sparse.values.detach())
            return norm(error) <= watch.reach
        x = sparse.dense(system.n).detach()
        x = x.view(-1, *self.signal_shape) if len(self.signal_shape) > 1 else x
        progress = Progress(iterations, chunk.problems, x, residual_norm * chunk.scale[:, 0])
        answer = self.settings.callback(progress)
        if answer is None:
            return torch.zeros_like(chunk.problems, dtype=torch.bool)
        stop = as_tensor(answer, "the callback's answer")
        if stop.dtype != torch.bool or stop.shape not in ((), chunk.problems.shape):
            raise ValueError(
                "the callback must return None, a bool, or one bool per running problem "
                f"({len(chunk.problems)}); got {stop.dtype} of shape {tuple(stop.shape)}"
            )
        return stop.to(chunk.problems.device).expand_as(chunk.problems)

    def _record(
        self, system: System, chunk: Chunk, kept: tuple[Sparse, ...], ledger: Ledger, state: Any
    ) -> None:
        """Write the answers of problems that have ended. `state` is None if they took no step."""
        answers, facts = self.answers, {}
        if isinstance(self.algorithm, SelfStopping) and state is not None:
            system.workspace.deferring = False
            answer, facts["verdict"] = self.algorithm.conclude(system, chunk, state)
            kept, facts["norm"] = (answer.x,) * len(kept), norm(answer.residual.detach())
        if system.has_ridge:
            facts["norm"] = norm(system.measured(system.at(kept[0]).residual.detach()))
        converted = [chunk.unscaled(system, x) for x in kept]
        for vectors, x in zip(answers.vectors, converted, strict=True):
            vectors.put(chunk.problems, x)
        facts["lost"] = chunk.is_out_of_range(system, kept[0], converted[0])
        report, status = read(facts, system.policy.accelerator), ledger.status
        if "verdict" in report:
            status = np.where(status == Status.FIXED_POINT, report["verdict"], status)
        lost = report["lost"] & (status != Status.DIVERGED)
        answers.status[ledger.rows] = np.where(lost, Status.NON_FINITE, status)
        answers.iterations[ledger.rows] = ledger.iterations
        with np.errstate(over="ignore", invalid="ignore"):
            answers.residual_norm[ledger.rows] = report.get("norm", ledger.kept_norm) * ledger.scale
