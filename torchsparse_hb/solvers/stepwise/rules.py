"""The thresholds of the stepwise search. `compiled.py` passes the same numbers to the kernel."""

import math

IN_SPAN = 1e-13  # A column whose squared distance from a span is below this lies in that span.
MIN_PROGRESS = 1e-9  # A smaller relative decrease of the squared residual counts as rounding.
# A negative coefficient counts as rounding if it is below this fraction of the largest one. The
# first applies when a move is predicted, and the second when its result is recorded.
MOVE_SIGN_SLACK = 1e-9
RECORD_SIGN_SLACK = 1e-8
INSIGNIFICANT = 0.3  # A fit stays exact without an entry below this fraction of the tolerance.

# The search goes past the size that it needs, because the backward pass finds supports that the
# forward pass missed. The first two limits apply without k, and the others with k.
MIN_EXPLORED = 20
EXPLORED_PAST_BEST = 6
MIN_PAST_K, MAX_PAST_K = 2, 6
STEEP_DECREASE = 0.6  # It goes further while two more units multiply the rss by less than this.

# These bound the exchanges at one size, in case rounding makes them cycle.
EXCHANGES_PER_UNIT = 4
SPARE_EXCHANGES = 20

_STANDARD_DEVIATIONS = 4


def min_sign_agreement(entries: int) -> float:
    """Return the mean product of neighbouring signs above which a residual counts as smooth."""
    return max(0.5, _STANDARD_DEVIATIONS / math.sqrt(entries))
