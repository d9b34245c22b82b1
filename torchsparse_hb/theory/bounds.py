"""Rates, error bounds and iteration counts: sections 3 and 4."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.tensors import as_tensor, checked_int
from .conditions import (
    ORDERS,
    Constant,
    Constants,
    best_region,
    family_of,
    non_negative,
    ric_threshold,
)
from .isometry import LowerBound


@dataclass(frozen=True)
class Guarantee:
    """What the paper proves for given parameters and constants, on A as given.

    Attributes:
        algorithm: the algorithm's name, as it was given.
        holds: whether a theorem or corollary applies.
        reason: why none does; None if one does.
        order: "3k" for the theorem or "2k" for the corollary, whichever is better.
        rate: tau, the factor by which the bound falls in each iteration.
        noise_gain: C2 for HBHT, or C4 for HBHTP.

    Examples:
        >>> import torchsparse_hb as hb
        >>> result = hb.theory.guarantee("hbhtp", alpha=1.0, beta=0.05, delta_3k=0.1)
        >>> result.holds, result.order, bool(result.error_bound(20, initial_error=1.0) < 1e-3)
        (True, '3k', True)
    """

    algorithm: str
    holds: bool
    reason: str | None = None
    order: str | None = None
    rate: float | None = None
    noise_gain: float | None = None
    _x0_weight: float = field(default=0.0, repr=False)  # tau - b, the weight of the error of x0
    _constants: Constants | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.holds

    def error_bound(
        self,
        iterations: Any,
        initial_error: float,
        noise: float = 0.0,
        *,
        x0_error: float | None = None,
    ) -> Any:
        """Bound ||x_S - iterate|| after p iterations, by C tau^p + noise_gain * noise.

        Args:
            iterations: p, as one count or an array of them.
            initial_error: ||x_S - x1||, which is ||x_S|| from a start at zero. x_S is the best
                k-term part of x, and x1 must be k-sparse.
            noise: ||y - A x_S||, which is the norm of the noise if x is k-sparse.
            x0_error: ||x_S - x0||, if x0 is not x1.
        """
        rate, noise_gain, _ = self._require_guarantee()
        counts = np.asarray(iterations)
        if counts.dtype.kind not in "iu" or (counts < 0).any():
            raise ValueError(f"iterations must be whole numbers of at least 0, got {iterations}")
        initial = self._initial_constant(initial_error, x0_error)
        return initial * rate**counts + noise_gain * non_negative(noise, "noise")

    def stability_bound(
        self, iterations: Any, x: Any, k: int, noise: float = 0.0, *, delta_j: float | None = None
    ) -> Any:
        """Bound ||x - iterate|| for any signal x, from a start at zero (section 4).

        `noise` is ||y - A x||. With j = k // 2, `delta_j` is taken as delta_k if left out.
        """
        _, noise_gain, constants = self._require_guarantee()
        magnitudes = _sorted_magnitudes(x)
        j = checked_int(k, "k", 2) // 2
        delta = constants.k if delta_j is None else non_negative(delta_j, "delta_j")
        tail_gain = (1 + 2 * noise_gain * math.sqrt(1 + delta)) / (2 * math.sqrt(j))
        tail = magnitudes[j:].sum()  # the l1 error of the best j-term approximation
        initial_error = float(np.linalg.norm(magnitudes))
        return tail_gain * tail + self.error_bound(iterations, initial_error, noise)

    def iterations_to_recover(
        self, x: Any, *, initial_error: float | None = None, x0_error: float | None = None
    ) -> int:
        """Return p*, the most iterations that HBHTP needs to find a k-sparse x from y = A x.

        x must have exactly k nonzeros. The start is zero unless its errors are given, as for
        `error_bound`.
        """
        rate, _, constants = self._require_guarantee()
        magnitudes = _sorted_magnitudes(x)
        if family_of(self.algorithm) != "hbhtp" or not magnitudes.any():
            raise ValueError("finite convergence holds for hbhtp and htp, and for x other than 0")
        if initial_error is None:
            initial_error = float(np.linalg.norm(magnitudes))
        initial = self._initial_constant(initial_error, x0_error)
        smallest_nonzero = magnitudes[magnitudes > 0][-1]
        # The support is found once the error bound, times sqrt(1 - delta_2k^2), is below that.
        ratio = math.sqrt(1 - constants.two_k**2) * initial / smallest_nonzero
        if ratio <= 1 or rate == 0:  # the formula can fall below the one iteration that is needed
            return 1
        return math.ceil(math.log(ratio) / -math.log(rate)) + 1

    def _initial_constant(self, initial_error: float, x0_error: float | None) -> float:
        """Return ||x_S - x1|| + (tau - b) ||x_S - x0||, which is the paper's C1 or C3."""
        x1_error = non_negative(initial_error, "initial_error")
        x0_error = x1_error if x0_error is None else non_negative(x0_error, "x0_error")
        return x1_error + self._x0_weight * x0_error

    def _require_guarantee(self) -> tuple[float, float, Constants]:
        """Return the rate, the noise gain and the constants, or raise if no guarantee holds."""
        if self.rate is None or self.noise_gain is None or self._constants is None:
            raise ValueError(f"there is no bound, since no guarantee holds: {self.reason}")
        return self.rate, self.noise_gain, self._constants


