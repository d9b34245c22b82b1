"""Least squares on a support. A fit that its method does not accept falls back to the next."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.devices import as_index
from ..core.tensors import norm
from .batched import BatchedMatrix
from .cg import cg_step_limit, conjugate_gradient
from .matrices import Matrices
from .model import SparsityModel
from .nonnegative import fit_nonnegative
from .policy import fit_elements
from .sparse import Sparse, Support, packed, spread, take
from .sub_batches import SubBatches
from .subproblem import DATA_ROUNDING
from .system import Iterate, System

_GATHERED_COPIES = 3  # Gathering a problem's adjusted columns holds this many copies of them.


def project(system: System, support: Support, near: Sparse) -> Iterate:
    """The least-squares fit of y on a support, non-negative if the call asked for that.

    Args:
        system: the problems.
        support: the chosen columns of each, as `system.model.largest` gives them.
        near: an earlier x, which may serve as a guess.

    Returns:
        The `Iterate` of the fit.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> from torchsparse_hb.solvers.algorithms.heavy_ball import HBHT
        >>> class Peek(HBHT):
        ...     def init(self, system, k, start):
        ...         support = system.model.largest(system.correlation, k)
        ...         print(hb.solvers.project(system, support, start.previous).residual.norm())
        ...         return super().init(system, k, start)
        >>> _ = hb.solvers.run(Peek(), torch.eye(2), [0, 1], 1, {}, alpha=1.0, beta=0.0)
        tensor(0.)
    """
    if system.model.nonnegative:
        return fit_nonnegative(system, support, near, least_squares)
    return least_squares(system, support, near)


def least_squares(system: System, support: Support, near: Sparse) -> Iterate:
    """Return the x of minimum norm that minimises ||y - A x|| on `support`."""
    if not system.operator.is_stored:
        return _fit_matrix_free(system, support, near)
    columns = system.model.in_one_channel(support)
    count, m = len(system.y), system.operator.shape[0]
    if system.workspace.deferring and system.policy.checks_fit_at_once(count, m, columns.width):
        system.workspace.deferring = False
    if not isinstance(system.operator, BatchedMatrix):
        values = _fit_adjusted(system, columns)
        return system.at(Sparse(support, values.mT.flatten(1)))
    values, residual = _fit_stored(system, columns)
    if system.model.channels > 1:  # A support lists the channels of each column together.
        values = values.mT
    return Iterate(Sparse(support, values.flatten(1)), residual.flatten(1))


def _fit_stored(
    system: System, support: Support, tried: tuple[str, ...] = ()
) -> tuple[Tensor, Tensor]:
    """Return (B, L, width) values and (B, L, m) residuals, by the best methods not yet `tried`."""
    batches = SubBatches(system, support, tried)
    values, residual, accepted = batches.fit()
    if not system.workspace.must_refit(accepted):
        return values, residual
    is_rejected = ~accepted.cpu().numpy()
    for method, rows in batches.methods:
        if is_rejected[rows].any() and method.name != "svd":  # The SVD has no fallback.
            rejected = as_index(rows[is_rejected[rows]], accepted.device)
            values[rejected], residual[rejected] = _fit_stored(
                system.take(rejected), take(support, rejected), (*tried, method.name)
            )
    return values, residual


def _fit_adjusted(system: System, support: Support) -> Tensor:
    """Return the (B, L, width) values under sample weights or a ridge, by sub-batches."""
    operator, width = system.operator, support.width
    m = max(operator.measured, operator.inner.shape[0]) + width
    numbers = fit_elements(m, width, gathers_columns=True) + _GATHERED_COPIES * m * width
    size = system.policy.problems_per_sub_batch(numbers)
    values = []
    for first in range(0, len(system.y), size):
        rows = slice(first, first + size)
        values.append(_fit_gathered(system.narrowed(rows), take(support, rows)))
    return torch.cat(values)


def _fit_gathered(system: System, support: Support) -> Tensor:
    """Copy each problem's adjusted columns into a small matrix, and fit that as a stored one."""
    atoms, y, slots = _gather_adjusted(system, support)
    count, n, _ = atoms.shape
    owner = torch.arange(count, device=y.device) if count > 1 else None
    matrices = Matrices(atoms.mT, None, system.operator.finite(), norm(atoms), atoms)
    operator = BatchedMatrix(matrices, system.policy, owner, buffer_row=owner)
    model = SparsityModel(n, system.model.channels)
    gathered = System.of(operator, y.flatten(1), system.policy, model)
    values, _ = _fit_stored(replace(gathered, workspace=system.workspace), slots)
    return spread(slots.columns, values, n)[:, :, : support.width]


def _gather_adjusted(system: System, support: Support) -> tuple[Tensor, Tensor, Support]:
    """Return the small matrices as (B, n, m) atoms, their y, and the columns of them to fit on.

    The first `support.width` columns of each matrix are those of the support.
    """
    operator, width = system.operator, support.width
    rows, diagonal = operator.adjustments.rows, operator.adjustments.diagonal
    atoms = operator.measured_atoms(support.columns)
    wanted = support.mask()
    y = system.by_channel(system.y)[:, :, : operator.measured]
    if diagonal is not None:  # Of the ridge's n rows, only `width` are nonzero on the support.
        atoms = torch.cat([atoms, support.pick(diagonal).diag_embed()], 2)
        y = F.pad(y, (0, width))
    elif rows is not None and rows.fewest < min(width, operator.measured):
        # Rows of padding are zero, which makes A A^H singular. So a wide support gets a column of
        # the identity for each. y is zero in those rows too, so the fit does not change.
        identity = torch.eye(operator.measured, dtype=y.dtype, device=y.device)[rows.fewest :]
        atoms = torch.cat([atoms, identity.expand(len(y), -1, -1)], 1)
        is_padding = rows.scales[:, rows.fewest :] == 0
        wanted = torch.cat([wanted, is_padding & operator.is_wide(support)[:, None]], 1)
    count, n = wanted.shape
    columns = torch.arange(n, device=y.device).expand(count, -1)
    slots = Support(columns, support.valid) if n == width else packed(columns, wanted, n)
    return atoms, y, slots


def _fit_matrix_free(system: System, support: Support, near: Sparse) -> Iterate:
    """Fit by conjugate gradients on the normal equations (CGLS), starting from `near`."""
    is_wide = system.operator.is_wide(system.model.in_one_channel(support))
    # On a wide support, only a start at zero leads to the minimum norm.
    guess = support.pick(near.dense(system.n)).masked_fill(is_wide[:, None], 0)
    residual = system.at(Sparse(support, guess)).residual

    def forward(values: Tensor) -> Tensor:
        return system.apply(Sparse(support, values).dense(system.n))

    def adjoint(residual: Tensor) -> Tensor:
        return support.pick(system.correlate(residual))

    gradient = adjoint(residual)
    tolerance = DATA_ROUNDING * system.eps * norm(support.pick(system.correlation), keepdim=True)
    change = conjugate_gradient(
        forward,
        adjoint,
        gradient,
        tolerance,
        cg_step_limit(support.width),
        residual=residual,
        check_every=system.policy.steps_between_checks,
    )
    return system.at(Sparse(support, guess + change))
