"""The rules by which a problem stops. The compiled kernels follow the same ones.

They are applied on the host, to the few numbers that each step reports. An iteration must wait for
the device once anyway, and on the host a rule costs the device no operation.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ..algorithm import AnyAlgorithm, SelfStopping
from ..result import Status
from ..settings import Settings
from . import exactness

DIVERGENCE = 1e6  # a residual this many times the larger of ||y|| and the first one has diverged
LONGEST_CYCLE = 12  # this many signatures are remembered, so a longer cycle ends at `max_iter`
RUNNING = -1
# NumPy takes plain integers much more quickly than members of an enum.
_CONVERGED, _FIXED_POINT, _CYCLE, _MAX_ITER, _STOPPED, _DIVERGED, _NON_FINITE, *_ = map(int, Status)

Report = dict[str, np.ndarray]  # numbers that were read from the device, one for each problem


@dataclass
class Statistics:
    """What the host knows of a chunk. The last dimension of each array runs over its problems."""

    rows: np.ndarray  # the problems' positions in the call
    k: np.ndarray
    scale: np.ndarray  # y was divided by this, and so were the norms below
    y_norm: np.ndarray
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
    def __init__(
        self, algorithm: AnyAlgorithm, settings: Settings, dtype: torch.dtype, included: int
    ) -> None:
        """`included` is the number of columns that the caller wants in every answer."""
        self._tol = settings.tol_for(dtype)
        self._rounding_level = exactness.rounding_level(dtype)
        self._stopping_level = exactness.stopping_level(dtype, algorithm.fit_width > 0)
        self._settings = settings
        self._included = included
        self._limit = algorithm.iteration_limit(settings.max_iter)
        self._grows = algorithm.one_column_per_iteration
        self._stops_itself = isinstance(algorithm, SelfStopping)

    def start(self, rows: np.ndarray, k: np.ndarray, report: Report) -> Statistics:
        """The statistics before the first step, at which some problems have already ended."""
        y_norm, scale = report["y_norm"], report["scale"]
        with np.errstate(over="ignore", invalid="ignore"):
            tolerance = np.maximum(self._tol * y_norm, self._settings.atol / scale)
            tolerance = tolerance.astype(y_norm.dtype)
            ceiling = DIVERGENCE * np.maximum(y_norm, report.get("first_norm", y_norm))
        kept_norm = report.get("kept_norm", y_norm).copy()

        status = np.full(len(k), RUNNING, np.int64)
        status[k == 0] = _FIXED_POINT
        # A start may meet the tolerance without having fitted the included columns.
        converged = kept_norm <= (0 if self._included else tolerance)
        if "fits_rows" in report:
            is_exact = report["fits_rows"] & (kept_norm <= self._rounding_level * y_norm)
            converged &= is_exact | (y_norm == 0)
        status[converged] = _CONVERGED
        status[~report["finite"]] = _NON_FINITE
        return Statistics(
            rows,
            k,
            scale,
            y_norm,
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
            keeps = running & self._is_best(statistics, report, status, iterations)
        elif np.count_nonzero(running) == len(running):
            keeps = running  # keeping every iterate costs the device no operation
        else:
            keeps = running & (status != RUNNING)
        np.copyto(statistics.kept_norm, report["norm"], where=keeps)
        np.copyto(statistics.status, status, where=running)
        statistics.iterations += running
        return keeps

    def _is_best(
        self, statistics: Statistics, report: Report, status: np.ndarray, iterations: int
    ) -> np.ndarray:
        is_best = report["norm"] <= statistics.kept_norm
        if self._included and iterations == 1:
            is_best |= statistics.lacks_included & np.isfinite(report["norm"])
        # An iterate that ends the problem is its answer, even if an earlier one had a smaller norm.
        if "stop" in report:
            is_best |= report["stop"]
        return is_best | (status == _CONVERGED)

    def _apply_tolerance(
        self, status: np.ndarray, statistics: Statistics, report: Report, iterations: int
    ) -> None:
        misfit = report.get("misfit", report["norm"])
        converged = misfit <= statistics.tolerance
        if "fits_rows" in report and np.count_nonzero(converged):
            converged &= report["fits_rows"]
            status[converged & ((status == _CYCLE) | (status == _MAX_ITER))] = _FIXED_POINT
            has_k_terms = statistics.k <= iterations if self._grows else True
            y_norm, level = statistics.y_norm, self._stopping_level
            converged &= exactness.has_all_terms(report, misfit, y_norm, has_k_terms, level)
        status[converged] = _CONVERGED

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
        if "rests" in report:
            status[report["cycles"]] = _CYCLE
            status[report["rests"]] = _FIXED_POINT
        if self._grows:
            has_k_columns = statistics.k <= iterations
            status[has_k_columns & ~report.get("goes_on", np.False_)] = _FIXED_POINT
        if self._stops_itself:
            status[report["finished"]] = _FIXED_POINT
        if "stop" in report:
            status[report["stop"]] = _STOPPED
        if not self._stops_itself:
            self._apply_tolerance(status, statistics, report, iterations)
        if iterations < self._included and (self._grows or self._stops_itself):
            # Such an algorithm adds the included columns one at a time, and must get them all.
            status[status != _FIXED_POINT] = RUNNING
        status[~(report["norm"] < statistics.ceiling)] = _DIVERGED  # which NaN is too
        return status
