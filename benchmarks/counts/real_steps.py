"""What real solves do, for a simulation that has no data: steps, failures and widths."""

import functools
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch

import torchsparse_hb as hb
from torchsparse_hb.linalg.least_squares import LADDER
from torchsparse_hb.linalg.matrices import Matrices, Scaling
from torchsparse_hb.linalg.policy import Policy, Storage
from torchsparse_hb.linalg.routes import iterative
from torchsparse_hb.linalg.sensing import MatrixSensing
from torchsparse_hb.linalg.sparse import Support
from torchsparse_hb.linalg.system import System
from torchsparse_hb.linalg.tiling import Tiling
from torchsparse_hb.solvers.algorithms import merging

from ..cases import Problems

_ITERATIVE = ("products", "rounded", "shifted", "complement")
_FITS = 8  # at each width
_GAPS = np.array([1, 4, 16, 64, 256, 512, 1024, 2048])  # between a width and m
_SHARES = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 1.1, 1.25, 1.5, 2, 3, 5])  # of m
_DELTAS = np.array([0.1, 0.25, 0.5, 0.7, 0.9])
_SMALL_N = 768  # for what depends only on ratios of sizes


class Trace(NamedTuple):
    rounds: tuple[int, ...]  # the steps of each, which the slowest fit sets
    failures: float  # the share of fits that move down the ladder


def trace(route: str, m: int, n: int, width: int) -> Trace:
    """Of real fits at the nearest of a few shapes; at full size unless only the shape matters."""
    if route in ("double", "svd") or (route == "cholesky" and abs(width - m) > _GAPS[4]):
        return Trace((), 0.0)
    if route in ("products", "rounded"):
        rows = _SMALL_N // 2
        return _fits(route, rows, 3 * _SMALL_N, round(rows * _nearest(_SHARES, width / m)))
    rows = round(n * _nearest(_DELTAS, m / n))
    gap = _nearest(_GAPS, abs(width - m)) * np.sign(width - m) if width != m else 0
    return _fits(route, rows, n, int(np.clip(rows + gap, 1, n)))


def _nearest(values: np.ndarray, value: float) -> Any:
    return values[abs(np.log(values / value)).argmin()]


@functools.cache
def _system(m: int, n: int) -> System:
    rng = np.random.default_rng(0)
    A, y = (torch.from_numpy(rng.standard_normal(s, np.float32)) for s in ((1, m, n), (_FITS, m)))
    matrices = Matrices.prepare(A / m**0.5, Scaling(False), Storage(True, True))
    policy = Policy(True, 2**33, torch.float32, insisted=_ITERATIVE)
    system = System.of(MatrixSensing(matrices, policy), y, policy)
    system.workspace.deferring = False
    return system


@functools.cache
def _fits(name: str, m: int, n: int, width: int) -> Trace:
    system, rounds, descend = _system(m, n), [], iterative.descend

    def counting(bend: Any, *others: Any) -> Any:
        counted = mock.Mock(side_effect=bend)
        descent = descend(counted, *others)
        rounds.append(counted.call_count)
        return descent

    columns = np.random.default_rng(width).random((_FITS, n)).argsort(1)[:, :width]
    support = Support(torch.from_numpy(columns.copy()))
    tiling = Tiling.of(system, support, [route for route in LADDER[0] if route.name == name])
    assert tiling is not None
    ((route, tile),) = tiling.tiles
    with mock.patch.object(iterative, "descend", counting):
        trusted = route.fit(system, support, tile).trusted
    return Trace(tuple(rounds), 1 - float(trusted.float().mean()))


def merged_sizes(k: np.ndarray, m: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """CoSaMP's, which fall short of 3k by as much as those of small, real solves did."""
    sizes = np.zeros(len(k))
    for rho in np.unique(rounded := np.round(k / m, 2)):
        shares = _merged_shares(round(m / n, 1) or 0.05, max(rho, 0.05))
        drawn = rng.choice(shares, (rounded == rho).sum()) - shares.mean()
        sizes[rounded == rho] = k[rounded == rho] * (shares.mean() + drawn * (_SMALL_N / n) ** 0.5)
    return sizes.round().astype(int).clip(k, np.minimum(3 * k, n))


@functools.cache
def _merged_shares(delta: float, rho: float) -> np.ndarray:
    m = round(delta * _SMALL_N)
    k, sizes, project = max(1, round(rho * m)), [], merging.project

    def noting(system: System, support: Support, near: Any) -> Any:
        sizes.append(support.mask().sum(1))
        return project(system, support, near)

    problems = Problems.draw(m, _SMALL_N, np.full(4, k))
    with hb.native.kernel("off"), mock.patch.object(merging, "project", noting):
        hb.cosamp(problems.A, problems.y, k, max_iter=10, tol=1e-3)
    return torch.cat(sizes[1:] or sizes).numpy() / k
