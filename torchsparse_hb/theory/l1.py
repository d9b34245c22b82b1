"""The phase transition of l1 minimisation, which is the usual baseline for a solver's."""

from typing import Any

import numpy as np


def l1_transition(delta: Any) -> np.ndarray:
    """Compute Donoho and Tanner's weak transition rho(delta) for signed signals.

    Args:
        delta: m / n, in (0, 1], as a number or an array.

    Returns:
        The k / m below which minimising the l1 norm recovers most signals, for large n.

    Examples:
        >>> import torchsparse_hb as hb
        >>> round(float(hb.theory.l1_transition(0.5)), 3)
        0.386
    """
    from scipy.stats import norm

    deltas = np.asarray(delta, dtype=float)
    if not ((deltas > 0) & (deltas <= 1)).all():
        raise ValueError(f"delta = m / n must be above 0 and at most 1, got {delta}")
    # rho is the maximum of the ratio below over a soft threshold z, which is searched on a grid.
    # g is E max(Z - z, 0)^2, for a standard normal Z.
    z = np.geomspace(1e-4, 8, 8000)
    g = (1 + z**2) * norm.cdf(-z) - z * norm.pdf(z)
    return ((1 - 2 * g / deltas[..., None]) / (1 + z**2 - 2 * g)).max(-1)
