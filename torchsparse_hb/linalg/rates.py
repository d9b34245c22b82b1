"""Measuring a device's real rates, to set beside those that the cost model assumes."""

import math
import time
from collections.abc import Callable
from functools import partial

import torch

from ..core.devices import has_matrix_units, storable, synchronize
from ..core.precision import full_precision
from .costs import Rates

_SMALL_OPERATIONS, _LONG_ENOUGH = 200, 0.01


def product_rate(device: torch.device, dtype: torch.dtype = torch.float32) -> float:
    """It takes about a tenth of a second."""
    largest = 1024 if device.type == "cpu" or dtype == torch.float64 else 4096
    for side in (largest // 16, largest // 4, largest):
        matrix = torch.ones(side, side, dtype=dtype, device=device)
        with full_precision(device):
            seconds = best_time(partial(torch.matmul, matrix, matrix), device)
        if seconds > _LONG_ENOUGH:  # a precision that is emulated would take minutes at full size
            break
    return 2 * side**3 / seconds


def measured_rates(device: torch.device) -> Rates:
    count, side = (4, 512) if device.type == "cpu" else (64, 512)
    blocks = torch.eye(side, device=device).repeat(count, 1, 1) + 1
    numbers, one = torch.ones(2**25, device=device), torch.ones(1, device=device)
    has_double = storable(torch.float64, device) == torch.float64

    def each(operation: Callable[[], object]) -> float:
        many = best_time(lambda: [operation() for _ in range(_SMALL_OPERATIONS)], device)
        return many / _SMALL_OPERATIONS

    launch = each(lambda: one + one)
    return Rates(
        product=product_rate(device),
        rounded=product_rate(device, torch.float16) if has_matrix_units(device) else 0.0,
        factor=count * side**3 / 3 / best_time(lambda: torch.linalg.cholesky_ex(blocks), device),
        double=product_rate(device if has_double else torch.device("cpu"), torch.float64),
        memory=2 * numbers.nbytes / best_time(numbers.neg_, device),
        launch=launch,
        wait=max(each(lambda: float(one + one)) - launch, 0),
    )


def best_time(work: Callable[[], object], device: torch.device, repeats: int = 4) -> float:
    best = math.inf
    for _ in range(repeats):  # the first warms up
        synchronize(device)
        began = time.perf_counter()
        work()
        synchronize(device)
        best = min(best, time.perf_counter() - began)
    return best
