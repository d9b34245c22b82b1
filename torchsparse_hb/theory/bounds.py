"""Rates, error bounds and iteration counts: sections 3 and 4."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.tensors import as_tensor, whole_number
from .conditions import Constant, Constants, best_region, family, non_negative, threshold
from .isometry import LowerBound


@dataclass(frozen=True)
class Guarantee:
    """What the paper proves for given parameters and constants, on A as given.

    Attributes:
        algorithm: the one that was asked about.
        holds: whether a theorem or corollary applies.
        reason: why none does; None if one does.
        order: "3k" for the theorem or "2k" for the corollary, whichever is better.
        rate: tau, the factor by which the bound falls in each iteration.
        noise_gain: C2 for HBHT, or C4 for HBHTP.

    Examples:
        >>> import torchsparse_hb as hb
        >>> promise = hb.theory.guarantee("hbhtp", alpha=1.0, beta=0.05, delta_3k=0.1)
        >>> promise.holds, promise.order, bool(promise.error_bound(20, initial_error=1.0) < 1e-3)
        (True, '3k', True)
    """

    algorithm: str
    holds: bool
    reason: str | None = None
    order: str | None = None
    rate: float | None = None
    noise_gain: float | None = None
    _memory: float = field(default=0.0, repr=False)  # tau - b, the weight of the earlier start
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
        """A bound on ||x_S - iterate|| after `iterations` (one count or an array of them).

        Args:
            initial_error: ||x_S - x1||, which is ||x_S|| from a start at zero. x_S is the best
                k-term part of x, and x1 must be k-sparse.
            noise: ||y - A x_S||, which is the norm of the noise if x is k-sparse.
            x0_error: ||x_S - x0||, if x0 is not x1.
        """
        rate, gain, _ = self._proved()
        counts = np.asarray(iterations)
        if counts.dtype.kind not in "iu" or (counts < 0).any():
            raise ValueError(f"iterations must be whole numbers of at least 0, got {iterations}")
        start = self._start(initial_error, x0_error)
        return start * rate**counts + gain * non_negative(noise, "noise")

    def stability_bound(
        self, iterations: Any, x: Any, k: int, noise: float = 0.0, *, delta_j: float | None = None
    ) -> Any:
        """A bound on ||x - iterate|| for any signal x, from a start at zero (section 4).

        `noise` is ||y - A x||. With j = k // 2, `delta_j` is taken as delta_k if left out.
        """
        _, gain, constants = self._proved()
        magnitudes, j = _magnitudes(x), whole_number(k, "k", 2) // 2
        delta = constants.k if delta_j is None else non_negative(delta_j, "delta_j")
        tail = (1 + 2 * gain * math.sqrt(1 + delta)) / (2 * math.sqrt(j)) * magnitudes[j:].sum()
        return tail + self.error_bound(iterations, float(np.linalg.norm(magnitudes)), noise)

    def iterations_to_recover(
        self, x: Any, *, initial_error: float | None = None, x0_error: float | None = None
    ) -> int:
        """p*: HBHTP finds this x with exactly k nonzeros from y = A x within so many iterations.

        The start is zero unless its errors are given, as for `error_bound`.
        """
        rate, _, constants = self._proved()
        magnitudes = _magnitudes(x)
        if family(self.algorithm) != "hbhtp" or not magnitudes.any():
            raise ValueError("finite convergence holds for hbhtp and htp, and for x other than 0")
        error = float(np.linalg.norm(magnitudes)) if initial_error is None else initial_error
        smallest = magnitudes[magnitudes > 0][-1]
        ratio = math.sqrt(1 - constants.two_k**2) * self._start(error, x0_error) / smallest
        if ratio <= 1 or rate == 0:  # the formula can fall below the one iteration that is needed
            return 1
        return math.ceil(math.log(ratio) / -math.log(rate)) + 1

    def _start(self, initial_error: float, x0_error: float | None) -> float:
        """C1 or C3."""
        later = non_negative(initial_error, "initial_error")
        return later + self._memory * (
            later if x0_error is None else non_negative(x0_error, "x0_error")
        )

    def _proved(self) -> tuple[float, float, Constants]:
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
    kind = family(algorithm)
    alpha, beta = non_negative(alpha, "alpha"), non_negative(beta, "beta")
    if beta and algorithm.lower() != kind:
        raise ValueError(f"{algorithm} has beta = 0; ask about {kind} for beta = {beta}")
    constants = Constants.filled(delta_k, delta_2k, delta_3k)
    order, region = best_region(kind, constants)
    limits = region.alpha_range(beta)
    if order is None:
        needs = (f"delta_{each} < {threshold(kind, each):.4f}" for each in ("3k", "2k"))
        reason = "it needs " + " or ".join(needs)
        if any(isinstance(delta, LowerBound) for delta in (delta_2k, delta_3k)):
            reason += ", and a lower bound certifies nothing"
        elif constants.two_k == math.inf:
            reason += ", and neither was given"
        return Guarantee(algorithm, False, reason)
    if limits is None:
        return Guarantee(algorithm, False, f"beta = {beta:g} is not below {region.beta_max:.4g}")
    if not region.contains(alpha, beta):
        span = f"({limits[0]:.4g}, {limits[1]:.4g})"
        return Guarantee(
            algorithm, False, f"alpha = {alpha:g} is outside {span} for beta = {beta:g}"
        )

    b = region.gain * (abs(1 - alpha + beta) + alpha * region.delta)
    rate = (b + math.sqrt(b * b + 4 * region.gain * beta)) / 2
    noise = region.gain * alpha * math.sqrt(1 + constants.two_k)
    if kind == "hbhtp":
        noise += math.sqrt(1 + constants.k) / (1 - constants.two_k)
    if rate >= 1:  # on the boundary, to within rounding
        return Guarantee(algorithm, False, f"alpha = {alpha:g} is on the edge of its range")
    return Guarantee(algorithm, True, None, order, rate, noise / (1 - rate), rate - b, constants)


def _magnitudes(x: Any) -> np.ndarray:
    signal = as_tensor(x, "x").detach().cpu()
    if signal.ndim != 1 or not signal.isfinite().all():
        raise ValueError(f"x must be one finite vector, got shape {tuple(signal.shape)}")
    return np.sort(signal.abs().double().numpy())[::-1]
