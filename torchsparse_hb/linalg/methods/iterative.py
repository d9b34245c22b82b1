"""Fits by conjugate gradients for a whole sub-batch, refined with the true residual.

A narrow support solves with A^H A, and a wide one with A A^H, which gives the minimum norm. The
methods differ in their preconditioner. A small eigenvalue leaves almost no trace in y, so a random
probe is solved beside it as a second right-hand side: the probe has a part along every eigenvector.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.products import matmul
from ...core.tensors import seeded_probes
from ...core.tracing import cached_constant
from ..accuracy import DEPENDENT, has_settled
from ..batched import BatchedMatrix
from ..cg import Map
from ..subproblem import InPlace, Subproblem
from ..system import System
from .base import Fit, Method, SubBatch
from .flexible_cg import flexible_cg
from .padded import Padded

_PROBE_TOLERANCE = 2e-6  # an eigenvector is missed only if the probe has less than this along it
_MOST_REFINEMENTS = 3
_CLEAR_OF_ROUNDING = 16  # the errors of a residual spread over its m rows, and are about 4 eps
_PATIENCE, _SPARE_STEPS = 2, 10  # a fit that takes so many more steps than expected is rejected
_PRECONDITIONED = 1.1  # the condition number that a preconditioner's own rounding leaves
_STEPS_PER_OUTLIER = 2.5  # for each eigenvalue below a shift, as measured on Gaussian matrices
_VECTORS = 16  # as long as x, that each right-hand side holds at once


class Equations(NamedTuple):
    problem: Subproblem
    matvec: Map  # by A^H A, or by A A^H
    precondition: Map  # by nearly a multiple of its inverse
    expected_steps: float  # on incoherent columns
    floor: Tensor  # (B, 1): with a smaller eigenvalue, rounding could pass for a converged fit
    exact_matvec: Map | None = None  # if `matvec` works in a lower precision


class Iterative(Method):
    is_iterative = True

    @abstractmethod
    def equations(self, batch: SubBatch, scale: Tensor) -> Equations:
        """`scale` (B, 1) is the largest squared norm of a chosen column."""

    def is_usable(self, system: System) -> bool:
        # The steps read from the device, and they stop before their derivatives have converged.
        return not system.workspace.deferring and not system.is_differentiated

    def numbers_per_problem(self, system: System, widest: int, narrowest: int) -> int:
        return _VECTORS * (system.model.channels + 1) * max(system.operator.shape)

    def fit(self, batch: SubBatch) -> Fit:
        system, operator, eps = batch.system, batch.system.operator, batch.system.eps
        assert isinstance(operator, BatchedMatrix)
        squared_norms = operator.of_each_problem(operator.matrices.squared_norms())
        squared_norms = batch.support.pick(squared_norms.expand(len(system.y), -1))
        scale = squared_norms.amax(1, keepdim=True)
        problem, matvec, precondition, expected, floor, exact = self.equations(batch, scale)
        largest, lowest = torch.stack([scale, floor]).cpu().numpy().astype(float)
        steps = math.ceil(_PATIENCE * expected) + _SPARE_STEPS

        def as_values(x: Tensor) -> Tensor:
            return problem.correlate(x) if problem.is_wide else x

        b = problem.y if problem.is_wide else problem.right_hand_side()
        probe = _probe(max(operator.shape), b.dtype, b.device)[:, :, : b.shape[2]]
        if problem.is_wide:
            probe = probe.expand(len(b), -1, -1)
        else:  # unused slots and zero columns are no part of the equations
            probe = probe * (squared_norms > 0)[:, None]
        first = flexible_cg(
            matvec, precondition, torch.cat([b, probe], 1), _first_goal, lowest, steps, exact
        )
        values, accepted = as_values(first.x[:, :-1]), first.converged
        residual = problem.residual(values)
        with np.errstate(invalid="ignore", divide="ignore"):
            # A smaller residual would move x by less than its rounding.
            negligible = eps * first.least_curvature / largest * first.b_norms[:, :-1]

        def later_goal(b_norms: np.ndarray) -> np.ndarray:
            return np.where(accepted[:, None], np.fmax(negligible, eps**0.5 * b_norms), np.inf)

        for _ in range(_MOST_REFINEMENTS):
            b = residual if problem.is_wide else problem.correlate(residual)
            later = flexible_cg(matvec, precondition, b, later_goal, lowest, steps)
            change = as_values(later.x)
            values, accepted = values + change, accepted & later.converged
            residual = problem.residual(values)
            settled = has_settled(change, values, eps).cpu().numpy()
            if settled[accepted].all():
                break
        return Fit(values, residual, torch.from_numpy(accepted & settled).to(values.device))


def shifted_equations(
    batch: SubBatch, problem: Subproblem, scale: Tensor, precondition: Map, shift: float
) -> Equations:
    """For a preconditioner that inverts the matrix plus `shift` times its diagonal."""
    m, eps = batch.system.operator.shape[0], batch.system.eps
    by_condition = steps_for(_PRECONDITIONED + shift / extreme_eigenvalues(batch)[0])
    outliers = m * math.sqrt(shift)  # a square support has about so many eigenvalues below it
    expected = min(by_condition, _SPARE_STEPS + _STEPS_PER_OUTLIER * outliers)
    floor = max(_CLEAR_OF_ROUNDING * eps / m, (DEPENDENT * eps) ** 2) * scale
    return Equations(problem, through_columns(problem), precondition, expected, floor)


def extreme_eigenvalues(batch: SubBatch) -> tuple[float, float]:
    """Those of the squarest support, if its columns are random and have unit norm."""
    m, widest = batch.system.operator.shape[0], batch.support.width
    root = math.sqrt((batch.narrowest if widest > m else widest) / m)
    return max(abs(1 - root), 1 / m) ** 2, (1 + root) ** 2


def steps_for(condition: float) -> float:
    """The usual bound on the steps of conjugate gradients."""
    return math.log(2 / _PROBE_TOLERANCE) / math.log1p(2 / max(math.sqrt(condition) - 1, 1e-9))


def through_columns(problem: Subproblem) -> Map:
    """Rounding in two products with A hides only far smaller eigenvalues than in one with A^H A."""
    if isinstance(problem, InPlace) and problem.operator.matrices.atoms is not None:
        return through_atoms(problem, problem.operator.matrices.atoms)
    if problem.is_wide:
        return lambda rows: problem.apply(problem.correlate(rows))
    return lambda values: problem.correlate(problem.apply(values))


def through_atoms(problem: InPlace, atoms: Tensor) -> Map:
    """The (T, n, m) `atoms` may be padded with zeros."""
    columns, adjoint = Padded(problem.operator, problem.support, atoms.shape[1]), atoms.mH
    if not problem.is_wide:
        return lambda x: columns.gather_product(matmul(columns.scatter(x), atoms), adjoint, x)
    rows = Padded.like_y(problem.operator, problem.y, atoms.shape[2])

    def matvec(r: Tensor) -> Tensor:
        values = columns.gather_product(rows.scatter(r), adjoint, r)
        return rows.gather_product(columns.scatter(values), atoms, r)

    return matvec


def _first_goal(b_norms: np.ndarray) -> np.ndarray:
    return _PROBE_TOLERANCE * b_norms


@cached_constant
def _probe(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return seeded_probes((1, 1, length), torch.empty(0, dtype=dtype, device=device), seed=4)
