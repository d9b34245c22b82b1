"""Other implementations, each called as its own documentation says. None is a dependency."""

import functools
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import torch
from scipy.linalg import lapack
from threadpoolctl import threadpool_info

from ..cases import Problems


@dataclass(frozen=True)
class Peer:
    name: str
    rival: str  # our solver that it is compared with
    variants: dict[str, Callable[[Problems], np.ndarray]]
    loops: bool  # over problems, so that a sample of them shows its speed


def _by_qr(columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    work = int(lapack.sgels_lwork(*columns.shape, 1)[0])
    return lapack.sgels(columns, y, lwork=work)[1][: columns.shape[1]]


def _by_lstsq(columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    return scipy.linalg.lstsq(columns, y, lapack_driver="gelsy", check_finite=False)[0]


def _by_cholesky(columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    return lapack.sposv(columns.T @ columns, y @ columns)[1]


def _hbhtp_loop(
    fit: Callable[[np.ndarray, np.ndarray], np.ndarray], problems: Problems
) -> np.ndarray:
    answers = np.zeros_like(problems.x)
    for i, (y, k) in enumerate(zip(problems.y, problems.k, strict=True)):
        A = problems.A if problems.A.ndim == 2 else problems.A[i]
        x = previous = answers[i]
        residual, goal, repeats, last = (
            y,
            1e-5 * np.linalg.norm(y),
            0,
            np.zeros_like(problems.k[:0]),
        )
        for _ in range(50):
            u = x + 1.7 * (residual @ A) + 0.7 * (x - previous)
            support = np.sort(np.argpartition(np.abs(u), -k)[-k:])
            columns = A[:, support]
            previous, x = x, np.zeros_like(x)
            x[support] = fit(columns, y)
            residual = y - columns @ x[support]
            repeats, last = (repeats + 1) * np.array_equal(support, last), support
            if np.linalg.norm(residual) <= goal or repeats == 2:
                break
        answers[i] = x
    return answers


def _scikit_learn(problems: Problems) -> np.ndarray:
    from sklearn.linear_model import orthogonal_mp_gram

    A, k = problems.A, int(problems.k[0])
    return orthogonal_mp_gram(A.T @ A, A.T @ problems.y.T, n_nonzero_coefs=k, copy_Xy=False).T


def _spams(problems: Problems) -> np.ndarray:
    import spams

    A, y = (np.asfortranarray(values) for values in (problems.A, problems.y.T))
    threads = min(library["num_threads"] for library in threadpool_info())
    # In single precision it returns zeros in some processes unless eps is given.
    return spams.omp(y, A, L=int(problems.k[0]), eps=0.0, numThreads=threads).T


def _batched_omp(variant: str, device: torch.device, problems: Problems) -> Any:
    from orthogonal_matching_pursuit_gpu import run_omp

    A, y = (torch.from_numpy(values).to(device) for values in (problems.A, problems.y))
    if variant == "v0_blas":  # which has no single precision
        A, y = A.double(), y.double()
    x = run_omp(A, y, int(problems.k[0]), normalize=False, fit_intercept=False, alg=variant)
    return x.cpu().numpy()


def installed_peers(shared_batch: bool, device: torch.device) -> list[Peer]:
    def loop(**fits: Any) -> dict[str, Any]:
        return {name: functools.partial(_hbhtp_loop, fit) for name, fit in fits.items()}

    peers = [
        Peer("NumPy loop, QR", "hbhtp", loop(gels=_by_qr, gelsy=_by_lstsq), loops=True),
        Peer("NumPy loop, Cholesky", "hbhtp", loop(posv=_by_cholesky), loops=True),
    ]
    batched = ("v0", "v0_blas") if device.type == "cpu" else ("v0",)
    optional = {
        "sklearn": Peer("scikit-learn", "omp", {"gram": _scikit_learn}, loops=True),
        "spams": Peer("SPAMS", "omp", {"omp": _spams}, loops=False),
        "orthogonal_matching_pursuit_gpu": Peer(
            "batched-OMP package",
            "omp",
            {name: functools.partial(_batched_omp, name, device) for name in batched},
            loops=False,
        ),
    }
    return peers + [
        p for name, p in optional.items() if shared_batch and importlib.util.find_spec(name)
    ]
