"""Fits by conjugate gradients for a whole tile, refined with the true residual.

A narrow support solves with A^H A, and a wide one with A A^H, which gives the minimum norm. The
routes differ only in their preconditioner. A small eigenvalue leaves almost no trace in y, so a
random right-hand side, the witness, is solved beside it: that one holds every eigenvector.
"""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import seeded_probes
from ...core.tracing import cached_constant
from ..accuracy import DEPENDENT, has_settled
from ..cg import Map
from ..costs import Costs, Load
from ..sensing import MatrixSensing
from ..sparse import Support
from ..subproblem import InPlace, Subproblem
from ..system import System
from .descent import descend
from .places import Places
from .route import Fit, Route, Tile

WITNESSED = 2e-6  # an eigenvector escapes only if the witness has less than this share along it
_MOST_ROUNDS = 4
_CLEAR_OF_ROUNDING = 16  # the errors of a residual spread over its m rows, and are about 4 eps
_PATIENCE, _SPARE_STEPS = 2, 10  # past so many more steps than expected, the route does not suit
_ROUNDING = 1.1  # the condition that a preconditioner's own errors leave
_STEPS_PER_OUTLIER, _LATER_SHARE = 2.5, 0.65  # measured on Gaussian matrices
_FEWEST_COLUMNS = 128  # on fewer, a factorisation always wins
_VECTORS = 16  # as long as x, that each right-hand side holds at once
_LAUNCHES_PER_STEP, _LAUNCHES, _PASSES_PER_STEP = 12, 80, 20


class Equations(NamedTuple):
    part: Subproblem
    bend: Map  # by A^H A, or by A A^H
    precondition: Map  # near a multiple of its inverse
    exact_bend: Map | None = None  # if `bend` rounds


class Iterative(Route):
    is_iterative = may_fail = True
    is_rounded = False  # its errors are then those of the whole matrix's largest column

    @abstractmethod
    def equations(self, system: System, support: Support, tile: Tile, scale: Tensor) -> Equations:
        """`scale` (B, 1) is the largest squared norm of a chosen column."""

    @abstractmethod
    def steps(self, costs: Costs, load: Load) -> Any:
        """That the witness takes on incoherent columns."""

    def least_curvature(self, costs: Costs) -> float:
        """Below this share of a column's squared norm, rounding could pass for a settled fit."""
        return max(_CLEAR_OF_ROUNDING * costs.eps / costs.m, (DEPENDENT * costs.eps) ** 2)

    def serves(self, system: System, width: int) -> bool:
        is_wanted = width >= _FEWEST_COLUMNS or self.name in system.policy.insisted
        # Its steps stop when the values have arrived, which their derivatives may not have.
        return is_wanted and not system.workspace.deferring and not system.is_differentiated

    def fit(self, system: System, support: Support, tile: Tile) -> Fit:
        sensing = system.sensing
        assert isinstance(sensing, MatrixSensing)
        every_size = sensing.of_each_problem(sensing.matrices.squared_norms())
        sizes = support.pick(every_size := every_size.expand(len(system.y), -1))
        scale = (every_size if self.is_rounded else sizes).amax(1, True)
        part, bend, precondition, exact = self.equations(system, support, tile, scale)
        steps = math.ceil(_PATIENCE * self.steps(tile.costs, tile.load)) + _SPARE_STEPS
        largest, eps = scale.cpu().numpy().astype(float), system.eps
        floor = self.least_curvature(tile.costs) * largest

        def as_values(solution: Tensor) -> Tensor:
            return part.correlate(solution) if part.is_wide else solution

        b = part.y if part.is_wide else part.right_hand_side()
        witness = _witness(max(sensing.shape), b.dtype, b.device)[:, :, : b.shape[2]]
        witness = witness.expand(len(b), -1, -1) if part.is_wide else witness * (sizes > 0)[:, None]
        both = torch.cat([b, witness], 1)
        first = descend(bend, precondition, both, lambda b: WITNESSED * b, floor, steps, exact)
        values, trusted = as_values(first.solution[:, :-1]), first.arrived
        residual = part.residual(values)
        with np.errstate(invalid="ignore", divide="ignore"):
            enough = eps * first.flattest / largest * first.sizes[:, :-1]  # to move x by rounding

        def goal_for(size: np.ndarray) -> np.ndarray:
            return np.where(trusted[:, None], np.fmax(enough, eps**0.5 * size), np.inf)

        for _ in range(_MOST_ROUNDS - 1):
            left = residual if part.is_wide else part.correlate(residual)
            later = descend(bend, precondition, left, goal_for, floor, steps)
            change = as_values(later.solution)
            values, trusted = values + change, trusted & later.arrived
            residual, settled = (
                part.residual(values),
                has_settled(change, values, eps).cpu().numpy(),
            )
            if not _is_unsettled(trusted, settled):
                break
        return Fit(values, residual, torch.from_numpy(trusted & settled).to(values.device))

    def descent_seconds(self, costs: Costs, load: Load, products: Any) -> Any:
        """All but a preconditioner's factor. `products(vectors)` prices those of one step."""

        def step(vectors: int) -> Any:
            length = np.minimum(load.widest, costs.m)
            around = costs.passes(_PASSES_PER_STEP * load.count * vectors * length)
            return products(vectors) + around + costs.launches(_LAUNCHES_PER_STEP, waits=2)

        steps, channels = self.steps(costs, load), costs.channels
        ends = 3 * costs.product(load, costs.m, costs.n, channels) + costs.launches(_LAUNCHES, 5)
        return steps * step(channels + 1) + self.later_steps(costs, steps) * step(channels) + ends

    def solves(self, costs: Costs, load: Load) -> Any:
        """How often it applies its preconditioner."""
        steps = self.steps(costs, load)
        return steps + self.later_steps(costs, steps)

    def later_steps(self, costs: Costs, steps: Any) -> Any:
        """Those of the refinements, which gain the digits that the first round left."""
        return steps * max(_LATER_SHARE, math.log(costs.eps) / math.log(WITNESSED) - 1)

    def elements(self, costs: Costs, load: Load) -> Any:
        return _VECTORS * (costs.channels + 1) * max(costs.m, costs.n)


