"""A non-negative search's last resort: non-negative least squares on all of the columns.

A search moves one unit at a time and keeps every sign, so it can stall where several would have
to leave at once.
"""

import torch
from torch import Tensor

from ...linalg.least_squares import least_squares
from ...linalg.nonnegative import fit_nonnegative
from ...linalg.sparse import Count, Support, largest, take
from ...linalg.system import System
from .records import Records
from .rules import INSIGNIFICANT


def offer_full_fit(system: System, records: Records, most: Tensor, goal: Tensor) -> None:
    """Its largest units, `most` at most, become the record for their size if they beat it."""
    sizes = records.best_up_to(goal, len(system.model.included))
    rows = (records.rss.gather(1, sizes.gather(1, most[:, None]))[:, 0] > goal).nonzero()[:, 0]
    if len(rows) == 0:
        return
    system, model = system.narrowed(rows), system.model
    own, most, goal, size = take((records, most, goal, sizes[:, -1]), rows)
    columns = torch.arange(model.n, device=rows.device).expand(len(rows), -1)
    everything = model.in_every_channel(Support(columns))
    start = own.fit(system, size)
    x = fit_nonnegative(system, everything, start, least_squares, warm=True).x.dense(system.n)
    x = x * (x > INSIGNIFICANT * goal.sqrt()[:, None])
    size = model.count(x).minimum(most)
    units = largest(model.with_included(model.scores(x)), Count(size, -1, max(int(size.max()), 1)))
    # How near the other units lie is not known, so this fit cannot be confirmed.
    records.offer(system, rows, units, torch.zeros_like(goal))
