"""The rules by which a problem stops, applied on the host to the few numbers that a step reports.

An iteration must wait for the device once anyway, and here a rule costs it no operation.
"""

from dataclasses import dataclass

import numpy as np

from ...algorithm import AnyAlgorithm, SelfStopping
from ...result import Status
from ...settings import Settings

DIVERGENCE = 1e6  # times the larger of ||y|| and the first residual
LONGEST_CYCLE = 12  # the signatures kept; a longer cycle ends at `max_iter`
RUNNING = -1
# As plain numbers, which NumPy takes much more quickly.
_CONVERGED, _FIXED_POINT, _CYCLE, _MAX_ITER, _STOPPED, _DIVERGED, _NON_FINITE, *_ = map(int, Status)

Report = dict[str, np.ndarray]


@dataclass
class Ledger:
    """What the host knows of a chunk. The last dimension of each array runs over its problems."""

    rows: np.ndarray  # in the call
    k: np.ndarray
    scale: np.ndarray
    goal: np.ndarray
    ceiling: np.ndarray
    kept_norm: np.ndarray
    is_lacking: np.ndarray  # whether the start left an included unit at zero
    status: np.ndarray
    iterations: np.ndarray
    signatures: np.ndarray  # of recent states, in a ring

    def take(self, which: np.ndarray) -> "Ledger":
        return Ledger(*(values[..., which] for values in vars(self).values()))


class Judge:
    def __init__(self, algorithm: AnyAlgorithm, settings: Settings, included: int) -> None:
        self._settings, self._included = settings, included
        self._grows = algorithm.one_column_per_iteration
        self._limit = algorithm.iteration_limit(settings.max_iter)
        self._stops_itself = isinstance(algorithm, SelfStopping)

    def begin(self, rows: np.ndarray, k: np.ndarray, tol: float, report: Report) -> Ledger:
        """From the sizes of y and of the first residuals, and which problems are finite."""
        size, scale = report["size"], report["scale"]
        with np.errstate(over="ignore", invalid="ignore"):
            goal = np.maximum(tol * size, self._settings.atol / scale).astype(size.dtype)
            ceiling = DIVERGENCE * np.maximum(size, report.get("first_norm", size))
        kept_norm = report.get("kept_norm", size).copy()
        status = np.full(len(k), RUNNING, np.int64)
        status[k == 0] = _FIXED_POINT
        # A start need not have fitted the columns that must be in the model.
        status[kept_norm <= (0 if self._included else goal)] = _CONVERGED
        status[~report["finite"]] = _NON_FINITE
        ring = np.zeros((LONGEST_CYCLE, len(k)), np.int64)
        lacks = report.get("is_lacking", np.full(len(k), self._included > 0))
        return Ledger(rows, k, scale, goal, ceiling, kept_norm, lacks, status, ring[0].copy(), ring)

    def after(self, ledger: Ledger, report: Report, iterations: int) -> np.ndarray:
        """Give the running problems their statuses, and say whose new iterates are to be kept."""
        running, norm = ledger.status == RUNNING, report["norm"]
        status = self._statuses(ledger, report, iterations)
        if self._settings.keep == "last" or self._grows:
            # It matters only when a problem ends, but keeping them all takes no operation.
            keeps = (
                running
                if np.count_nonzero(running) == len(running)
                else running & (status != RUNNING)
            )
        else:
            keeps = norm <= ledger.kept_norm
            if self._included and iterations == 1:
                keeps |= ledger.is_lacking & np.isfinite(norm)
            if "stop" in report:
                keeps |= report["stop"]
            if "misfit" in report:  # it ends here, and must be what met the tolerance
                keeps |= report["misfit"] <= ledger.goal
            keeps &= running
        np.copyto(ledger.kept_norm, norm, where=keeps)
        np.copyto(ledger.status, status, where=running)
        ledger.iterations += running
        return keeps

    def _statuses(self, ledger: Ledger, report: Report, iterations: int) -> np.ndarray:
        """Later reasons take precedence."""
        status = np.empty_like(ledger.status)
        status.fill(RUNNING if iterations < self._limit else _MAX_ITER)
        if (signature := report.get("signature")) is not None:
            repeats = ledger.signatures[: iterations - 1] == signature
            if np.count_nonzero(repeats):
                status[repeats.any(0)] = _CYCLE
                status[repeats[(iterations - 2) % LONGEST_CYCLE]] = _FIXED_POINT
            ledger.signatures[(iterations - 1) % LONGEST_CYCLE] = signature
        if self._grows:
            status[(ledger.k <= iterations) & ~report.get("goes_on", np.False_)] = _FIXED_POINT
        if self._stops_itself:
            status[report["finished"]] = _FIXED_POINT
        if "stop" in report:
            status[report["stop"]] = _STOPPED
        if not self._stops_itself:
            status[report.get("misfit", report["norm"]) <= ledger.goal] = _CONVERGED
        if iterations < self._included and (self._grows or self._stops_itself):
            status[status != _FIXED_POINT] = RUNNING  # it takes them one at a time
        status[~(report["norm"] < ledger.ceiling)] = _DIVERGED
        return status
