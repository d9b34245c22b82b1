"""One algorithm on one problem, and how it came out."""

from typing import NamedTuple

SUCCESS = 1e-3  # the largest relative error that counts as a recovery


class Job(NamedTuple):
    """One algorithm on one problem."""

    algorithm: str
    noise: float
    m: int
    k: int
    trial: int
    timing: str = ""  # "latency" or "throughput" if it is timed
    alpha: float | None = None  # these two only in a parameter map
    beta: float | None = None


class Outcome(NamedTuple):
    error: float | None  # relative; None if it is not finite
    iterations: int | None
    status: str
    seconds: float | None = None

    @property
    def success(self) -> bool:
        return self.error is not None and self.error <= SUCCESS
