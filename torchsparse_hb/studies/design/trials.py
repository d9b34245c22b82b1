"""One algorithm on one problem, how it came out, and the rules that it is run and judged by."""

import numbers
from dataclasses import dataclass
from typing import NamedTuple

from .problems import one_of

SUCCESS = 1e-3  # the largest relative error that the paper counts as a recovery
CRITERIA, STOPPINGS = ("oracle", "support"), ("paper", "own")


class Job(NamedTuple):
    """One algorithm on one problem."""

    algorithm: str
    noise: float
    m: int
    k: int
    trial: int
    timing: str = ""  # "latency" or "throughput" if it is timed
    alpha: float | None = None  # these three only in a parameter map
    beta: float | None = None
    setting: str = ""  # of any other parameters, as a JSON object


class Outcome(NamedTuple):
    """The fields after the first four are set only where a study needs them."""

    error: float | None  # relative; None if it is not finite
    iterations: int | None
    status: str
    seconds: float | None = None
    backend: str | None = None  # what ran, if it was timed
    verdict: bool | None = None  # by another criterion than the paper's
    oracle_error: float | None = None
    found_support: bool | None = None
    history: list[float | None] | None = None  # the error of each iterate

    @property
    def success(self) -> bool:
        if self.verdict is not None:
            return self.verdict
        return self.error is not None and self.error <= SUCCESS


@dataclass(frozen=True)
class Rules:
    success: float | str = SUCCESS
    stopping: str = "paper"
    compares_with_oracle: bool = False  # whatever the criterion
    recorded_iterations: int = 0

    def __post_init__(self) -> None:
        one_of(self.stopping, "stopping", STOPPINGS)
        if isinstance(self.success, numbers.Real) and 0 < float(self.success) < 1:
            object.__setattr__(self, "success", float(self.success))
        elif not (isinstance(self.success, str) and self.success in CRITERIA):
            raise ValueError(
                "success must be 'oracle', 'support', or a relative error above 0 and below 1; "
                f"got {self.success!r}"
            )

    @property
    def sufficient_error(self) -> float | None:
        """One that is a success by itself."""
        if isinstance(self.success, str):
            return SUCCESS if self.success == "oracle" else None
        return self.success
