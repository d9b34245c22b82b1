"""The conditions of section 3 on the isometry constants, alpha and beta.

Every result has one form. With a gain (the paper's eta or eta-hat) and a constant delta, which is
delta_3k or sqrt(3) delta_2k, the error obeys e' <= b e + gain beta e_previous + noise, where
b = gain (|1 - alpha + beta| + alpha delta). The stated conditions amount to b + gain beta < 1.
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

_GOLDEN = (math.sqrt(5) + 1) / 2
_FAMILY = {"hbht": "hbht", "iht": "hbht", "hbhtp": "hbhtp", "htp": "hbhtp"}
_RULES_OF_THUMB = {"hbht": (0.4, 1.6, 0.6), "hbhtp": (0.3, 1.7, 0.7)}


@dataclass(frozen=True)
class Region:
    """The triangle of admissible parameters, without its two slanted sides.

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
        """The open interval of alpha for this beta, or None if there is none."""
        if not 0 <= beta < self.beta_max:
            return None
        return (1 + 2 * beta - 1 / self.gain) / (1 - self.delta), self.alpha_max

    def contains(self, alpha: float, beta: float) -> bool:
        limits = self.alpha_range(beta)
        return limits is not None and limits[0] < alpha < limits[1]

    @property
    def corners(self) -> list[tuple[float, float]]:
        """Its (alpha, beta) corners, or none if it is empty."""
        if (base := self.alpha_range(0)) is None:
            return []
        return [(base[0], 0.0), (base[1], 0.0), (base[1], self.beta_max)]


EMPTY = Region(math.inf, 0.0)


class Constants(NamedTuple):
    """Upper bounds of order k, 2k and 3k; infinite where nothing is known."""

    k: float
    two_k: float
    three_k: float

    @classmethod
    def filled(cls, delta_k: Constant, delta_2k: Constant, delta_3k: Constant) -> "Constants":
        """Constants grow with their order, so a higher one stands in for a missing lower one."""
        given = {"delta_k": delta_k, "delta_2k": delta_2k, "delta_3k": delta_3k}
        values = [_upper_bound(value, name) for name, value in given.items()]
        exact = [
            v for v, g in zip(values, given.values(), strict=True) if isinstance(g, numbers.Real)
        ]
        if any(low > high + 1e-12 for low, high in itertools.pairwise(exact)):
            raise ValueError(f"the constants must not fall as the order grows, got {given}")
        return cls(min(values), min(values[1:]), values[2])


def _upper_bound(value: Constant, name: str) -> float:
    if value is None or isinstance(value, LowerBound):
        return math.inf
    return non_negative(value.value if isinstance(value, UpperBound) else value, name)


def non_negative(value: Any, name: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    return number


def family(algorithm: str) -> str:
    if str(algorithm).lower() not in _FAMILY:
        raise ValueError(f"the theory covers {', '.join(_FAMILY)}; got {algorithm!r}")
    return _FAMILY[algorithm.lower()]


def _region(kind: str, order: str, delta_2k: float, delta_3k: float) -> Region:
    if delta_2k >= 1:
        return EMPTY
    gain = _GOLDEN if kind == "hbht" else math.sqrt(2 / (1 - delta_2k**2))
    return Region(gain, delta_3k if order == "3k" else math.sqrt(3) * delta_2k)


def _supremum(holds: Callable[[float], bool]) -> float:
    low, high = 0.0, 1.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


@functools.cache
def threshold(kind: str, order: str) -> float:
    """The constant at which the admissible region vanishes."""
    return _supremum(lambda delta: not _region(kind, order, delta, delta).is_empty)


def best_region(kind: str, constants: Constants) -> tuple[str | None, Region]:
    """The order that gives the larger region and the faster rate, of those that apply."""
    known = {"3k": constants.three_k, "2k": constants.two_k}
    regions = [
        (order, _region(kind, order, constants.two_k, constants.three_k))
        for order, delta in known.items()
        if delta < threshold(kind, order)
    ]
    return min(regions, key=lambda pair: pair[1].delta) if regions else (None, EMPTY)


def admissible_region(
    algorithm: str, *, delta_2k: Constant = None, delta_3k: Constant = None
) -> Region:
    """The (alpha, beta) for which a theorem or corollary of section 3 holds.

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
    return best_region(family(algorithm), Constants.filled(None, delta_2k, delta_3k))[1]


def ric_thresholds() -> dict[str, dict[str, float]]:
    """The isometry constants past which the theory covers no parameters (the paper's Table 1).

    Returns:
        The constants, by algorithm and then by order.

    Examples:
        >>> import torchsparse_hb as hb
        >>> round(hb.theory.ric_thresholds()["hbht"]["3k"], 3)
        0.618
    """
    return {kind: {o: threshold(kind, o) for o in ("3k", "2k")} for kind in ("hbht", "hbhtp")}


def largest_ric(algorithm: str, alpha: float, beta: float, order: str = "3k") -> float | None:
    """How nearly perfect a matrix must be for the theory to cover these parameters.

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
    if order not in ("3k", "2k"):
        raise ValueError(f"order must be '3k' or '2k', got {order!r}")
    kind, point = family(algorithm), (non_negative(alpha, "alpha"), non_negative(beta, "beta"))
    return _supremum(lambda delta: _region(kind, order, delta, delta).contains(*point)) or None


def rule_of_thumb(algorithm: str, beta: float) -> tuple[float, float]:
    """The paper's suggested range of alpha for this beta: the region for delta = 0, rounded.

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
    lowest, highest, most_beta = _RULES_OF_THUMB[family(algorithm)]
    if non_negative(beta, "beta") > most_beta:
        raise ValueError(
            f"the rule of thumb for {algorithm} has beta at most {most_beta}, got {beta}"
        )
    return round(lowest + 2 * beta, 12), highest
