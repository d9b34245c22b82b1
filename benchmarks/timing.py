"""Clocks, and this machine's limits."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torchsparse_hb.core.devices import synchronize


def seconds(work: Callable[[], Any], device: torch.device, at_least: float = 0.05) -> float:
    """The time of one call; a quick one is repeated for `at_least` seconds."""
    synchronize(device)
    began, calls = time.perf_counter(), 0
    while calls == 0 or time.perf_counter() - began < at_least:
        work()
        synchronize(device)
        calls += 1
    return (time.perf_counter() - began) / calls


def medians(
    works: Mapping[str, Callable[[], Any]], device: torch.device, repeats: int
) -> dict[str, float]:
    """Median times, taken in turn so that a slow spell of the machine falls on all alike."""
    rounds = [{name: seconds(work, device) for name, work in works.items()} for _ in range(repeats)]
    return {name: statistics.median(times[name] for times in rounds) for name in works}


def machine_limits(device: torch.device) -> dict[str, float]:
    square, long = torch.ones(2048, 2048, device=device), torch.ones(2**27, device=device)
    return {
        "gemm_flops": 2 * 2048**3 / min(seconds(lambda: square @ square, device) for _ in range(5)),
        "read_bytes": 4 * len(long) / min(seconds(long.sum, device) for _ in range(5)),
    }
