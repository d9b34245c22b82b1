"""The rules by which a problem stops. The compiled kernels follow the same ones.

They are applied on the host, to the few numbers that each step reports. An iteration must wait for
the device once anyway, and on the host a rule costs the device no operation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import norm
from ...linalg.system import Iterate, System
from ..algorithm import AnyAlgorithm, SelfStopping
from ..result import Status
from ..settings import Settings

DIVERGENCE = 1e6  # a residual this many times the larger of ||y|| and the first one has diverged
LONGEST_CYCLE = 12  # this many signatures are remembered, so a longer cycle ends at `max_iter`
RUNNING = -1
# NumPy takes plain integers much more quickly than members of an enum.
_CONVERGED, _FIXED_POINT, _CYCLE, _MAX_ITER, _STOPPED, _DIVERGED, _NON_FINITE, *_ = map(int, Status)

Report = dict[str, np.ndarray]  # numbers that were read from the device, one for each problem

AT_REST = 4  # in ulps of y: residuals this close count as equal
LEAST_SWING = 1000  # times that: a decaying oscillation also comes back, but with a small swing


@dataclass
class Statistics:
    """What the host knows of a chunk. The last dimension of each array runs over its problems."""

    rows: np.ndarray  # the problems' positions in the call
    k: np.ndarray
    scale: np.ndarray  # y was divided by this, and so were the norms below
    tolerance: np.ndarray  # a residual norm up to this has converged
    ceiling: np.ndarray  # a residual norm from this on has diverged
    kept_norm: np.ndarray  # the residual norm of the iterate that would be returned now
    lacks_included: np.ndarray  # whether the start left an included column at zero
    status: np.ndarray
    iterations: np.ndarray
    signatures: np.ndarray  # those of the latest states, in a ring buffer

    def take(self, which: np.ndarray) -> "Statistics":
        return Statistics(*(values[..., which] for values in vars(self).values()))


class StoppingCriterion:
    def __init__(self, algorithm: AnyAlgorithm, settings: Settings, included: int) -> None:
        """`included` is the number of columns that the caller wants in every answer."""
        self._settings = settings
        self._included = included
        self._limit = algorithm.iteration_limit(settings.max_iter)
        self._grows = algorithm.one_column_per_iteration
        self._stops_itself = isinstance(algorithm, SelfStopping)

    def start(self, rows: np.ndarray, k: np.ndarray, tol: float, report: Report) -> Statistics:
        """The statistics before the first step, at which some problems have already ended."""
        y_norm, scale = report["y_norm"], report["scale"]
        with np.errstate(over="ignore", invalid="ignore"):
            tolerance = np.maximum(tol * y_norm, self._settings.atol / scale).astype(y_norm.dtype)
            ceiling = DIVERGENCE * np.maximum(y_norm, report.get("first_norm", y_norm))
        kept_norm = report.get("kept_norm", y_norm).copy()

        status = np.full(len(k), RUNNING, np.int64)
        status[k == 0] = _FIXED_POINT
        # A start may meet the tolerance without having fitted the included columns.
        status[kept_norm <= (0 if self._included else tolerance)] = _CONVERGED
        status[~report["finite"]] = _NON_FINITE
        return Statistics(
            rows,
            k,
            scale,
            tolerance,
            ceiling,
            kept_norm,
            report.get("lacks_included", np.full(len(k), self._included > 0)),
            status,
            iterations=np.zeros(len(k), np.int64),
            signatures=np.zeros((LONGEST_CYCLE, len(k)), np.int64),
        )

    def update(self, statistics: Statistics, report: Report, iterations: int) -> np.ndarray:
        """Give the running problems their statuses. Return whose new iterates are to be kept."""
        running = statistics.status == RUNNING
        status = self._statuses(statistics, report, iterations)
        if self._settings.keep == "best" and not self._grows:
            keeps = running & self._is_best(statistics, report, iterations)
        elif np.count_nonzero(running) == len(running):
            keeps = running  # keeping every iterate costs the device no operation
        else:
            keeps = running & (status != RUNNING)
        np.copyto(statistics.kept_norm, report["norm"], where=keeps)
        np.copyto(statistics.status, status, where=running)
        statistics.iterations += running
        return keeps

    def _is_best(self, statistics: Statistics, report: Report, iterations: int) -> np.ndarray:
        is_best = report["norm"] <= statistics.kept_norm
        if self._included and iterations == 1:
            is_best |= statistics.lacks_included & np.isfinite(report["norm"])
        # An iterate that ends the problem is its answer, even if an earlier one had a smaller norm.
        if "stop" in report:
            is_best |= report["stop"]
        if "misfit" in report:
            is_best |= report["misfit"] <= statistics.tolerance
        return is_best

    def _statuses(self, statistics: Statistics, report: Report, iterations: int) -> np.ndarray:
        """The status that each problem would get now. A later rule overrides an earlier one."""
        status = np.empty_like(statistics.status)
        status.fill(RUNNING if iterations < self._limit else _MAX_ITER)
        if "signature" in report:
            repeats = statistics.signatures[: iterations - 1] == report["signature"]
            if np.count_nonzero(repeats):
                previous = (iterations - 2) % LONGEST_CYCLE
                status[repeats.any(0)] = _CYCLE
                status[repeats[previous]] = _FIXED_POINT
            statistics.signatures[(iterations - 1) % LONGEST_CYCLE] = report["signature"]
        if self._grows:
            has_k_columns = statistics.k <= iterations
            status[has_k_columns & ~report.get("goes_on", np.False_)] = _FIXED_POINT
        if self._stops_itself:
            status[report["finished"]] = _FIXED_POINT
        if "stop" in report:
            status[report["stop"]] = _STOPPED
        if not self._stops_itself:
            status[report.get("misfit", report["norm"]) <= statistics.tolerance] = _CONVERGED
        if iterations < self._included and (self._grows or self._stops_itself):
            # Such an algorithm adds the included columns one at a time, and must get them all.
            status[status != _FIXED_POINT] = RUNNING
        status[~(report["norm"] < statistics.ceiling)] = _DIVERGED  # which NaN is too
        return status


class RecentIterates(NamedTuple):
    """The last two iterates, each labelled so that those equal to within rounding share a label."""

    residual: Tensor
    earlier_residual: Tensor
    label: Tensor
    earlier_label: Tensor
    rounding: Tensor

    @classmethod
    def at_rest(cls, system: System, start: Iterate) -> "RecentIterates":
        rounding = AT_REST * system.eps * norm(system.y.detach())
        label = torch.ones_like(rounding, dtype=torch.int64)
        return cls(start.residual.detach(), start.residual.detach(), label, label - 1, rounding)

    @property
    def signature(self) -> Tensor:
        return torch.add(self.label, self.earlier_label, alpha=2**32)  # side by side in 64 bits

    def after(self, iterate: Iterate, iteration: int) -> "RecentIterates":
        residual = iterate.residual.detach()
        moved = norm(residual - self.residual)
        returned = (norm(residual - self.earlier_residual) <= self.rounding) & (
            moved > LEAST_SWING * self.rounding
        )
        label = torch.where(returned, self.earlier_label, iteration + 2)
        label = torch.where(moved <= self.rounding, self.label, label)
        return RecentIterates(residual, self.residual, label, self.label, self.rounding)
