"""The one loop that runs every algorithm on a chunk, dropping problems as they finish."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.tensors import as_tensor, norm
from ...linalg.sparse import Sparse, choose, take
from ...linalg.system import System
from ..algorithm import AnyAlgorithm, Chunk, SelfStopping, Start, State
from ..arguments import Settings
from ..result import Progress, Status
from .answers import Answers

DIVERGENCE = 1e6  # times the larger of ||y|| and the first residual
LONGEST_CYCLE = 12  # the signatures kept; a longer cycle ends at `max_iter`


class _Watch(NamedTuple):
    """What the driver tracks for each problem."""

    goal: Tensor
    ceiling: Tensor
    kept: tuple[Sparse, ...]
    kept_norm: Tensor
    signatures: Tensor  # of recent states, newest first


@dataclass(frozen=True)
class Driver:
    algorithm: AnyAlgorithm
    settings: Settings
    answers: Answers
    signal_shape: tuple[int, ...]  # of one problem's x

    def run(self, system: System, chunk: Chunk, start: Start) -> None:
        state = self.algorithm.init(system, chunk.k, start)
        watch, status = self._begin(system, chunk, start)
        finished, iteration = status >= 0, 0
        count = int(finished.sum())
        while True:
            if count == len(finished):
                self._record(system, chunk, watch, status, iteration, state)
                return
            if count:
                order = finished.to(torch.int8).argsort(descending=True, stable=True)
                done, running = order[:count], order[count:]
                final = take(state, done) if isinstance(self.algorithm, SelfStopping) else None
                part = system.take(done)
                self._record(part, *take((chunk, watch, status), done), iteration, final)
                chunk, watch, state = take((chunk, watch, state), running)
                system = system.narrowed(running)
            if iteration == 0 and self._ends_at_once(system, chunk, watch, state):
                return
            state, watch, status, count = self._advance(system, chunk, watch, state, iteration)
            finished, iteration = status >= 0, iteration + 1

    def _begin(self, system: System, chunk: Chunk, start: Start) -> tuple[_Watch, Tensor]:
        """Judge the starting point. A status of -1 means that the problem goes on."""
        x, settings = start.current.x, self.settings
        size = first_norm = kept_norm = norm(system.y.detach())
        tol = settings.tol_for(system.y.dtype)
        goal = torch.maximum(tol * size, settings.atol / chunk.scale[:, 0])
        finite = chunk.finite & system.sensing.finite()
        if x.support.width or start.previous.support.width:
            first_norm = norm(start.current.residual.detach())
            finite &= first_norm.isfinite() & start.previous.values.isfinite().all(1)
            # A start with more than k nonzeros is no answer, and none beats 0 for y = 0.
            usable = (system.model.count(x.dense(system.n)) <= chunk.k.each) & (size > 0)
            x = Sparse(x.support, torch.where(usable[:, None], x.values, 0))
            kept_norm = torch.where(usable, first_norm, size)
        status = torch.where(chunk.k.each == 0, Status.FIXED_POINT.value, -1)
        # A start need not have fitted the columns that must be in the model.
        is_done = kept_norm <= (0 if system.model.included else goal)
        status = torch.where(is_done, Status.CONVERGED.value, status)
        status = torch.where(finite, status, Status.NON_FINITE.value)
        ceiling = DIVERGENCE * torch.maximum(size, first_norm)
        kept = (x,) * len(self.answers.vectors)
        return _Watch(goal, ceiling, kept, kept_norm, status.new_zeros(len(status), 0)), status

    def _ends_at_once(self, system: System, chunk: Chunk, watch: _Watch, state: State) -> bool:
        algorithm, settings = self.algorithm, self.settings
        if not isinstance(algorithm, SelfStopping):
            return False
        limit = algorithm.iteration_limit(settings.max_iter)
        if (ending := algorithm.all_steps(system, chunk.k, state, limit)) is None:
            return False
        state, steps = ending
        status = torch.where(algorithm.finished(state), Status.FIXED_POINT.value, Status.MAX_ITER)
        self._record(system, chunk, watch, status, 1, state)
        self.answers.iterations.scatter_(0, chunk.problems, steps)
        return True

    def _advance(
        self, system: System, chunk: Chunk, watch: _Watch, state: State, iteration: int
    ) -> tuple[State, _Watch, Tensor, int]:
        """One iteration, with its single read from the device: how many problems finished."""
        workspace = system.workspace
        while True:
            new = self.algorithm.step(system, chunk.k, state, iteration)
            doubted = torch.stack(workspace.doubts).any() if workspace.doubts else None
            workspace.doubts.clear()
            new_watch, status = self._judge(system, chunk, watch, new, iteration + 1)
            finished = (status >= 0).sum()
            count = int(finished if doubted is None else torch.where(doubted, -1, finished))
            if count >= 0:
                return new, new_watch, status, count
            workspace.deferring = False  # repeat the step, stopping to treat its singular systems

    def _judge(
        self, system: System, chunk: Chunk, watch: _Watch, state: State, iterations: int
    ) -> tuple[_Watch, Tensor]:
        """Update the kept iterate and give each problem a status; later reasons take precedence."""
        settings, algorithm = self.settings, self.algorithm
        residual_norm = misfit = norm(state.current.residual.detach())
        if system.has_ridge:
            misfit = norm(system.measured(state.current.residual.detach()))  # without its penalty
        grows = algorithm.one_column_per_iteration
        limit = algorithm.iteration_limit(settings.max_iter)
        status = torch.full_like(chunk.problems, Status.MAX_ITER if iterations >= limit else -1)
        signatures = watch.signatures
        if (signature := state.signature) is not None:
            if signatures.shape[1]:
                repeats = signatures == signature[:, None]
                status.masked_fill_(repeats.any(1), Status.CYCLE)
                status.masked_fill_(repeats[:, 0], Status.FIXED_POINT)
            signatures = torch.cat([signature[:, None], signatures[:, : LONGEST_CYCLE - 1]], 1)
        if grows and iterations >= chunk.k.least:
            status.masked_fill_(chunk.k.each == iterations, Status.FIXED_POINT)
        if isinstance(algorithm, SelfStopping):
            status.masked_fill_(algorithm.finished(state), Status.FIXED_POINT)

        kept, kept_norm = (state.current.x, algorithm.last_fit(state)), residual_norm
        better = None if settings.keep == "last" or grows else residual_norm <= watch.kept_norm
        if settings.callback is not None:
            stop = self._ask_callback(system, chunk, state, misfit, iterations)
            status.masked_fill_(stop, Status.STOPPED)
            better = None if better is None else better | stop
        if better is not None and system.has_ridge:
            better |= misfit <= watch.goal  # it ends here, and must be what met the tolerance
        lacks_included = grows and iterations < len(system.model.included)
        if not isinstance(algorithm, SelfStopping) and not lacks_included:
            status.masked_fill_(misfit <= watch.goal, Status.CONVERGED)
        status = torch.where(residual_norm < watch.ceiling, status, Status.DIVERGED.value)

        chosen = kept[: len(watch.kept)]
        if better is not None and (system.policy.accelerator or not better.all()):
            pairs = zip(chosen, watch.kept, strict=True)
            chosen = tuple(choose(better[:, None], new, old) for new, old in pairs)
            kept_norm = torch.where(better, residual_norm, watch.kept_norm)
        return _Watch(watch.goal, watch.ceiling, chosen, kept_norm, signatures), status

    def _ask_callback(
        self, system: System, chunk: Chunk, state: State, residual_norm: Tensor, iterations: int
    ) -> Tensor:
        assert self.settings.callback is not None
        x = chunk.unscaled(system, state.current.x).dense(system.n).detach()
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
        return stop.to(chunk.problems.device)

    def _record(
        self,
        system: System,
        chunk: Chunk,
        watch: _Watch,
        status: Tensor,
        iteration: int,
        state: Any,
    ) -> None:
        answers, problems = self.answers, chunk.problems
        kept, kept_norm = watch.kept, watch.kept_norm
        if isinstance(self.algorithm, SelfStopping) and iteration:
            system.workspace.deferring = False
            answer, verdict = self.algorithm.conclude(system, chunk, state)
            kept, kept_norm = (answer.x,) * len(kept), norm(answer.residual)
            status = torch.where(status == Status.FIXED_POINT, verdict, status)
        if system.has_ridge:
            kept_norm = norm(system.measured(system.at(kept[0]).residual.detach()))
        converted = [chunk.unscaled(system, x) for x in kept]
        for rows, x in zip(answers.vectors, converted, strict=True):
            rows.put(problems, x)
        lost = chunk.is_out_of_range(system, kept[0], converted[0]) & (status != Status.DIVERGED)
        status = status.masked_fill(lost, Status.NON_FINITE)
        answers.iterations.index_fill_(0, problems, iteration)
        answers.residual_norm.scatter_(0, problems, kept_norm * chunk.scale[:, 0])
        answers.status.scatter_(0, problems, status)
