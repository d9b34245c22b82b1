"""A trial's job and outcome, and the rules by which it is stopped and scored."""

import numbers
from dataclasses import dataclass
from typing import NamedTuple

from .grids import check_choice

SUCCESS_THRESHOLD = 1e-3  # The paper counts a relative error up to this as a recovery.
STOPPINGS = ("paper", "own")
_NAMED_CRITERIA = ("oracle", "support")


class Job(NamedTuple):
    """The request to run one algorithm on one random problem."""

    algorithm: str
    noise: float
    m: int
    k: int
    trial: int
    timing: str = ""  # It is "latency" or "throughput" for a timed job.
    # Only a parameter map sets these. `setting` holds any other parameters, as a JSON object.
    alpha: float | None = None
    beta: float | None = None
    setting: str = ""


class Outcome(NamedTuple):
    """The result of a job. The fields after `status` are set only where a study needs them."""

    error: float | None  # This is the relative error, or None if that is not finite.
    iterations: int | None
    status: str
    seconds: float | None = None
    backend: str | None = None
    verdict: bool | None = None  # This is its success under a criterion other than the paper's.
    oracle_error: float | None = None
    found_support: bool | None = None
    history: list[float | None] | None = None  # This holds the error of each iterate.
    was_cut_short: bool | None = None  # It met `max_iter` while its residual was still falling.

    @property
    def success(self) -> bool:
        if self.verdict is not None:
            return self.verdict
        return self.error is not None and self.error <= SUCCESS_THRESHOLD


@dataclass(frozen=True)
class Rules:
    """When a study stops a solver, what it counts as a success, and what else it records."""

    success: float | str = SUCCESS_THRESHOLD
    stopping: str = "paper"
    compares_with_oracle: bool = False  # If so, the oracle's error is recorded under any criterion.
    recorded_iterations: int = 0

    def __post_init__(self) -> None:
        check_choice(self.stopping, "stopping", STOPPINGS)
        if isinstance(self.success, numbers.Real) and 0 < float(self.success) < 1:
            object.__setattr__(self, "success", float(self.success))
        elif not (isinstance(self.success, str) and self.success in _NAMED_CRITERIA):
            raise ValueError(
                "success must be 'oracle', 'support', or a relative error above 0 and below 1; "
                f"got {self.success!r}"
            )

    @property
    def sufficient_error(self) -> float | None:
        """The error up to which a trial always succeeds, or None if only its support counts."""
        if isinstance(self.success, str):
            return SUCCESS_THRESHOLD if self.success == "oracle" else None
        return self.success
