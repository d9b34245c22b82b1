"""The conditions of section 3 on the isometry constants, alpha and beta.

Each theorem and corollary there bounds the error e_p of iterate p by the same recurrence:

    e_(p+1) <= b e_p + gain beta e_(p-1) + noise,    b = gain (|1 - alpha + beta| + alpha delta).

The gain is the paper's eta for HBHT, and its eta-hat for HBHTP. The constant delta is delta_3k in
the theorems, and sqrt(3) delta_2k in the corollaries. The conditions amount to b + gain beta < 1.
"""

import functools
import itertools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .isometry import LowerBound, UpperBound

Constant = float | UpperBound | LowerBound | None

ORDERS = ("3k", "2k")  # of the theorems, and of the corollaries
_ETA = (math.sqrt(5) + 1) / 2
_FAMILIES = {"hbht": "hbht", "iht": "hbht", "hbhtp": "hbhtp", "htp": "hbhtp"}
# Each rule has the lowest alpha at beta = 0, the highest alpha, and the highest beta.
_RULES_OF_THUMB = {"hbht": (0.4, 1.6, 0.6), "hbhtp": (0.3, 1.7, 0.7)}


@dataclass(frozen=True)
class Region:
    """The triangle of admissible (alpha, beta). Of its three sides, only beta = 0 belongs to it.

    Attributes:
        gain: the factor by which thresholding can magnify an error.
        delta: the isometry constant that the theorem uses.

    Examples:
        >>> import torchsparse_hb as hb
        >>> region = hb.theory.admissible_region("hbhtp", delta_3k=0.1)
        >>> region.contains(1.0, 0.05), region.contains(1.7, 0.7)
        (True, False)
    """

    gain: float
    delta: float

    @property
    def alpha_max(self) -> float:
        return (1 + 1 / self.gain) / (1 + self.delta) if self.gain < math.inf else 0.0

    @property
    def beta_max(self) -> float:
        return self.alpha_max - 1

    @property
    def is_empty(self) -> bool:
        return self.beta_max <= 0

    def alpha_range(self, beta: float) -> tuple[float, float] | None:
        """Return the open interval of alpha for this beta, or None if there is none."""
        if not 0 <= beta < self.beta_max:
            return None
        return (1 + 2 * beta - 1 / self.gain) / (1 - self.delta), self.alpha_max

    def contains(self, alpha: float, beta: float) -> bool:
        limits = self.alpha_range(beta)
        return limits is not None and limits[0] < alpha < limits[1]

    @property
    def corners(self) -> list[tuple[float, float]]:
        """Its (alpha, beta) corners, or none if it is empty."""
        limits = self.alpha_range(0)
        if limits is None:
            return []
        low, high = limits
        return [(low, 0.0), (high, 0.0), (high, self.beta_max)]


_EMPTY_REGION = Region(math.inf, 0.0)


class Constants(NamedTuple):
    """Upper bounds on the isometry constants of order k, 2k and 3k. An unknown one is infinite."""

    k: float
    two_k: float
    three_k: float

    @classmethod
    def from_arguments(
        cls, delta_k: Constant, delta_2k: Constant, delta_3k: Constant
    ) -> "Constants":
        given = {"delta_k": delta_k, "delta_2k": delta_2k, "delta_3k": delta_3k}
        bounds = {name: _upper_bound(value, name) for name, value in given.items()}
        exact = [bounds[name] for name, value in given.items() if isinstance(value, numbers.Real)]
        if any(low > high + 1e-12 for low, high in itertools.pairwise(exact)):
            raise ValueError(f"the constants must not fall as the order grows, got {given}")
        # Constants grow with their order, so a bound on a higher one also bounds the lower ones.
        k, two_k, three_k = bounds.values()
        return cls(min(k, two_k, three_k), min(two_k, three_k), three_k)


def _upper_bound(value: Constant, name: str) -> float:
    if value is None or isinstance(value, LowerBound):
        return math.inf
    return non_negative(value.value if isinstance(value, UpperBound) else value, name)


