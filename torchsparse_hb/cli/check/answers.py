"""Whole calls on a device, compared with the truth and with the same calls in double on the CPU."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from ... import native
from ...operators import DCT, Wavelet
from ...solvers.reconstruct import reconstruct
from ...solvers.registry import SOLVERS
from ...studies import phase_transition
from .verdict import Check, Verdict, dtypes_of, normal, worst_error

_M, _N, _K, _MATRICES, _EACH = 200, 256, 4, 2, 12  # so easy that every solver recovers them all
_LIMIT = 2e-4  # the thresholding methods stop at a residual of 1e-5
_STRUCTURES: dict[str, dict[str, Any]] = {
    "non-negative": {"nonnegative": True},
    "joint": {"joint": True},
    "groups": {"groups": np.arange(_N) // 2},
}
_CHANCE = 0.03  # Rounding may change the outcome of this share of trials.


def answer_checks(device: torch.device) -> Iterator[Check]:
    for name, solver in SOLVERS.items():
        yield Check(name, _LIMIT, partial(_solver, solver, device))
    for title, options in _STRUCTURES.items():
        yield Check(
            f"hbhtp, {title}", _LIMIT, partial(_solver, SOLVERS["hbhtp"], device, **options)
        )
    yield Check("hbhtp, on an operator", _LIMIT, partial(_operator, device))
    yield Check("reconstruct", 2e-2, partial(_image, device, DCT))
    if importlib.util.find_spec("pywt"):  # a bare checkout may lack it
        yield Check("reconstruct, wavelets", 2e-2, partial(_image, device, Wavelet, "haar"))
    for name in ("hbhtp", "hbht"):
        yield Check(f"gradient of {name}", 1e-3, partial(_gradient, SOLVERS[name], device))
    yield Check("a study's verdicts", _CHANCE, partial(_study, device))


def _problems(dtype: torch.dtype, **structure: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = normal(rng, dtype, _MATRICES, 1, _M, _N) / _M**0.5
    shape = (_MATRICES, _EACH, 3 if "joint" in structure else 1, _N)
    labels = structure.get("groups", np.arange(_N))
    chosen = rng.random((*shape[:2], 1, labels.max() + 1)).argsort(-1)[..., labels] < _K
    signs = 1 if "nonnegative" in structure else rng.choice([-1, 1], shape)
    x = chosen * signs * rng.uniform(1, 2, shape)
    y = x @ A.swapaxes(-1, -2)
    return (A, x, y) if "joint" in structure else (A, x[:, :, 0], y[:, :, 0])


def _paths(device: torch.device) -> list[contextlib.AbstractContextManager[Any]]:
    """A CPU is checked with the kernel and without it. Triton has checks of its own."""
    if device.type == "cpu":
        return [contextlib.nullcontext(), native.kernel("off")]
    return [native.kernel("off")]


def _solver(solver: Callable[..., Any], device: torch.device, **structure: Any) -> Verdict:
    errors = []
    for dtype in dtypes_of(device):
        if dtype.is_complex and "nonnegative" in structure:
            continue
        A, x, y = _problems(dtype, **structure)
        expected = solver(A, y, _K, **structure).x
        for path in _paths(device):
            with path:
                given = (torch.tensor(t, dtype=dtype, device=device) for t in (A, y))
                errors.append(worst_error(solver(*given, _K, **structure).x, expected, x))
    return Verdict(float(np.max(errors)))


def _operator(device: torch.device) -> Verdict:
    A, x = DCT(_N, np.random.default_rng(0).permutation(_N)[: _N // 2]), _problems(torch.float64)[1]
    y = A.forward(torch.from_numpy(x))
    found = SOLVERS["hbhtp"](A, y.to(torch.float32).to(device), _K).x
    return Verdict(worst_error(found, SOLVERS["hbhtp"](A, y, _K).x, x))


def _image(device: torch.device, kind: type, *options: str) -> Verdict:
    image = torch.ones(16, 16, dtype=torch.float64, device="cpu")
    image[4:12, 8:] = 3
    A = torch.from_numpy(_problems(torch.float64)[0][0, 0])
    y, basis = A @ image.flatten(), kind((16, 16), *options)
    found = reconstruct(A.to(torch.float32).to(device), y.to(torch.float32).to(device), basis).x
    return Verdict(worst_error(found, reconstruct(A, y, basis).x))


def _gradient(solver: Callable[..., Any], device: torch.device) -> Verdict:
    """Compare the gradient of a weighted sum of x with that of least squares on its support."""
    A, x, y = _problems(torch.float64)
    A, x, weights = A[0, 0], x[0], np.random.default_rng(1).standard_normal(_N)
    given = [torch.tensor(t, dtype=torch.float32, device=device) for t in (A, y[0], weights)]
    given[1].requires_grad_()
    with _paths(device)[0]:
        found = solver(*given[:2], _K, tol=0.0, max_iter=40, keep="last").x
    (found * given[2]).sum().backward()
    expected = np.stack([weights[row != 0] @ np.linalg.pinv(A[:, row != 0]) for row in x])
    return Verdict(worst_error(given[1].grad, expected))


def _study(device: torch.device) -> Verdict:
    def successes(**options: Any) -> dict[tuple[Any, ...], int]:
        study = phase_transition(n=96, deltas=[0.3, 0.7], trials=4, progress=False, **options)
        return {(r["algorithm"], r["m"], r["k"], r["trial"]): r["success"] for r in study.trials}

    found, expected = successes(device=device), successes(device="cpu", dtype="float64")
    both = found.keys() & expected.keys()
    differing = sum(found[trial] != expected[trial] for trial in both)
    return Verdict(differing / len(both), f"{differing} of {len(both)} trials differ")
