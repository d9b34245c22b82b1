"""The dictionary learner against SPAMS, and which solver to code with.

python -m benchmarks.quality.learning
"""

import importlib
import math
import time
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torchsparse_hb as hb
from torchsparse_hb.studies import Table

from .pictures import photograph

# The learner's constants were chosen on other pictures: camera, astronaut, coins and moon.
_PICTURES = ("coffee", "chelsea", "rocket", "brick")
_ATOMS, _K, _TRAINING, _HELD_OUT = 256, 6, 50_000, 10_000
# SPAMS's modes: an l1 penalty, and at most k nonzeros.
_OF_SPAMS = ({"mode": 2, "lambda1": 0.05}, {"mode": 2, "lambda1": 0.1}, {"mode": 3, "lambda1": _K})


def patches(side: int, by_halves: bool) -> tuple[Tensor, Tensor]:
    """Without their means. The held-out ones lie anywhere, or in the other half of each picture."""
    halves: tuple[list[Tensor], list[Tensor]] = [], []
    for name in _PICTURES:
        picture = torch.tensor(photograph(name)() / 255, dtype=torch.float32)
        grey = picture.mean(2) if picture.ndim == 3 else picture
        for parts, half in zip(halves, grey.chunk(2), strict=True):
            parts.append(F.unfold(half[None, None], side)[0].T)

    def some(parts: list[Tensor], count: int) -> Tensor:
        rows = torch.cat(parts)
        rows = rows[torch.randperm(len(rows), generator=torch.manual_seed(0))[:count]]
        return rows - rows.mean(1, keepdim=True)

    if by_halves:
        return some(halves[0], _TRAINING), some(halves[1], _HELD_OUT)
    rows = some(halves[0] + halves[1], _TRAINING + _HELD_OUT)
    return rows[:_TRAINING], rows[_TRAINING:]


def decibels(result: hb.Result, y: Tensor) -> float:
    return 20 * math.log10(float(y.norm() / result.residual_norm.norm()))


def _by_spams(Y: Tensor, seconds: float, options: dict[str, Any]) -> np.ndarray:
    """It is given a count of batches, since its own limit is in whole seconds."""
    train = importlib.import_module("spams").trainDL
    given = {"K": _ATOMS, "numThreads": torch.get_num_threads(), "verbose": False, **options}
    began, X = time.perf_counter(), np.asfortranarray(Y.numpy().T)
    train(X, iter=100, **given)
    return train(X, iter=math.ceil(100 * seconds / (time.perf_counter() - began)), **given)


def against_spams(by_halves: bool) -> Table:
    (Y, unseen), table = patches(8, by_halves), Table()
    hb.learn_dictionary(Y, _ATOMS, _K, passes=1, progress=False)
    for passes in (2, 5, None):
        began = time.perf_counter()
        learned = hb.learn_dictionary(Y, _ATOMS, _K, passes=passes, progress=False)
        seconds = time.perf_counter() - began
        row = {"passes": len(learned.history), "seconds": seconds}
        row["ours"] = decibels(hb.omp(learned.dictionary, unseen, _K), unseen)
        for options in _OF_SPAMS:
            found = _by_spams(Y, seconds, options)
            row["mode {mode}, {lambda1}".format(**options)] = decibels(
                hb.omp(found, unseen, _K), unseen
            )
        table.append(row)
    return table


def planted() -> Table:
    table = Table()
    for m, atoms, k, count in ((20, 50, 3, 1500), (64, 128, 5, 10_000), (64, 256, 6, 20_000)):
        shares = []
        for seed in range(10, 15):
            torch.manual_seed(seed)
            D = F.normalize(torch.randn(m, atoms), dim=0)
            Y = (torch.randn(count, atoms) * (torch.rand(count, atoms).argsort() < k)) @ D.T
            Y += 0.1 * Y.std() * torch.randn_like(Y)
            found = hb.learn_dictionary(Y, atoms, k, progress=False).dictionary
            shares.append(float(((D.T @ found).abs().amax(1) > 0.99).float().mean()))
        size = {"m": m, "atoms": atoms, "k": k, "signals": count}
        table.append(size | {"mean found": float(np.mean(shares)), "least": min(shares)})
    return table


def solvers() -> Table:
    Y, unseen = patches(16, by_halves=False)
    D = hb.learn_dictionary(Y, 1024, 16, passes=5, progress=False).dictionary
    return Table(
        {"k": k}
        | {
            name: decibels(getattr(hb, name)(D, unseen, k), unseen)
            for name in ("omp", "sp", "cosamp", "htp", "hbhtp")
        }
        for k in (16, 32, 64)
    )


if __name__ == "__main__":
    print(against_spams(False), against_spams(True), planted(), solvers(), sep="\n\n")
