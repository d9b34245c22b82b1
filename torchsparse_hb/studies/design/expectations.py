"""How trials usually go on Gaussian problems. It feeds estimates of time, and never a result."""

from typing import Any

import numpy as np

_DELTAS = (0.02, 0.1, 0.3, 0.5, 0.6, 0.8, 1.0)
# The 50% points of docs/results/exact. Any other solver is taken to be like HBHTP.
_RHOS = {
    "hbhtp": (0.24, 0.32, 0.40, 0.48, 0.53, 0.62, 0.76),
    "htp": (0.20, 0.27, 0.36, 0.44, 0.49, 0.58, 0.69),
    "hbht": (0.11, 0.16, 0.22, 0.26, 0.27, 0.28, 0.30),
    "iht": (0.04, 0.05, 0.06, 0.07, 0.07, 0.08, 0.08),
    "sp": (0.17, 0.25, 0.37, 0.47, 0.48, 0.49, 0.50),
    "cosamp": (0.16, 0.24, 0.32, 0.35, 0.37, 0.41, 0.49),
}


def typical_transition_k(solver: Any, m: int, n: int) -> int:
    """The k at which half of the trials succeed."""
    return max(
        1, round(m * float(np.interp(m / n, _DELTAS, _RHOS.get(str(solver), _RHOS["hbhtp"]))))
    )
