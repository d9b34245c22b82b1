"""The paper's sections 3 and 4: when HBHT and HBHTP converge, how fast, and how closely."""

from .bounds import Guarantee, guarantee
from .conditions import Region, admissible_region, largest_ric, ric_thresholds, rule_of_thumb
from .isometry import LowerBound, UpperBound, ric, ric_lower_bound, ric_upper_bound
from .l1 import l1_transition

__all__ = [
    "Guarantee",
    "LowerBound",
    "Region",
    "UpperBound",
    "admissible_region",
    "guarantee",
    "l1_transition",
    "largest_ric",
    "ric",
    "ric_lower_bound",
    "ric_thresholds",
    "ric_upper_bound",
    "rule_of_thumb",
]
