"""How time, memory and the GPU path's operations grow with the batch."""

from functools import partial
from typing import Any

import numpy as np
import torch

import torchsparse_hb as hb
from torchsparse_hb.linalg.policy import accelerator_path
from torchsparse_hb.solvers.registry import SOLVERS, solver_info

from ..cases import Problems
from ..dispatch import OperationLog, per_iteration
from ..timing import medians


def _call(problems: Problems, device: torch.device, **options: Any) -> Any:
    A, y = (torch.from_numpy(values).to(device) for values in (problems.A, problems.y))
    return partial(hb.hbhtp, A, y, problems.k, **options)


def growth(device: torch.device, repeats: int) -> dict[str, float]:
    large = Problems.draw(256, 1024, np.full(20_000, 32))
    sizes = {"small": _call(large.sample(2000), device), "large": _call(large, device)}
    threads = torch.get_num_threads()

    alone = _call(Problems.draw(2048, 4096, np.array([600])), device)

    def on_one_thread(call: Any) -> None:
        torch.set_num_threads(1)
        call()
        torch.set_num_threads(threads)

    times = medians(sizes | {"one": partial(on_one_thread, sizes["large"])}, device, repeats)
    lone = medians({"all": alone, "one": partial(on_one_thread, alone)}, device, 3 * repeats)

    levels = (4, 8, 16, 32, 64)
    k = np.random.default_rng(0).choice(levels, 10_000, p=(0.4, 0.3, 0.15, 0.1, 0.05))
    mixed = Problems.draw(256, 1024, k)
    calls = {
        str(level): _call(mixed.subset(np.flatnonzero(k == level)), device) for level in levels
    }
    parts = medians(calls | {"mixed": _call(mixed, device)}, device, repeats)

    budget = 32 * 2**20
    limited = _call(large, device, memory_budget=budget)
    with hb.native.kernel("off"), OperationLog() as log:
        limited()
    return {
        "time for 10 times the batch": times["large"] / times["small"],
        f"speed on {threads} threads / on one": times["one"] / times["large"],
        "the same for one problem, 2048 x 4096": lone["one"] / lone["all"],
        "mixed k / sum of its parts": parts["mixed"] / sum(parts[name] for name in calls),
        "mixed k / all at the largest k": parts["mixed"] / (parts["64"] / np.mean(k == 64)),
        "working tensors / 32 MiB budget": (log.peak_bytes - large.x.nbytes) / budget,
    }


def gpu_path_costs(device: torch.device) -> list[dict[str, Any]]:
    """Operations and synchronisations in one iteration, at two batch sizes."""
    rows = []
    for name in [name for name in SOLVERS if not solver_info(name).finds_k]:
        row: dict[str, Any] = {"solver": name}
        for count in (200, 2000):
            problems = Problems.draw(64, 128, np.full(count, 128))  # none finishes early
            A, y = (torch.from_numpy(values).to(device) for values in (problems.A, problems.y))
            with accelerator_path():
                cost = per_iteration(SOLVERS[name], A, y, 12)
            row |= {
                f"operations at {count}": cost.operations,
                f"syncs at {count}": cost.synchronisations,
            }
        rows.append(row)
    return rows
