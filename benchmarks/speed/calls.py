"""Calls one step off the plain one, each as a multiple of its time."""

from functools import partial
from typing import Any

import numpy as np
import torch

import torchsparse_hb as hb

from ..cases import Problems
from ..timing import medians

_M, _N, _K, _COUNT, _CHANNELS, _GROUP = 240, 1000, 30, 1000, 4, 2


def beside_the_plain_call(device: torch.device, repeats: int) -> list[dict[str, Any]]:
    """Each has 1,000 signals with 30 nonzeros, on one 240 x 1000 matrix."""
    plain, other = (Problems.draw(_M, _N, np.full(_COUNT, _K), seed=seed) for seed in (0, 1))
    A, x, imaginary = (torch.from_numpy(t).to(device) for t in (plain.A, plain.x, other.A))
    values = torch.randn(_COUNT, _N, generator=torch.Generator().manual_seed(0)).to(device)
    halves = torch.from_numpy(Problems.draw(1, _N // _GROUP, np.full(_COUNT, _K // _GROUP)).x)
    grouped = values * (halves != 0).repeat_interleave(_GROUP, 1).to(device)
    joint = values.view(-1, _CHANNELS, _N) * (x[::_CHANNELS, None] != 0)
    variants: dict[str, tuple[Any, ...]] = {
        "plain": (hb.hbhtp, A, x, _K),
        "y requires grad": (hb.hbhtp, A, x.clone().requires_grad_(), _K),
        "non-negative": (partial(hb.hbhtp, nonnegative=True), A, x.abs(), _K),
        "groups of 2": (
            partial(hb.hbhtp, groups=np.arange(_N) // _GROUP),
            A,
            grouped,
            _K // _GROUP,
        ),
        "joint, 4 channels": (partial(hb.hbhtp, joint=True), A, joint, _K),
        "complex": (hb.hbhtp, torch.complex(A, imaginary), torch.complex(x, values * (x != 0)), _K),
        "recover with k": (hb.recover, A, x, _K),
        "recover without k": (hb.recover, A, x, None),
    }
    calls = {
        name: partial(solver, matrix, truth @ matrix.T, k)
        for name, (solver, matrix, truth, k) in variants.items()
    }
    errors = {
        name: ((calls[name]().x - truth).norm(dim=-1) / truth.norm(dim=-1)).detach()
        for name, (_, _, truth, _) in variants.items()
    }
    times = medians(calls, device, repeats)
    return [
        {
            "call": name,
            "microseconds": 1e6 * seconds / _COUNT,
            "ratio": seconds / times["plain"],
            "recovered": float((errors[name] <= 1e-3).float().mean()),
        }
        for name, seconds in times.items()
    ]
