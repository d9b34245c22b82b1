"""Fits under a problem's own weights or ridge: its few chosen columns become a small matrix."""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import norm
from .batched import BatchedMatrix
from .matrices import Matrices
from .model import SparsityModel
from .policy import fit_elements
from .sparse import Support, packed, spread, take
from .system import System

_COPIES = 3  # of the small matrix, while it is made

Fit = Callable[[System, Support], tuple[Tensor, Tensor]]


def fit_own_columns(system: System, support: Support, fit: Fit) -> Tensor:
    """The (B, L, width) values, by a `fit` for stored matrices."""
    operator, policy, width = system.operator, system.policy, support.width
    rows = max(operator.measured, operator.inner.shape[0]) + width
    size = policy.problems_per_sub_batch(fit_elements(rows, width, True) + _COPIES * rows * width)
    parts = (slice(first, first + size) for first in range(0, len(system.y), size))
    return torch.cat([_fit(system.narrowed(rows), take(support, rows), fit) for rows in parts])


def _fit(system: System, support: Support, fit: Fit) -> Tensor:
    operator, width = system.operator, support.width
    _, _, rows, diagonal = operator.changes
    atoms, wanted = operator.measured_atoms(support.columns), support.mask()
    y = system.by_channel(system.y)[:, :, : operator.measured]
    if diagonal is not None:  # only its rows under the support are not zero
        atoms = torch.cat([atoms, support.pick(diagonal).diag_embed()], 2)
        y = F.pad(y, (0, width))
    elif rows is not None and rows.fewest < min(width, operator.measured):
        # A wide support would be singular on the rows of padding, so each gets a column of its own.
        spare = torch.eye(operator.measured, dtype=y.dtype, device=y.device)[rows.fewest :]
        atoms = torch.cat([atoms, spare.expand(len(y), -1, -1)], 1)
        is_padding = rows.scales[:, rows.fewest :] == 0
        wanted = torch.cat([wanted, is_padding & operator.is_wide(support)[:, None]], 1)
    count, n = wanted.shape
    slots = Support(torch.arange(n, device=y.device).expand(count, -1), support.valid)
    slots = slots if n == width else packed(slots.columns, wanted, n)
    owners = torch.arange(count, device=y.device) if count > 1 else None
    matrices = Matrices(atoms.mT, None, operator.finite(), norm(atoms), atoms)
    small = System.of(
        BatchedMatrix(matrices, system.policy, owners, owners),
        y.flatten(1),
        system.policy,
        SparsityModel(n, y.shape[1]),
    )
    values, _ = fit(replace(small, workspace=system.workspace), slots)
    return spread(slots.columns, values, n)[:, :, :width]
