"""The one loop that runs every algorithm on a chunk of problems.

A finished problem keeps its row and goes on being stepped, with its answer left alone. The finished
rows are dropped once they are half of the chunk, or once they are much work.
"""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ....core.devices import as_index, read
from ....core.tensors import as_tensor, norm
from ....linalg.batched import BatchedMatrix
from ....linalg.policy import fit_flops
from ....linalg.sparse import Sparse, choose, take
from ....linalg.system import System
from ...algorithm import AnyAlgorithm, Chunk, SelfStopping, Start, State
from ...engine.answers import Answers
from ...engine.exactness import RowTest, evidence
from ...engine.repetition import RecentStates, can_compare_states
from ...engine.stopping import DIVERGENCE, RUNNING, Report, Statistics, StoppingCriterion
from ...result import Progress, Status, StopNear
from ...settings import Settings

# The x that each problem would return now. If the gradient needs it, its unpruned fit follows.
Kept = tuple[Sparse, ...]


class _Target(NamedTuple):
    """The true signals of a study, and the distance from each that counts as a success."""

    negated_truth: Tensor
    radius: Tensor


class _Checks(NamedTuple):
    """What each step is tested with, besides its residual norm. Each is None if it is not used."""

    target: _Target | None
    rows: RowTest | None
    states: RecentStates | None


