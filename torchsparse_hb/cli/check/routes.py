"""Each route to least squares on a device, held to LAPACK's fit in double precision, and timed."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ...core.devices import has_matrix_units, synchronize
from ...core.precision import full_precision
from ...linalg.least_squares import LADDER
from ...linalg.matrices import Matrices, Scaling
from ...linalg.policy import AVOIDABLE, Policy, Storage
from ...linalg.sensing import MatrixSensing
from ...linalg.sparse import Support
from ...linalg.system import System
from ...linalg.tiling import Tiling
from ...solvers.settings import Settings
from .verdict import Check, Verdict, dtypes_of, normal, worst_error

LIMIT = 1e-4
# Of m: narrow and wide supports, as near to square as each route is meant for.
WIDTHS = {
    "cholesky": (0.5, 1.25),
    "panels": (0.9, 1.25),
    "products": (0.4, 2.0),
    "rounded": (0.4, 2.0),
    "shifted": (0.98, 1.02),
    "complement": (0.95, 1.25),
    "double": (0.5, 1.25),
    "svd": (0.5, 1.25),
}
TIMED = tuple(WIDTHS)[:-2]  # the others serve few problems, and would take minutes
_DISTINCT = 4  # problems, two on each of two matrices; the others are copies of them
_SMALL, _TIMED_ON_A_CPU, _TIMED_ON_A_GPU = (160, 2), (400, 8), (1200, 24)  # m, and those copies


class TimedFit(NamedTuple):
    problems: int
    error: float  # the worst
    seconds: float
    price: float  # the cost model's seconds


def routes_of(device: torch.device) -> list[str]:
    return [name for name in WIDTHS if name != "rounded" or has_matrix_units(device)]


def route_checks(device: torch.device, are_timed: bool = True) -> Iterator[Check]:
    for name in routes_of(device):
        run = partial(_route, name, device, are_timed and name in TIMED)
        yield Check(f"route: {name}", LIMIT, run, name * (name in AVOIDABLE))


def _route(name: str, device: torch.device, is_timed: bool) -> Verdict:
    errors = [
        timed_fit(name, device, dtype, share, *_SMALL).error
        for dtype in ([torch.float32] if name == "rounded" else dtypes_of(device))
        for share in WIDTHS[name]
    ]
    if not is_timed:
        return Verdict(float(np.max(errors)))
    size = _TIMED_ON_A_CPU if device.type == "cpu" else _TIMED_ON_A_GPU
    fit = timed_fit(name, device, torch.float32, WIDTHS[name][0], *size)
    note = f"{fit.seconds / fit.price:.2g} times the model's time"
    return Verdict(float(np.max([*errors, fit.error])), note)


def timed_fit(
    name: str, device: torch.device, dtype: torch.dtype, share: float, m: int, copies: int
) -> TimedFit:
    rng, width = np.random.default_rng(0), round(share * m)
    n = max(3 * m // 2, width + m // 2)
    A, y = normal(rng, dtype, 2, m, n) / m**0.5, normal(rng, dtype, _DISTINCT, m)
    columns, owners = rng.random((_DISTINCT, n)).argsort(1)[:, :width], np.arange(_DISTINCT) % 2
    fits = zip(owners, columns, y, strict=True)
    expected = np.stack([np.linalg.lstsq(A[t][:, own], b, rcond=None)[0] for t, own, b in fits])
    rows = np.tile(np.arange(_DISTINCT), copies)

    policy = Policy.for_device(device, dtype, Settings(False).budget_on(device))
    avoided = ("panels",) if name == "cholesky" else tuple(set(policy.avoided) & {"panels"})
    policy = replace(policy, avoided=avoided, insisted=(name,))
    wanted = "cholesky" if name == "panels" else name
    route = next(route for rung in LADDER for route in rung if route.name == wanted)
    with full_precision(device):
        stack, given = (torch.tensor(t, dtype=dtype, device=device) for t in (A, y[rows]))
        matrices = Matrices.prepare(stack, Scaling(False), Storage(True, True))
        system = System.of(MatrixSensing.owned(matrices, policy, owners[rows]), given, policy)
        system.workspace.deferring = False
        support = Support(torch.tensor(columns[rows], device=device))
        if (tiling := Tiling.of(system, support, [route])) is None:
            raise MemoryError("too little memory is free")
        for _ in range(2):  # the first warms up
            synchronize(device)
            began = time.perf_counter()
            fit = tiling.joined([route.fit(*part[1:]) for part in tiling.parts(system, support)])
            synchronize(device)
            seconds = time.perf_counter() - began
    if not fit.trusted.all():
        raise ArithmeticError("it cannot vouch for fits that are well conditioned")
    modelled = sum(float(route.seconds(tile.costs, tile.load)) for _, tile in tiling.tiles)
    return TimedFit(len(rows), worst_error(fit.values, expected[rows]), seconds, modelled)