def non_negative(value: Any, name: str) -> float:
    """Return `value` as a float, or raise a ValueError unless it is finite and at least 0."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    return number


def family_of(algorithm: str) -> str:
    """Return "hbht" or "hbhtp". IHT and HTP are their special cases with beta = 0."""
    if str(algorithm).lower() not in _FAMILIES:
        raise ValueError(f"the theory covers {', '.join(_FAMILIES)}; got {algorithm!r}")
    return _FAMILIES[algorithm.lower()]


def _region(family: str, order: str, delta_2k: float, delta_3k: float) -> Region:
    if delta_2k >= 1:
        return _EMPTY_REGION
    gain = _ETA if family == "hbht" else math.sqrt(2 / (1 - delta_2k**2))
    return Region(gain, delta_3k if order == "3k" else math.sqrt(3) * delta_2k)


def _largest_delta(holds: Callable[[float], bool]) -> float:
    """Find by bisection the largest delta in [0, 1] for which `holds`, or 0 if there is none."""
    low, high = 0.0, 1.0
    for _ in range(60):
        middle = (low + high) / 2
        if holds(middle):
            low = middle
        else:
            high = middle
    return low


@functools.cache
def ric_threshold(family: str, order: str) -> float:
    """Return the isometry constant of this order at which the admissible region vanishes."""
    return _largest_delta(lambda delta: not _region(family, order, delta, delta).is_empty)


def best_region(family: str, constants: Constants) -> tuple[str | None, Region]:
    """Return the order with the larger region, and that region, or None and an empty region.

    Both orders have the same gain, so the one with the smaller delta also has the faster rate.
    """
    regions = {
        order: _region(family, order, constants.two_k, constants.three_k)
        for order, delta in (("3k", constants.three_k), ("2k", constants.two_k))
        if delta < ric_threshold(family, order)
    }
    if not regions:
        return None, _EMPTY_REGION
    best_order = min(regions, key=lambda order: regions[order].delta)
    return best_order, regions[best_order]


def admissible_region(
    algorithm: str, *, delta_2k: Constant = None, delta_3k: Constant = None
) -> Region:
    """Find the (alpha, beta) for which a theorem or corollary of section 3 holds.

    Args:
        algorithm: "hbht", "hbhtp", "iht" or "htp".
        delta_2k: the restricted isometry constant of order 2k, or an upper bound.
        delta_3k: that of order 3k.

    Returns:
        A `Region`, which is empty if the constants are too large.

    Examples:
        >>> import torchsparse_hb as hb
        >>> hb.theory.admissible_region("hbht", delta_3k=0.7).is_empty
        True
    """
    family = family_of(algorithm)
    _, region = best_region(family, Constants.from_arguments(None, delta_2k, delta_3k))
    return region


def ric_thresholds() -> dict[str, dict[str, float]]:
    """Compute the isometry constants above which no parameters are covered (the paper's Table 1).

    Returns:
        The constants, by algorithm and then by order.

    Examples:
        >>> import torchsparse_hb as hb
        >>> round(hb.theory.ric_thresholds()["hbht"]["3k"], 3)
        0.618
    """
    return {
        family: {order: ric_threshold(family, order) for order in ORDERS}
        for family in ("hbht", "hbhtp")
    }


def largest_ric(algorithm: str, alpha: float, beta: float, order: str = "3k") -> float | None:
    """Find how small the isometry constant must be for the theory to cover these parameters.

    Args:
        algorithm: "hbht", "hbhtp", "iht" or "htp".
        alpha: the step size.
        beta: the momentum.
        order: "3k" or "2k".

    Returns:
        The isometry constant of that order below which they are covered, or None if they never are.

    Examples:
        >>> import torchsparse_hb as hb
        >>> round(hb.theory.largest_ric("hbhtp", 1.7, 0.7), 3)
        0.004
    """
    if order not in ORDERS:
        raise ValueError(f"order must be '3k' or '2k', got {order!r}")
    family = family_of(algorithm)
    alpha = non_negative(alpha, "alpha")
    beta = non_negative(beta, "beta")
    limit = _largest_delta(lambda delta: _region(family, order, delta, delta).contains(alpha, beta))
    return limit if limit > 0 else None


def rule_of_thumb(algorithm: str, beta: float) -> tuple[float, float]:
    """Return the paper's suggested range of alpha, which is the region for delta = 0, rounded.

    Args:
        algorithm: "hbht", "hbhtp", "iht" or "htp".
        beta: the momentum.

    Returns:
        The lowest and the highest alpha.

    Examples:
        >>> import torchsparse_hb as hb
        >>> hb.theory.rule_of_thumb("hbht", 0.1)
        (0.6, 1.6)
    """
    lowest, highest, max_beta = _RULES_OF_THUMB[family_of(algorithm)]
    if non_negative(beta, "beta") > max_beta:
        raise ValueError(
            f"the rule of thumb for {algorithm} has beta at most {max_beta}, got {beta}"
        )
    return round(lowest + 2 * beta, 12), highest
