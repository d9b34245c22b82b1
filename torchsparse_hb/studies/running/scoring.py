"""From a solver's answers to the outcomes of its trials."""

import functools
import math
from functools import partial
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
from ..design.trials import SUCCESS, Outcome, Rules

_STATUSES = {status.value: status.name.lower() for status in Status}
_ORACLE_FACTOR = 2


class _Fit(NamedTuple):
    current: Iterate
    signature: None = None


class _OnFirstSupport(Algorithm[_Fit]):
    max_iter = typical_iterations = 1

    def init(self, system: System, k: Count, start: Start) -> _Fit:
        return _Fit(start.current)

    def step(self, system: System, k: Count, state: _Fit, iteration: int) -> _Fit:
        x = state.current.x
        return _Fit(project(system, x.support, x._replace(values=torch.zeros_like(x.values))))


class Scorer:
    """For a batch of problems. A `row` is one of them, and None is all."""

    def __init__(self, rules: Rules, A: Any, y: Tensor, truth: Tensor, budget: int) -> None:
        self._rules, self._problems, self._budget = rules, (A, y, truth), budget
        self._truth = truth.reshape(-1, truth.shape[-1])
        self._histories: list[dict[int, float]] = [{} for _ in self._truth]

    def callback_options(self, row: int | None = None) -> dict[str, Any]:
        """The arguments that make a solver show its iterates, if the study records them."""
        return {"callback": partial(self._record, row)} if self._rules.recorded_iterations else {}

    def outcomes(self, result: Result, row: int | None = None) -> list[Outcome]:
        rules, rows = self._rules, slice(None) if row is None else slice(row, row + 1)
        truth = self._truth[rows]
        x = result.x.detach().to_dense().to(truth.device).reshape(truth.shape)
        columns = (t.flatten().tolist() for t in (result.iterations, result.status))
        outcomes = [
            Outcome(_finite(error), count if count >= 0 else None, _STATUSES.get(status, ""))
            for error, count, status in zip(_errors(x, truth), *columns, strict=True)
        ]
        if rules.compares_with_oracle or isinstance(rules.success, str):
            facts = zip(outcomes, self._oracle_errors[rows], _found_support(x, truth), strict=True)
            outcomes = [o._replace(oracle_error=e, found_support=found) for o, e, found in facts]
        if rules.recorded_iterations:
            outcomes = list(map(self._with_history, outcomes, self._histories[rows]))
        if rules.success == SUCCESS:
            return outcomes
        return [outcome._replace(verdict=self._verdict(outcome)) for outcome in outcomes]

    def _verdict(self, outcome: Outcome) -> bool:
        error, bound = outcome.error, self._rules.sufficient_error
        if error is None or bound is None:
            return error is not None and bool(outcome.found_support)
        if self._rules.success == "oracle":
            bound = max(bound, _ORACLE_FACTOR * (outcome.oracle_error or 0))
        return error <= bound and error < 1  # x = 0 is no success, however bad the oracle is

    @functools.cached_property
    def _oracle_errors(self) -> list[float | None]:
        """Those of least squares on the true support. None where that has no one answer."""
        A, y, truth = self._problems
        is_joint = y.ndim > truth.ndim
        marks = (truth != 0).view(*y.shape[:-1], -1)
        sizes = (marks.any(-2) if is_joint else marks).sum(-1).cpu().numpy()
        has_fit = sizes <= y.shape[-1]
        options = Options(joint=is_joint, keep="last", tol=0.0, normalize=False)
        options["memory_budget"] = self._budget
        # The start gives only the support. Its values are such as fit no y.
        start = marks * (math.pi * truth.abs().amax(-1).view(*sizes.shape, *[1] * (1 + is_joint)))
        fits = run(_OnFirstSupport(), A, y, np.where(has_fit, sizes, 0), options, x0=start).x
        errors = _errors(fits.reshape(self._truth.shape), self._truth)
        return [_finite(e) if fit else None for e, fit in zip(errors, has_fit.flat, strict=True)]

    def _record(self, row: int | None, shown: Any) -> bool:
        """A solver of one problem may show a plain x, where ours show a `Progress`."""
        is_ours = isinstance(shown, Progress)
        rows = shown.problems.tolist() if row is None else [row]
        x = shown.x if is_ours else as_tensor(shown, "what the callback was given").detach()
        truth = self._truth[rows]
        if x.numel() != truth.numel():
            raise ValueError(f"the callback needs an x of {truth.numel()} entries, got {x.numel()}")
        iteration = shown.iteration if is_ours else len(self._histories[rows[0]]) + 1
        errors = _errors(x.to(truth.device).reshape(truth.shape), truth)
        for place, error in zip(rows, errors, strict=True):
            self._histories[place][iteration] = error
        return iteration >= self._rules.recorded_iterations

    def _with_history(self, outcome: Outcome, errors: dict[int, float]) -> Outcome:
        if not errors and outcome.iterations != 0:
            raise ValueError(
                "a solver never called its callback, through which this study sees each iterate; "
                "pass it on to hb.solvers.run, or call it with each new x"
            )
        history = [_finite(errors[i]) for i in sorted(errors)][: self._rules.recorded_iterations]
        return outcome._replace(history=history)


def _errors(x: Tensor, truth: Tensor) -> list[float]:
    return ((x - truth).norm(dim=-1) / truth.norm(dim=-1)).tolist()


def _found_support(x: Tensor, truth: Tensor) -> list[bool]:
    """Whether the largest entries of x are just where the truth is not zero."""
    sizes, is_true = x.abs().to(truth.real.dtype), truth != 0
    least, rival = sizes.masked_fill(~is_true, math.inf).amin(-1), (sizes * ~is_true).amax(-1)
    return (least > rival).tolist()


def _finite(error: float) -> float | None:
    return error if math.isfinite(error) else None
