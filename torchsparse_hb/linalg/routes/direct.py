"""Fits by a factorisation for each problem: Cholesky, the same in double precision, the SVD."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...core.devices import with_double_precision
from ..accuracy import DATA_ROUNDING, DEPENDENT, EVERY_ROW, has_settled, least_pivot, to_refine
from ..costs import Costs, Load
from ..policy import fit_elements, refinements
from ..sparse import Support
from ..subproblem import Gathered, Subproblem
from ..system import System
from .blocks import block_elements, block_seconds, product_seconds, with_block
from .route import Fit, Route, Tile

_REFINABLE = 6  # last places: with a smaller eigenvalue, refinement is likely not to settle
_LAUNCHES = 16  # around the products and the factor
_SVD_OVER_CHOLESKY = 20


class Cholesky(Route):
    """Solves with A^H A, or for a wide support with A A^H, which gives the minimum norm."""

    name = "cholesky"

    def fit(self, system: System, support: Support, tile: Tile) -> Fit:
        solves = 1 + refinements(tile.costs.m, support.width)
        return _refined(with_block(system, support, tile, solves), system)

    def seconds(self, costs: Costs, load: Load) -> Any:
        is_at_risk = costs.least_eigenvalue(load) < _REFINABLE * costs.eps
        if not is_at_risk.any():
            return _seconds(costs, load)
        return _seconds(costs, load) + is_at_risk * InDouble().seconds(costs, load)

    def elements(self, costs: Costs, load: Load) -> Any:
        return block_elements(costs, load)


class InDouble(Route):
    name = "double"
    _copies = 3  # its memory over that of the same fit in single precision

    def fit(self, system: System, support: Support, tile: Tile) -> Fit:
        part = Gathered.of(system, support)
        y = part.y
        device, double = (
            with_double_precision(y.device),
            torch.promote_types(y.dtype, torch.float64),
        )
        precise = Gathered(part.atoms.to(device).to(double), y.to(device).to(double))
        values, _, trusted = self._solve(precise, system)
        values = values.to(y.dtype).to(y.device)
        return Fit(values, part.residual(values), trusted.to(y.device))

    def seconds(self, costs: Costs, load: Load) -> Any:
        double = torch.promote_types(costs.dtype, torch.float64)
        return _seconds(replace(costs, dtype=double, has_gram=False), load)

    def elements(self, costs: Costs, load: Load) -> Any:
        return self._copies * fit_elements(costs.m, load.widest, gathers_columns=True)

    def _solve(self, part: Gathered, system: System) -> Fit:
        return _refined(part, system)


class SVD(InDouble):
    name = "svd"
    _copies = 6

    def seconds(self, costs: Costs, load: Load) -> Any:
        return _SVD_OVER_CHOLESKY * super().seconds(costs, load)

    def _solve(self, part: Gathered, system: System) -> Fit:
        rounding = DATA_ROUNDING * system.eps * max(part.atoms.shape[1:]) ** 0.5
        inverse = torch.linalg.pinv(part.atoms, rtol=rounding)
        values = torch.where((part.atoms != 0).any(2)[:, None], part.y @ inverse, 0)
        return Fit(values, part.residual(values), values.isfinite().flatten(1).all(1))


def _seconds(costs: Costs, load: Load) -> Any:
    solves = 1 + refinements(costs.m, load.widest)
    products = (2 * solves - 1) * product_seconds(costs, load, costs.channels)
    return block_seconds(costs, load, solves) + products + costs.launches(_LAUNCHES)


def _refined(part: Subproblem, system: System, at_once: bool = False) -> Fit:
    solve, pivot = part.factor()
    eps = torch.finfo(pivot.dtype).eps
    trusted = pivot > max(least_pivot(eps), (DEPENDENT * system.eps) ** 2)

    def correction(residual: Tensor) -> Tensor:
        return part.correlate(solve(residual)) if part.is_wide else solve(part.correlate(residual))

    values = correction(part.y) if part.is_wide else solve(part.right_hand_side())
    residual = part.residual(values)
    rows = EVERY_ROW if part.is_wide or at_once else to_refine(system, pivot, residual)
    if rows is not EVERY_ROW:
        if isinstance(rows, Tensor):
            values[rows], residual[rows], trusted[rows] = _refined(part.take(rows), system, True)
        return Fit(values, residual, trusted)
    # Refining with the true residual wins back the digits that squaring the matrix lost.
    for _ in range(refinements(part.y.shape[2], values.shape[2])):
        change = correction(residual)
        values = values + change
        residual = part.residual(values)
    return Fit(values, residual, trusted & has_settled(change, values, eps))
