"""The Triton back end beside the tensor path on one device: is it right, and is it faster?"""

import importlib.util
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ... import native
from ...linalg.rates import best_time
from ...native.loader import SWITCH, TRITON, chosen
from ...operators import Dense
from ...solvers.api import SOLVERS
from ...solvers.backends import tallying
from ...solvers.backends.triton import is_interpreted, runs_on, trial
from .verdict import worst_error

_SOLVERS, _LIMIT = ("hbhtp", "hbht", "omp"), 2e-4
_TIMED, _INTERPRETED = (256, 1024, 16, 4000), (200, 256, 2, 1)  # m, n, k and problems
_LEAST_GAIN = 1.1


class Comparison(NamedTuple):
    error: float  # Triton's worst, among the problems that the tensor path recovers
    tensor_seconds: float
    triton_seconds: float


def report_triton(device: torch.device) -> bool:
    """False if it is at fault while it is chosen. Otherwise no call would meet its fault."""
    if not runs_on(device):
        return True
    if importlib.util.find_spec("triton") is None:
        print("\nTriton is not installed, so the tensor path takes every call.")
        return True
    m, n, k, count = size = _INTERPRETED if is_interpreted() else _TIMED
    print(f"\nTriton, on {count:,} problem(s) at {m} x {n} with k = {k}, once it has compiled:")
    print(f"{'':6}{'solver':14}{'error':>9}{'limit':>9}{'tensor path, ms':>18}{'Triton, ms':>13}")
    faster, is_right = [], True
    for name in _SOLVERS:
        try:
            error, plain, fused = _compared(name, device, *size)
        except Exception as fault:  # a device's own errors can be of any kind
            print(f"{'FAIL':6}{name:14}{type(fault).__name__}: {' '.join(str(fault).split())}")
            is_right = False
            continue
        is_right &= (passed := error <= _LIMIT)
        numbers = f"{error:9.1e}{_LIMIT:9.0e}{1e3 * plain:18,.1f}{1e3 * fused:13,.1f}"
        print(f"{'ok' if passed else 'FAIL':6}{name:14}{numbers}", flush=True)
        faster += [name] * (plain > _LEAST_GAIN * fused)
    print(_advice(is_right, faster))
    return is_right or chosen() != TRITON


def _advice(is_right: bool, faster: list[str]) -> str:
    if not is_right:
        return "Triton is at fault on this device: leave it off."
    if is_interpreted():
        verdict = "right in its interpreter, whose times mean nothing"
    else:
        verdict = f"right, and faster for {', '.join(faster) or 'none of these'}"
    return (
        f"Triton is {verdict}. It is off by default.\n"
        f'To turn it on, set {SWITCH}={TRITON}, or use hb.native.kernel("{TRITON}").'
    )


def _compared(name: str, device: torch.device, m: int, n: int, k: int, count: int) -> Comparison:
    rng = np.random.default_rng(0)
    A, values = rng.standard_normal((m, n)), rng.uniform(1, 2, (count, n))
    x = values * rng.choice([-1, 1], values.shape) * (rng.random(values.shape).argsort() < k)
    matrix, y = (torch.tensor(t, dtype=torch.float32, device=device) for t in (A, x @ A.T))
    solve, repeats = partial(SOLVERS[name], Dense(matrix), y, k), 1 if is_interpreted() else 3
    with native.kernel("off"):
        recovered = solve().converged.cpu().numpy()
        plain = best_time(solve, device, repeats)
    with native.kernel(TRITON), tallying() as given, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the Triton back end is off")
        found = solve().x.cpu().numpy()
        if trial.failure or given.keys() != {TRITON}:
            raise RuntimeError(trial.failure or "it declined problems that are well conditioned")
        fused = best_time(solve, device, repeats)
    return Comparison(worst_error(found[recovered], x[recovered]), plain, fused)
