"""How well the studies fill a GPU, counted without one: `python -m benchmarks.counts.occupancy`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torchsparse_hb import studies
from torchsparse_hb.linalg.policy import accelerator_path

from ..dispatch import LaunchCount
from ..parts import Rows, run_parts
from .simulated_study import simulate

SMALL: dict[str, Callable[..., Any]] = {
    "phase_transition": partial(studies.phase_transition, n=96, deltas=[0.35, 0.45, 0.55]),
    "adaptive": partial(
        studies.phase_transition, n=96, deltas=[0.35, 0.45, 0.55], protocol="adaptive"
    ),
    "success_rate": partial(studies.success_rate, m=40, n=80, trials=30, timed_up_to=0),
    "parameter_map": partial(studies.parameter_map, m=40, n=80),
}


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
    run_parts([small_studies, default_study])
