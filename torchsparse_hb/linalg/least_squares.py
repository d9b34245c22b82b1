"""Least squares on a support. A fit that its method does not accept falls back to the next."""

from torch import Tensor

from ..core.tensors import norm
from ..core.transfers import as_index
from .accuracy import DATA_ROUNDING
from .batched import BatchedMatrix
from .cg import conjugate_gradient, most_steps
from .nonnegative import fit_nonnegative
from .own_columns import fit_own_columns
from .sparse import Sparse, Support, take
from .sub_batches import SubBatches
from .system import Iterate, System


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
    """The minimum-norm minimiser of ||y - A x|| on `support`."""
    if not system.operator.is_stored:
        return _matrix_free(system, support, near)
    columns, workspace = system.model.in_one_channel(support), system.workspace
    count, m = len(system.y), system.operator.shape[0]
    if workspace.deferring and system.policy.checks_fit_at_once(count, m, columns.width):
        workspace.deferring = False
    if not isinstance(system.operator, BatchedMatrix):
        values = fit_own_columns(system, columns, _fit_stored)
        return system.at(Sparse(support, values.mT.flatten(1)))
    values, residual = _fit_stored(system, columns)
    values = values.mT if system.model.channels > 1 else values
    return Iterate(Sparse(support, values.flatten(1)), residual.flatten(1))


def _fit_stored(
    system: System, support: Support, tried: tuple[str, ...] = ()
) -> tuple[Tensor, Tensor]:
    """The values and the residuals, by the best methods that have not been `tried`."""
    batches = SubBatches(system, support, tried)
    values, residual, accepted = batches.fit()
    if system.workspace.must_refit(accepted):
        is_rejected = ~accepted.cpu().numpy()
        for method, rows in batches.methods:
            if is_rejected[rows].any() and method.name != "svd":  # which has no fallback
                again = as_index(rows[is_rejected[rows]], accepted.device)
                values[again], residual[again] = _fit_stored(
                    system.take(again), take(support, again), (*tried, method.name)
                )
    return values, residual


def _matrix_free(system: System, support: Support, near: Sparse) -> Iterate:
    is_wide = system.operator.is_wide(system.model.in_one_channel(support))
    # Only a start at zero leads to the minimum norm.
    guess = support.pick(near.dense(system.n)).masked_fill(is_wide[:, None], 0)
    residual = system.at(Sparse(support, guess)).residual

    def adjoint(residual: Tensor) -> Tensor:
        return support.pick(system.correlate(residual))

    change = conjugate_gradient(
        lambda values: system.apply(Sparse(support, values).dense(system.n)),
        adjoint,
        adjoint(residual),
        DATA_ROUNDING * system.eps * norm(support.pick(system.correlation), keepdim=True),
        most_steps(support.width),
        residual=residual,
        check_every=system.policy.steps_between_checks,
    )
    return system.at(Sparse(support, guess + change))
