"""How well the studies fill a GPU, counted without one: `python -m benchmarks.counts.occupancy`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torchsparse_hb import hbhtp, studies
from torchsparse_hb.linalg.policy import accelerator_path

from ..cases import Problems
from ..dispatch import LaunchCount
from ..gpu.plain import plain_hbhtp
from ..parts import Rows, run_parts
from ..timing import medians
from .simulated_study import simulate

SMALL: dict[str, Callable[..., Any]] = {
    "phase_transition": partial(studies.phase_transition, n=96, deltas=[0.35, 0.45, 0.55]),
    "adaptive": partial(
        studies.phase_transition, n=96, deltas=[0.35, 0.45, 0.55], protocol="adaptive"
    ),
    "success_rate": partial(studies.success_rate, m=40, n=80, trials=30, timed_up_to=0),
    "parameter_map": partial(studies.parameter_map, m=40, n=80),
    "one delta": partial(studies.phase_transition, n=96, deltas=[0.5], noise=[0]),
}


def one_call() -> Rows:
    """Operations at the README's size, and the host's time where arithmetic is free."""
    host, sizes = torch.device("cpu"), ((256, 1024, 32, 1000), (32, 64, 4, 8))
    large, tiny = (_arguments(*size) for size in sizes)
    solvers: dict[str, Callable[..., Any]] = {"plain torch": plain_hbhtp, "hbhtp": hbhtp}
    with accelerator_path(), threadpool_limits(1):
        times = medians({name: partial(f, *tiny) for name, f in solvers.items()}, host, 15)
        for name, solver in solvers.items():
            with LaunchCount() as log:
                solver(*large)
            yield {"solver": name, "operations": log.launches, "host ms": 1e3 * times[name]}


def _arguments(m: int, n: int, k: int, count: int) -> tuple[Any, ...]:
    problems = Problems.draw(m, n, np.full(count, k))
    return torch.from_numpy(problems.A), torch.from_numpy(problems.y), k


def small_studies() -> Rows:
    """Real runs on the GPU path."""
    for name, study in SMALL.items():
        with accelerator_path(), LaunchCount() as log:
            study(device="cpu", progress=False)
        yield {
            "study": name,
            "operations": log.launches,
            "median batch": int(np.median(log.batches)),
            "largest batch": max(log.batches),
        }


def default_study() -> Rows:
    """The real scheduler and planner at n = 4096, with outcomes drawn from the committed curves."""
    for gibibytes in (6, 24, 80):
        yield {"card, GiB": gibibytes} | simulate(gibibytes * 2**30).counts()


if __name__ == "__main__":
    run_parts([one_call, small_studies, default_study])
