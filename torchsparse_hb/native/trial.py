"""One tiny problem with a known answer, which a build must solve before it is trusted.

Wheels hold builds for platforms on which they have never run.
"""

import ctypes

import numpy as np
import torch

from .call import GRAM, Call, Prepared, Thresholds, execute

_M, _N, _COPIES = 20, 24, 4  # more than a vector's lanes, and enough problems for two threads
_NONZEROS = {2: 3.0, 11: -2.0, 21: 1.5}


def solves_a_known_problem(library: ctypes.CDLL) -> bool:
    """By HTP on spikes and cosines, through the Gram matrix and on threads."""
    waves = np.cos(np.outer(np.arange(_M) + 0.5, np.arange(1, 1 + _N - _M)) * np.pi / _M)
    A = np.c_[np.eye(_M), waves * (2 / _M) ** 0.5].astype(np.float32)
    truth = np.zeros(_N, np.float32)
    truth[list(_NONZEROS)] = list(_NONZEROS.values())
    y = (A * truth).sum(1)
    x, norms = np.zeros((_COPIES, _N), np.float32), np.ones(_COPIES, np.float32)
    k, iterations, status = (np.full(_COPIES, len(_NONZEROS), np.int64) for _ in range(3))
    call = Call(
        torch.float32,
        m=_M,
        n=_N,
        channels=1,
        threads=2,
        scratch_bytes=2**30,
        matrix_count=1,
        level=GRAM,
        count=_COPIES,
        iteration_limit=_M,
        tol=1e-5,
        thresholds=Thresholds(divergence=np.inf, longest_cycle=1),
        width=_N,
    )
    prepared = Prepared.empty(1, library.hb_storage_bytes(ctypes.byref(call)))
    call.point(matrices=A, y=np.tile(y, (_COPIES, 1)), k=k, storage=prepared.memory)
    call.point(x=x, residual_norm=norms, iterations=iterations, status=status)
    execute(library, call, is_short=False)
    return bool(np.allclose(x, truth, atol=1e-4) and not status.any() and norms.max() < 1e-4)
