"""A non-negative search's last resort: non-negative least squares on all of the columns.

A search moves one unit at a time and keeps every sign, so it can stall where several would have
to leave at once.
"""

import torch
from torch import Tensor

from ...core.tensors import norm
from ...linalg.least_squares import least_squares, project
from ...linalg.nonnegative import fit_nonnegative
from ...linalg.sparse import Count, Sparse, Support, largest, take
from ...linalg.system import System
from .criterion import is_smooth
from .records import Records, in_slots
from .rules import INSIGNIFICANT, PROGRESS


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
    fit = project(system, model.entries_of(units), Sparse.zero(system.y))
    values = in_slots(model, units.columns, x).support.pick(fit.x.dense(system.n))
    present = units.mask()[:, :, None]
    if model.groups is not None:
        present = present & model.groups.present.T[units.columns]
    values = (values.view(*present.shape, -1) * present[..., None]).flatten(1)
    rss = norm(fit.residual).square()
    better = rss < own.rss.gather(1, size[:, None])[:, 0] * (1 - PROGRESS)
    # How near the other units lie is not known, so this fit cannot be confirmed.
    smooth, nearest = is_smooth(system.by_channel(fit.residual)), torch.zeros_like(rss)
    own.keep(better, size, rss, units.columns, values, smooth, nearest)
    for table, part in zip(records, own, strict=True):
        table[rows] = part