def through_columns(part: Subproblem) -> Map:
    """Rounding in two products with A hides only far smaller eigenvalues than in one with A^H A."""
    if not isinstance(part, InPlace) or (atoms := part.sensing.matrices.atoms) is None:
        if part.is_wide:
            return lambda rows: part.apply(part.correlate(rows))
        return lambda values: part.correlate(part.apply(values))
    return through_atoms(part, atoms)


def through_atoms(part: InPlace, atoms: Tensor) -> Map:
    """They may be padded with zeros."""
    inside, adjoint = Places(part.sensing, part.support, atoms.shape[1]), atoms.mH
    if not part.is_wide:
        return lambda values: inside.times(inside.spread(values).bmm(atoms), adjoint, values)
    rows = Places.of_rows(part.sensing, part.y, atoms.shape[2])
    return lambda r: rows.times(inside.spread(inside.times(rows.spread(r), adjoint, r)), atoms, r)


def steps_for(condition: Any) -> Any:
    root = np.sqrt(condition)
    return math.log(2 / WITNESSED) / np.log1p(2 / np.maximum(root - 1, 1e-9))


def shifted_steps(costs: Costs, load: Load, shift: Any) -> Any:
    """With the inverse of a shifted block as the preconditioner."""
    condition = _ROUNDING + shift / costs.least_eigenvalue(load)
    below_the_shift = costs.m * np.sqrt(shift)  # about so many eigenvalues of a square support
    return np.minimum(steps_for(condition), _SPARE_STEPS + _STEPS_PER_OUTLIER * below_the_shift)


def _is_unsettled(trusted: np.ndarray, settled: np.ndarray) -> bool:
    return bool((trusted & ~settled).any())


@cached_constant
def _witness(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return seeded_probes((1, 1, length), torch.empty(0, dtype=dtype, device=device), seed=4)
