"""What the GPU path asks of the host, counted without a GPU: `python -m benchmarks.operations`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torchsparse_hb import hbhtp, studies
from torchsparse_hb.linalg.policy import accelerator_path

from .cases import Problems
from .dispatch import LaunchCount
from .gpu.plain import plain_hbhtp
from .parts import Rows, run_parts
from .timing import medians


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


def small_study() -> Rows:
    """The operations of a whole study, and how many problems each iteration takes."""
    with accelerator_path(), LaunchCount() as log:
        studies.phase_transition(n=96, deltas=[0.5], noise=[0], device="cpu", progress=False)
    yield {"operations": log.launches, "median batch": int(np.median(log.batches))}


if __name__ == "__main__":
    run_parts([one_call, small_study])
