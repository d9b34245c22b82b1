"""Scoring, which compares a solver's answers with the true signals."""

import functools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import as_tensor
from ...linalg.least_squares import project
from ...linalg.sparse import Count
from ...linalg.system import Iterate, System
from ...solvers.algorithm import Algorithm, Start
from ...solvers.api import Options, run
from ...solvers.result import Progress, Result, Status
from ..design.trials import SUCCESS_THRESHOLD, Outcome
from .algorithms import StudyAlgorithm

_STATUS_NAMES = {status.value: status.name.lower() for status in Status}
_ORACLE_FACTOR = 2  # Under success="oracle", an error may be this many times the oracle's.
# A residual is still falling if its last few norms are its lowest, and fall by at least this share.
_RECENT_ITERATIONS, _LEAST_FALL = 5, 1e-4
_LEAST_COSINE = 0.05  # At this angle to the residual, a longer A x lowers its norm by 0.1%.


class _OracleState(NamedTuple):
    current: Iterate
    signature: None = None


class _Oracle(Algorithm[_OracleState]):
    """One least-squares fit on the support of the starting point."""

    max_iter = typical_iterations = 1

    def init(self, system: System, k: Count, start: Start) -> _OracleState:
        return _OracleState(start.current)

    def step(self, system: System, k: Count, state: _OracleState, iteration: int) -> _OracleState:
        x = state.current.x
        zero = x._replace(values=torch.zeros_like(x.values))
        return _OracleState(project(system, x.support, zero))