class Driver:
    def __init__(
        self,
        algorithm: AnyAlgorithm,
        settings: Settings,
        answers: Answers,
        signal_shape: tuple[int, ...],  # of one problem's x
    ) -> None:
        self.algorithm = algorithm
        self.settings = settings
        self.answers = answers
        self.signal_shape = signal_shape
        self._stops_itself = isinstance(algorithm, SelfStopping)

    def run(
        self, system: System, chunk: Chunk, start: Start, rows: np.ndarray, k: np.ndarray
    ) -> None:
        """Solve a chunk, and write its answers. `rows` and `k` are the host's copies of its own."""
        included = len(system.model.included)
        criterion = StoppingCriterion(self.algorithm, self.settings, system.y.dtype, included)
        state = self.algorithm.init(system, chunk.k, start)
        checks = self._checks(system, chunk, state)
        kept, report = self._examine_start(system, chunk, start, checks)
        statistics = criterion.start(rows, k, report)
        iteration = 0
        while True:
            running = statistics.status == RUNNING
            count = np.count_nonzero(running)
            if count == 0:
                break
            if count < len(running) and self._should_compact(system, statistics, report, ~running):
                done, left = np.flatnonzero(~running), np.flatnonzero(running)
                # One transfer sends both lists of rows to the device.
                index = as_index(np.concatenate([done, left]), system.y.device)
                done_index, left_index = index[: len(done)], index[len(done) :]
                self._record(
                    system.take(done_index),
                    take(chunk, done_index),
                    take(kept, done_index),
                    statistics.take(done),
                    take(state, done_index) if iteration and self._stops_itself else None,
                )
                chunk, kept, checks, state = take((chunk, kept, checks, state), left_index)
                system, statistics = system.narrowed(left_index), statistics.take(left)
            if iteration == 0 and self._takes_all_steps(system, chunk, kept, statistics, state):
                return
            state, checks, report = self._advance(system, chunk, checks, state, iteration)
            iteration += 1
            kept = self._keep(kept, state, criterion.update(statistics, report, iteration))
        self._record(system, chunk, kept, statistics, state if iteration else None)

    def _examine_start(
        self, system: System, chunk: Chunk, start: Start, checks: _Checks
    ) -> tuple[Kept, Report]:
        """The answers before any step, and the numbers that the stopping criterion starts from."""
        x, y_norm = start.current.x, norm(system.y.detach())
        is_finite = chunk.finite & system.operator.finite()
        numbers = {"y_norm": y_norm, "scale": chunk.scale[:, 0], "finite": is_finite}
        caller_gave_a_start = x.support.width or start.previous.support.width
        if caller_gave_a_start:
            first_norm = norm(start.current.residual.detach())
            numbers["first_norm"] = first_norm
            numbers["finite"] &= first_norm.isfinite() & start.previous.values.isfinite().all(1)
            # A start with more than k nonzeros is no answer, and for y = 0 no start beats x = 0.
            is_usable = (system.model.count(x.dense(system.n)) <= chunk.k.each) & (y_norm > 0)
            x = Sparse(x.support, torch.where(is_usable[:, None], x.values, 0))
            numbers["kept_norm"] = torch.where(is_usable, first_norm, y_norm)
            if checks.rows is not None:
                numbers["fits_rows"] = checks.rows.passes(system.measured(start.current.residual))
            if included := list(system.model.included):
                is_used = system.model.scores(x.dense(system.n))[:, included] > 0
                numbers["lacks_included"] = ~is_used.all(1)
        return (x,) * len(self.answers.vectors), read(numbers, system.policy.accelerator)

    def _checks(self, system: System, chunk: Chunk, state: State) -> _Checks:
        target = rows = states = None
        if isinstance(callback := self.settings.callback, StopNear):
            truth = callback.truth.index_select(0, chunk.problems).to(system.y.dtype)
            target = _Target(-truth, callback.tolerance * norm(truth))
        if self.settings.has_default_tol and not self._stops_itself:
            rows = RowTest.of(system.measured(system.y), system.y.dtype)
        if getattr(state, "signature", None) is None and can_compare_states(self.algorithm):
            states = RecentStates()
        return _Checks(target, rows, states)

    def _should_compact(
        self, system: System, statistics: Statistics, report: Report, finished: np.ndarray
    ) -> bool:
        """Whether to drop the rows of the `finished` problems before the next step."""
        callback, model = self.settings.callback, system.model
        is_safe_to_step = (
            self.algorithm.may_idle
            and "norm" in report  # a problem that ended at the start may not be fit for a step
            and (callback is None or isinstance(callback, StopNear))
            and isinstance(system.operator, BatchedMatrix)
            and not system.is_differentiated
            and (report["norm"][finished] / DIVERGENCE < statistics.ceiling[finished]).all()
        )
        if not is_safe_to_step:
            return True
        m, n = system.operator.shape
        widths = statistics.k[finished] * (self.algorithm.fit_width * model.n / model.units)
        flops = len(widths) * model.channels * 4 * m * n + fit_flops(m, widths).sum()
        return system.policy.drops_finished(len(widths), len(finished), flops)

    def _takes_all_steps(
        self, system: System, chunk: Chunk, kept: Kept, statistics: Statistics, state: State
    ) -> bool:
        """Let an algorithm that can run to its end in one go do so. Return whether it did."""
        algorithm = self.algorithm
        if not isinstance(algorithm, SelfStopping):
            return False
        limit = max(algorithm.iteration_limit(self.settings.max_iter), len(system.model.included))
        ending = algorithm.all_steps(system, chunk.k, state, limit)
        if ending is None:
            return False
        state, steps = ending
        numbers = {"finished": algorithm.finished(state), "steps": steps}
        report = read(numbers, system.policy.accelerator)
        statistics.status[:] = np.where(report["finished"], Status.FIXED_POINT, Status.MAX_ITER)
        statistics.iterations = report["steps"]
        self._record(system, chunk, kept, statistics, state)
        return True

    def _advance(
        self, system: System, chunk: Chunk, checks: _Checks, state: State, iteration: int
    ) -> tuple[State, _Checks, Report]:
        """Take one step, and read all that the host needs of it in a single transfer."""
        new = self.algorithm.step(system, chunk.k, state, iteration)
        residual = new.current.residual.detach()
        numbers = {"norm": norm(residual)}
        if system.has_ridge:
            numbers["misfit"] = norm(system.measured(residual))  # the norm without the penalty
        if checks.rows is not None and new.current.x.support.width:
            numbers |= evidence(checks.rows, system.measured(residual), new.current.x)
        states = checks.states
        if (signature := getattr(new, "signature", None)) is not None:
            numbers["signature"] = signature
        elif states is not None:
            states, repeats = states.after(system, new)
            numbers |= repeats
        if (goes_on := getattr(new, "goes_on", None)) is not None:
            numbers["goes_on"] = goes_on
        if self._stops_itself:
            numbers["finished"] = cast("SelfStopping[Any]", self.algorithm).finished(new)
        if checks.target is not None:
            numbers["stop"] = _is_near(checks.target, chunk.unscaled(system, new.current.x))
        elif self.settings.callback is not None:
            misfit = numbers.get("misfit", numbers["norm"])
            numbers["stop"] = self._call_back(system, chunk, new.current.x, misfit, iteration + 1)
        if deferred := system.workspace.deferred_checks:
            numbers["accepted"] = deferred[0] if len(deferred) == 1 else torch.cat(deferred)
            deferred.clear()

        report = read(numbers, system.policy.accelerator)
        if "accepted" in report and not report["accepted"].all():
            # A fit failed its deferred check. Repeat the step, checking each fit as it is made.
            system.workspace.deferring = False
            return self._advance(system, chunk, checks, state, iteration)
        return new, checks._replace(states=states), report

    def _keep(self, kept: Kept, state: State, is_better: np.ndarray) -> Kept:
        """Replace the kept iterates by those of `state`, where `is_better`."""
        count = np.count_nonzero(is_better)
        if count == 0:
            return kept
        newest = (state.current.x, self.algorithm.last_fit(state))[: len(kept)]
        if count == len(is_better):
            return newest
        where = torch.from_numpy(is_better[:, None]).to(newest[0].values.device)
        return tuple(choose(where, new, old) for new, old in zip(newest, kept, strict=True))

    def _call_back(
        self, system: System, chunk: Chunk, x: Sparse, residual_norm: Tensor, iterations: int
    ) -> Tensor:
        """Show an iterate to the user's callback. Return which problems it stops."""
        assert self.settings.callback is not None
        dense = chunk.unscaled(system, x).dense(system.n).detach()
        if len(self.signal_shape) > 1:
            dense = dense.view(-1, *self.signal_shape)
        progress = Progress(iterations, chunk.problems, dense, residual_norm * chunk.scale[:, 0])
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
        self, system: System, chunk: Chunk, kept: Kept, statistics: Statistics, state: Any
    ) -> None:
        """Write the answers of problems that have ended. `state` is None if they took no step."""
        answers, numbers = self.answers, {}
        if isinstance(self.algorithm, SelfStopping) and state is not None:
            system.workspace.deferring = False
            answer, numbers["status"] = self.algorithm.conclude(system, chunk, state)
            kept = (answer.x,) * len(kept)
            numbers["norm"] = norm(answer.residual.detach())
        if system.has_ridge:
            numbers["norm"] = norm(system.measured(system.at(kept[0]).residual.detach()))
        unscaled = [chunk.unscaled(system, x) for x in kept]
        for vectors, x in zip(answers.vectors, unscaled, strict=True):
            vectors.put(chunk.problems, x)
        numbers["out_of_range"] = chunk.is_out_of_range(system, kept[0], unscaled[0])

        report, status = read(numbers, system.policy.accelerator), statistics.status
        if "status" in report:
            status = np.where(status == Status.FIXED_POINT, report["status"], status)
        out_of_range = report["out_of_range"] & (status != Status.DIVERGED)
        residual_norm = report.get("norm", statistics.kept_norm)
        with np.errstate(over="ignore", invalid="ignore"):
            answers.residual_norm[statistics.rows] = residual_norm * statistics.scale
        answers.iterations[statistics.rows] = statistics.iterations
        answers.status[statistics.rows] = np.where(out_of_range, Status.NON_FINITE, status)


def _is_near(target: _Target, x: Sparse) -> Tensor:
    error = target.negated_truth.scatter_add(1, x.support.columns, x.values.detach())
    return norm(error) <= target.radius
