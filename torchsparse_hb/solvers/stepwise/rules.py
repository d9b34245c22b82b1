"""The thresholds of a search. The kernel is handed the same numbers."""

import math

INSIDE = 1e-13  # the squared distance of a column from the span, below which it counts as inside
PROGRESS = 1e-9  # the least relative fall that is not rounding
# Of the largest value: a negative one this small is rounding, in a move and in its outcome.
SIGN_SLACK, ZERO = 1e-9, 1e-8
INSIGNIFICANT = 0.3  # of the tolerance: a fit stays exact without an entry this small
# A search goes past the size that it wants, since the way back finds what the way up missed.
LEAST_EXPLORED, EXPLORED_PAST_BEST = 20, 6  # without k
FEWEST_PAST_K, MOST_PAST_K = 2, 6
STEEP = 0.6  # the squared residual over that of two sizes before
EXCHANGES_PER_UNIT, SPARE_EXCHANGES = 4, 20  # at one size; a bound, should rounding cycle
_PAST_CHANCE = 4  # deviations


def least_agreement(count: int) -> float:
    """In sign, between the neighbours among so many entries, for a residual to count as smooth."""
    return max(0.5, _PAST_CHANCE / math.sqrt(count))