def guarantee(
    algorithm: str,
    alpha: float,
    beta: float,
    *,
    delta_k: Constant = None,
    delta_2k: Constant = None,
    delta_3k: Constant = None,
) -> Guarantee:
    """Say whether the paper's theory covers these parameters, and if so, how well.

    The constants are exact values or upper bounds; a `LowerBound` counts as unknown. A missing
    constant is replaced by the next higher one.

    Args:
        algorithm: "hbht", "hbhtp", "iht" or "htp".
        alpha: the step size.
        beta: the momentum.
        delta_k: the restricted isometry constant of order k.
        delta_2k: that of order 2k.
        delta_3k: that of order 3k.

    Returns:
        A `Guarantee`, with the rate of convergence or the reason why none is proved.

    Examples:
        >>> import torchsparse_hb as hb
        >>> hb.theory.guarantee("hbhtp", alpha=1.7, beta=0.7, delta_3k=0.1).holds
        False
    """
    family = family_of(algorithm)
    alpha = non_negative(alpha, "alpha")
    beta = non_negative(beta, "beta")
    if beta > 0 and algorithm.lower() != family:
        raise ValueError(f"{algorithm} has beta = 0; ask about {family} for beta = {beta}")
    constants = Constants.from_arguments(delta_k, delta_2k, delta_3k)

    order, region = best_region(family, constants)
    if order is None:
        conditions = [f"delta_{name} < {ric_threshold(family, name):.4f}" for name in ORDERS]
        reason = "it needs " + " or ".join(conditions)
        if isinstance(delta_2k, LowerBound) or isinstance(delta_3k, LowerBound):
            reason += ", and a lower bound certifies nothing"
        elif constants.two_k == math.inf:
            reason += ", and neither was given"
        return Guarantee(algorithm, False, reason)
    limits = region.alpha_range(beta)
    if limits is None:
        return Guarantee(algorithm, False, f"beta = {beta:g} is not below {region.beta_max:.4g}")
    if not region.contains(alpha, beta):
        low, high = limits
        reason = f"alpha = {alpha:g} is outside ({low:.4g}, {high:.4g}) for beta = {beta:g}"
        return Guarantee(algorithm, False, reason)

    # For the recurrence in `conditions`, the rate is the larger root of tau^2 = b tau + gain beta.
    b = region.gain * (abs(1 - alpha + beta) + alpha * region.delta)
    rate = (b + math.sqrt(b * b + 4 * region.gain * beta)) / 2
    if rate >= 1:  # on the boundary, to within rounding
        return Guarantee(algorithm, False, f"alpha = {alpha:g} is on the edge of its range")
    noise_per_step = region.gain * alpha * math.sqrt(1 + constants.two_k)
    if family == "hbhtp":  # noise also enters through the least-squares fit
        noise_per_step += math.sqrt(1 + constants.k) / (1 - constants.two_k)
    return Guarantee(
        algorithm,
        holds=True,
        order=order,
        rate=rate,
        noise_gain=noise_per_step / (1 - rate),
        _x0_weight=rate - b,
        _constants=constants,
    )


def _sorted_magnitudes(x: Any) -> np.ndarray:
    """Return the magnitudes of a vector's entries, the largest first."""
    signal = as_tensor(x, "x").detach().cpu()
    if signal.ndim != 1 or not signal.isfinite().all():
        raise ValueError(f"x must be one finite vector, got shape {tuple(signal.shape)}")
    return np.sort(signal.abs().double().numpy())[::-1]