class Scorer:
    """Turns a solver's results for a batch of problems into outcomes.

    Where a method takes a `row`, the solver ran on only that problem of the flattened batch.
    With None, it ran on all of them.
    """

    def __init__(
        self, algorithm: StudyAlgorithm, A: Any, y: Tensor, truth: Tensor, budget: int
    ) -> None:
        self._algorithm = algorithm
        self._rules = algorithm.rules
        self._problems = A, y, truth
        self._budget = budget
        self._truth = truth.reshape(-1, truth.shape[-1])
        self._histories: list[dict[int, float]] = [{} for _ in self._truth]  # error by iteration
        self._residuals: dict[int, dict[int, float]] = defaultdict(dict)  # by problem and iteration

    def callback_options(self, row: int | None = None) -> dict[str, Any]:
        """Return the arguments that make a solver show its iterates, if the study needs them."""
        if self._rules.recorded_iterations:
            return {"callback": functools.partial(self._record_iterate, row)}
        if self._algorithm.shows_residuals:
            return {"callback": functools.partial(self._record_residuals, row)}
        return {}

    def outcomes(self, result: Result, row: int | None = None) -> list[Outcome]:
        rules = self._rules
        rows = slice(None) if row is None else slice(row, row + 1)
        truth = self._truth[rows]
        x = result.x.detach().to_dense().to(truth.device).reshape(truth.shape)
        errors = _relative_errors(x, truth)
        counts = result.iterations.flatten().tolist()
        statuses = result.status.flatten().tolist()
        outcomes = []
        for error, count, status in zip(errors, counts, statuses, strict=True):
            # A user's solver that returns only x has -1 for both its count and its status.
            iterations = count if count >= 0 else None
            status_name = _STATUS_NAMES.get(status, "")
            outcomes.append(Outcome(_finite_or_none(error), iterations, status_name))

        if rules.compares_with_oracle or isinstance(rules.success, str):
            facts = zip(outcomes, self._oracle_errors[rows], _found_support(x, truth), strict=True)
            outcomes = [
                outcome._replace(oracle_error=oracle_error, found_support=found)
                for outcome, oracle_error, found in facts
            ]
        if rules.recorded_iterations:
            outcomes = list(map(self._with_history, outcomes, self._histories[rows]))
        if rules.success != SUCCESS_THRESHOLD:
            outcomes = [outcome._replace(verdict=self._is_success(outcome)) for outcome in outcomes]
        for index, outcome in enumerate(outcomes):
            if self._was_cut_short(outcome, (row or 0) + index, x[index]):
                outcomes[index] = outcome._replace(was_cut_short=True)
        return outcomes

    def _was_cut_short(self, outcome: Outcome, problem: int, x: Tensor) -> bool:
        """Whether a user's solver met a limit that was not asked for, while it was improving."""
        algorithm, rules = self._algorithm, self._rules
        is_intended = rules.stopping == "paper" or "max_iter" in algorithm.parameters
        matters = rules.recorded_iterations or not outcome.success
        if algorithm.is_builtin or is_intended or not matters or outcome.status != "max_iter":
            return False
        norms = list(self._residuals[problem].values())
        earlier, recent = norms[:-_RECENT_ITERATIONS], norms[-_RECENT_ITERATIONS:]
        if recent:
            are_lowest = max(recent) <= min(earlier, default=math.inf)
            return are_lowest and recent[-1] < (1 - _LEAST_FALL) * recent[0]
        return outcome.iterations == Algorithm.max_iter and self._falls_short_of_y(problem, x)

    def _falls_short_of_y(self, problem: int, x: Tensor) -> bool:
        """Whether a larger multiple of x fits better, as it does while short steps approach y.

        This is all that shows of a function that takes no callback.
        """
        A, y, _ = self._problems
        matrices = getattr(A, "matrix", A)
        matrices = matrices.reshape(-1, *matrices.shape[-2:])
        matrix = matrices[problem * len(matrices) // len(self._truth)]
        fit = (x.to(matrix.dtype).view(-1, matrix.shape[1]) @ matrix.T).flatten()
        residual = y.reshape(len(self._truth), -1)[problem] - fit
        cosine = torch.vdot(fit, residual).real / (fit.norm() * residual.norm())
        return bool(cosine > _LEAST_COSINE)

    def _is_success(self, outcome: Outcome) -> bool:
        if outcome.error is None:
            return False
        threshold = self._rules.sufficient_error
        if threshold is None:  # The criterion is "support".
            return bool(outcome.found_support)
        if self._rules.success == "oracle":
            threshold = max(threshold, _ORACLE_FACTOR * (outcome.oracle_error or 0))
        # x = 0 has an error of 1, and must not succeed however bad the oracle is.
        return outcome.error <= threshold and outcome.error < 1

    @functools.cached_property
    def _oracle_errors(self) -> list[float | None]:
        """The errors of least squares on the true support, or None where it exceeds m entries."""
        A, y, truth = self._problems
        is_joint = y.ndim > truth.ndim
        is_nonzero = (truth != 0).view(*y.shape[:-1], -1)
        support = is_nonzero.any(-2) if is_joint else is_nonzero
        sizes = support.sum(-1).cpu().numpy()
        is_determined = sizes <= y.shape[-1]

        # x0 only conveys the support. Its values are chosen so that they do not already fit y.
        filler = math.pi * truth.abs().amax(-1, keepdim=True)
        x0 = is_nonzero * (filler[..., None] if is_joint else filler)
        options = Options(
            joint=is_joint, keep="last", tol=0.0, normalize=False, memory_budget=self._budget
        )
        fits = run(_Oracle(), A, y, np.where(is_determined, sizes, 0), options, x0=x0).x
        errors = _relative_errors(fits.reshape(self._truth.shape), self._truth)
        return [
            _finite_or_none(error) if determined else None
            for error, determined in zip(errors, is_determined.flat, strict=True)
        ]

    def _record_residuals(self, row: int | None, shown: Any) -> None:
        if isinstance(shown, Progress):
            rows = shown.problems.tolist() if row is None else [row]
            for problem, norm in zip(rows, shown.residual_norm.tolist(), strict=False):
                self._residuals[problem][shown.iteration] = norm

    def _record_iterate(self, row: int | None, shown: Any) -> bool:
        """Record an iterate's errors, and return whether the solver should stop.

        The built-in solvers show a `Progress`. A user's solver of one problem may show a plain x.
        """
        self._record_residuals(row, shown)
        rows = shown.problems.tolist() if row is None else [row]
        if isinstance(shown, Progress):
            x, iteration = shown.x, shown.iteration
        else:
            x = as_tensor(shown, "what the callback was given").detach()
            iteration = len(self._histories[rows[0]]) + 1
        truth = self._truth[rows]
        if x.numel() != truth.numel():
            raise ValueError(f"the callback needs an x of {truth.numel()} entries, got {x.numel()}")
        errors = _relative_errors(x.to(truth.device).reshape(truth.shape), truth)
        for problem, error in zip(rows, errors, strict=True):
            self._histories[problem][iteration] = error
        return iteration >= self._rules.recorded_iterations

    def _with_history(self, outcome: Outcome, errors: dict[int, float]) -> Outcome:
        if not errors and outcome.iterations != 0:
            raise ValueError(
                "a solver never called its callback, through which this study sees each iterate; "
                "pass it on to hb.solvers.run, or call it with each new x"
            )
        history = [_finite_or_none(errors[iteration]) for iteration in sorted(errors)]
        return outcome._replace(history=history[: self._rules.recorded_iterations])


def _relative_errors(x: Tensor, truth: Tensor) -> list[float]:
    return ((x - truth).norm(dim=-1) / truth.norm(dim=-1)).tolist()


def _found_support(x: Tensor, truth: Tensor) -> list[bool]:
    """Return whether each entry of x on the true support is larger than every entry off it."""
    magnitudes = x.abs().to(truth.real.dtype)
    support = truth != 0
    smallest_inside = magnitudes.masked_fill(~support, math.inf).amin(-1)
    largest_outside = (magnitudes * ~support).amax(-1)
    return (smallest_inside > largest_outside).tolist()


def _finite_or_none(error: float) -> float | None:
    return error if math.isfinite(error) else None
