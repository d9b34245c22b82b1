"""Prints the peak memory of calls, over their budget, as the operating system counts it.

    python -m tests.properties.peaks SOLVER,SOLVER,... PATH [SCENARIO ...]

It needs a process of its own, in which nothing else allocates or frees memory.
"""

import gc
import os
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import torch

import torchsparse_hb as hb
from tests.conftest import PATHS
from tests.helpers import FINDS_K
from tests.properties.cases import STRUCTURE, options_of, sparse
from torchsparse_hb.solvers.registry import SOLVERS

BUDGET = 8 * 2**20
RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.standard_normal(shape, dtype=np.float32) / np.float32(shape[-2] ** 0.5)


def planted(A, count, k=3):
    """Return y, with a little noise in every other problem."""
    columns = RNG.integers(0, A.shape[-1], (count, k))
    y = np.stack([np.asarray(A[..., support].sum(-1)) for support in columns], -2)
    y[..., ::2, :] += 0.01 * normal(y.shape[-1], 1)[:, 0]
    return y


def shared(m, n, count, k=3, **options):
    A = normal(m, n)
    return A, planted(A, count), k, options


def many_matrices(convert):
    """`convert` gets the matrices as (160, 1, m, n), and each has two problems."""
    A = normal(160, 64, 512)
    return convert(A[:, None]), planted(A, 2), 3, {}


SCENARIOS = {
    "many problems": lambda: shared(32, 1024, 5000),
    "sparse answers": lambda: shared(32, 1024, 5000, layout=torch.sparse_coo),
    "many matrices": lambda: many_matrices(np.asarray),
    "converted matrices": lambda: many_matrices(lambda A: A.astype(np.float16)),
    "cached matrices": lambda: many_matrices(hb.operators.Dense),
    "tall": lambda: shared(6000, 16, 400),
    "wide supports": lambda: shared(128, 1000, 60, k=1000, tol=1e-4),
    "large supports": lambda: shared(450, 600, 24, k=300),
    "transposed": lambda: (A := normal(10_000, 500).T, planted(A, 8), 3, {}),
    "one start for all": lambda: shared(32, 1024, 5000, x0=np.eye(1, 1024, dtype=np.float32)[0]),
    "sparse matrix": lambda: (
        A := sparse(RNG, 700, 10_000).astype(np.float32),
        planted(A, 150),
        3,
        {},
    ),
    "nonnegative": lambda: shared(32, 1024, 1200, nonnegative=True),
    "groups": lambda: shared(48, 1024, 1200, groups=np.arange(1024) // 3),
    "joint": lambda: (
        A := normal(32, 1024),
        planted(A, 2400).reshape(-1, 4, 32),
        6,
        {"joint": True},
    ),
    "complex": lambda: (A := normal(32, 1024) + 1j * normal(32, 1024), planted(A, 1000), 3, {}),
    "weights": lambda: shared(32, 1024, 500, weights=RNG.random((500, 32)).argsort() < 24),
    "ridge": lambda: shared(32, 1024, 300, ridge=0.1),
    "not finite": lambda: (A := normal(32, 1024), planted(A, 5000) * np.nan, 3, {}),
    "without k": lambda: shared(48, 512, 400, k=None),
}
NOT_FOR_THE_KERNEL = {"sparse matrix"}
# One problem of these needs more than the budget, or more time than a test has.
TOO_LARGE_FOR_A_SEARCH = {"wide supports", "large supports", "transposed", "sparse matrix"}


def applies(name, scenario, path):
    if path == "kernel" and scenario in NOT_FOR_THE_KERNEL:
        return False
    if scenario == "one start for all":
        return "x0" in options_of(name)
    if scenario in ("ridge", *STRUCTURE) and scenario not in options_of(name):
        return False
    return scenario not in TOO_LARGE_FOR_A_SEARCH if name in FINDS_K else scenario != "without k"


def resident(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) << 10


def bytes_of(result):
    x = result.x
    held = [x.indices(), x.values()] if x.is_sparse else [x]
    held += [tensor for fits in (result.path._fits if result.path else ()) for tensor in fits]
    return sum(tensor.numel() * tensor.element_size() for tensor in held)


def peak(name, scenario, budget):
    A, y, k, options = SCENARIOS[scenario]()
    matrix = getattr(A, "matrix", A)
    if name in FINDS_K and np.ndim(matrix) == 2:  # These hold far more for each problem.
        divisor = 15 if name == "stepwise" else 5
        y = y[: len(y) // divisor if options.keys().isdisjoint(STRUCTURE) else 60]
    options["memory_budget"] = budget
    if name not in ("stepwise", "recover"):
        options["max_iter"] = 3

    def solve(A, y):
        weights = {"weights": options["weights"][: len(y)]} if "weights" in options else {}
        return SOLVERS[name](A, y, k, **options | weights)

    # A small call comes first, so that libraries have loaded and made their buffers.
    if np.ndim(matrix) > 2:
        solve(matrix[:2], y[:2])
    else:
        solve(matrix, y[:8])
    gc.collect()  # Otherwise an earlier scenario's garbage would be freed during this one.
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    result = solve(A, y)
    outputs = min(bytes_of(result), resident("VmRSS") - before)  # Zeros take no memory yet.
    return (resident("VmHWM") - before - outputs) / BUDGET


def main(names, path, *scenarios):
    budget = BUDGET * int(os.environ.get("BUDGET_FACTOR", 1))  # A factor makes the test fail.
    warnings.simplefilter("ignore", hb.NumericalWarning)
    if path == "kernel":  # Each of its threads holds scratch memory, so it is given many.
        torch.get_num_threads = lambda: 16
    with PATHS[path]():
        for name in names.split(","):
            for scenario in scenarios or SCENARIOS:
                if applies(name, scenario, path):
                    print(f"{name}, {scenario}: {peak(name, scenario, budget):.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
