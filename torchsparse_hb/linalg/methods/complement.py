"""A fit on most of the columns, preconditioned through the few that it leaves out.

With M = (A^H A + shift)^-1, S the support and C the rest, (A_S^H A_S + shift)^-1 is the Schur
complement M_SS - M_SC M_CC^-1 M_CS. With K = (A A^H + shift)^-1, Woodbury's identity gives
(A_S A_S^H + shift)^-1 = K + K A_C (shift M_CC)^-1 A_C^H K. Either way only M_CC is factored.
"""

import numpy as np
from torch import Tensor

from ...core.products import matmul
from ..cg import Map
from ..factors import factor_numbers
from ..matrices import ShiftedInverses, relative_shift
from ..sparse import complement
from ..subproblem import InPlace, blocking_for
from ..system import System
from .base import SubBatch, matrices_of
from .buffers import SupportBuffers
from .iterative import Equations, Iterative
from .shifted import shifted_equations

_MAX_MEMORY_SHARE = 2 / 3  # The inverses may take this much of the memory for sub-batches.


class Complement(Iterative):
    name = "complement"

    def equations(self, batch: SubBatch, scale: Tensor) -> Equations:
        system, workspace = batch.system, batch.system.workspace
        m, n = system.operator.shape
        if workspace.inverses is None or workspace.inverses.matrices is not batch.chunk_matrices:
            workspace.inverses = ShiftedInverses(batch.chunk_matrices)
        inverses = workspace.inverses
        problem = InPlace.of(system, batch.support)
        M = inverses.of_columns[batch.matrix_range]

        width = _complement_width(n, batch.narrowest)
        left_out = InPlace.of(
            system, complement(batch.support, n, width), blocking_for(system, width)
        )
        solve_CC = left_out.factor_from(M).solve
        on_C = SupportBuffers(problem.operator, left_out.support, n)
        if problem.is_wide:
            K = inverses.of_rows[batch.matrix_range]
            shift = inverses.shift[batch.matrix_range]
            precondition = _woodbury_preconditioner(problem, on_C, solve_CC, K, shift)
        else:
            precondition = _schur_preconditioner(problem, on_C, solve_CC, M)
        return shifted_equations(
            batch, problem, scale, precondition, relative_shift(m, n, system.eps)
        )

    def is_usable(self, system: System) -> bool:
        available = system.policy.numbers_per_sub_batch(in_cache=False)
        scratch = 2 * max(system.operator.shape) ** 2  # Making an inverse needs this much more.
        if self.shared_numbers(system) > min(_MAX_MEMORY_SHARE * available, available - scratch):
            return False
        return matrices_of(system).gram is not None and super().is_usable(system)

    def shared_numbers(self, system: System) -> int:
        return ShiftedInverses(matrices_of(system)).numbers

    def numbers_per_problem(self, system: System, widest: int, narrowest: int) -> int:
        width = _complement_width(system.operator.shape[1], narrowest)
        vectors = super().numbers_per_problem(system, widest, narrowest)
        return vectors + factor_numbers(width, blocking_for(system, width))

    def factor_flops(self, m: int, n: int, widths: np.ndarray) -> np.ndarray:
        return (n - widths) ** 3 / 3


def _complement_width(n: int, narrowest: int) -> int:
    """Return the number of slots that hold the complement of every support, at least one."""
    if narrowest <= 1:  # An empty support counts as having one column.
        return n
    return max(n - narrowest, 1)


def _schur_preconditioner(problem: InPlace, on_C: SupportBuffers, solve_CC: Map, M: Tensor) -> Map:
    """Return the product with M_SS - M_SC M_CC^-1 M_CS, where `solve_CC` applies M_CC^-1."""
    on_S = SupportBuffers(problem.operator, problem.support, M.shape[1])

    def precondition(values: Tensor) -> Tensor:
        product = on_S.multiply(on_S.scatter(values), M, like=values)
        correction = on_C.scatter(solve_CC(on_C.gather(product, like=values)))
        product.dense.baddbmm_(correction, M, alpha=-1)
        return on_S.gather(product, like=values)

    return precondition


def _woodbury_preconditioner(
    problem: InPlace, on_C: SupportBuffers, solve_CC: Map, K: Tensor, shift: Tensor
) -> Map:
    """Return the product with K (I + A_C (shift M_CC)^-1 A_C^H K)."""
    operator, atoms = problem.operator, problem.operator.matrices.atoms
    assert atoms is not None
    rows = SupportBuffers.like_y(operator, problem.y, K.shape[1])
    shift = operator.of_each_problem(shift)[:, None, None]

    def precondition(residual: Tensor) -> Tensor:
        dense = rows.scatter(residual)
        correlations = on_C.gather_product(matmul(dense, K), atoms.mH, like=residual)
        correction = on_C.scatter(solve_CC(correlations).div_(shift))
        return rows.gather_product(dense.baddbmm(correction, atoms), K, like=residual)

    return precondition
