"""Least squares on a support, down a ladder of routes.

On each rung the cost model chooses. A problem that its route cannot vouch for moves on down.
"""

from collections.abc import Sequence
from functools import partial

import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import norm
from ..core.transfers import as_index
from .accuracy import DATA_ROUNDING
from .cg import conjugate_gradient, most_steps
from .nonnegative import fit_nonnegative
from .own_columns import fit_own_columns
from .routes.complement import Complement
from .routes.direct import SVD, Cholesky, InDouble
from .routes.products import Products
from .routes.rounded import Rounded
from .routes.route import Fit, Route, Tile
from .routes.shifted import Shifted
from .sensing import MatrixSensing
from .sparse import Sparse, Support, take
from .system import Iterate, System
from .tiling import Tiling

_WITH_A_BLOCK = (Cholesky(), Shifted())
# A route gets one try, so the repeated rungs offer whichever of their two is left.
LADDER = (
    (*_WITH_A_BLOCK, Products(), Rounded(), Complement()),
    _WITH_A_BLOCK,
    _WITH_A_BLOCK,
    (InDouble(),),
    (SVD(),),
)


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
    if not system.sensing.is_stored:
        return _matrix_free(system, support, near)
    columns, m = system.model.in_one_channel(support), system.sensing.shape[0]
    if system.workspace.deferring and system.policy.looks_at_fit(
        system.y.shape[0], m, columns.width
    ):
        system.workspace.deferring = False
    if not isinstance(system.sensing, MatrixSensing):  # the first rung's other routes need that
        values = fit_own_columns(system, columns, partial(_first_trusted, ladder=LADDER[1:]))
        return system.at(Sparse(support, values.mT.flatten(1)))
    values, residual = _first_trusted(system, columns, LADDER)
    values = values.mT if system.model.channels > 1 else values
    return Iterate(Sparse(support, values.flatten(1)), residual.flatten(1))


def _first_trusted(
    system: System, support: Support, ladder: Sequence[Sequence[Route]]
) -> tuple[Tensor, Tensor]:
    workspace, (routes, *below) = system.workspace, ladder
    if (tiling := Tiling.of(system, support, routes)) is None:
        return _first_trusted(system, support, below)
    fits = [_fit_tile(*part) for part in tiling.parts(system, support)]
    values, residual, trusted = tiling.joined(fits)
    for route, tile in tiling.tiles:
        workspace.tried[route.name] += tile.load.count
    if below and workspace.must_mend(trusted):
        for route, failed in tiling.by_route(~trusted.cpu().numpy()).items():
            workspace.failed[route.name] += len(failed)
            rows = as_index(failed, trusted.device)
            rest = [[other for other in rung if other is not route] for rung in below]
            values[rows], residual[rows] = _first_trusted(
                system.take(rows), take(support, rows), rest
            )
    return values, residual


def _fit_tile(route: Route, system: System, support: Support, tile: Tile) -> Fit:
    """Each tile is cut to its own width."""
    if (unused := support.width - tile.load.widest) == 0:
        return route.fit(system, support, tile)
    values, residual, trusted = route.fit(system, support.cropped(tile.load.widest), tile)
    return Fit(F.pad(values, (0, unused)), residual, trusted)


def _matrix_free(system: System, support: Support, near: Sparse) -> Iterate:
    is_wide = system.sensing.is_wide(system.model.in_one_channel(support))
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
