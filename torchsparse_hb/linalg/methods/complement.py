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
from ..inverses import Inverses, relative_shift
from ..sparse import complement
from ..subproblem import InPlace, block_for
from ..system import System
from .base import SubBatch, matrices_of
from .iterative import Equations, Iterative, shifted_equations
from .padded import Padded

_MEMORY_SHARE = 2 / 3  # that the inverses may take from the sub-batches


class Complement(Iterative):
    name = "complement"

    def equations(self, batch: SubBatch, scale: Tensor) -> Equations:
        system, workspace, (m, n) = (
            batch.system,
            batch.system.workspace,
            batch.system.operator.shape,
        )
        if workspace.inverses is None or workspace.inverses.matrices is not batch.chunk_matrices:
            workspace.inverses = Inverses(batch.chunk_matrices)
        inverses, problem = workspace.inverses, InPlace.of(system, batch.support)
        operator, M = problem.operator, inverses.of_columns[batch.span]

        side = _most_left_out(n, batch.narrowest)
        rest = InPlace.of(system, complement(batch.support, n, side), block_for(system, side))
        solve_rest, outside = rest.factor_from(M).solve, Padded(operator, rest.support, n)
        if problem.is_wide:
            K, shift = inverses.of_rows[batch.span], inverses.shift[batch.span]
            precondition = _by_woodbury(problem, outside, solve_rest, K, shift)
        else:
            precondition = _by_schur_complement(problem, outside, solve_rest, M)
        shift_share = relative_shift(m, n, system.eps)
        return shifted_equations(batch, problem, scale, precondition, shift_share)

    def is_usable(self, system: System) -> bool:
        room = system.policy.numbers_per_sub_batch(in_cache=False)
        while_inverting = 2 * max(system.operator.shape) ** 2
        fits = self.shared_numbers(system) <= min(_MEMORY_SHARE * room, room - while_inverting)
        return fits and matrices_of(system).gram is not None and super().is_usable(system)

    def shared_numbers(self, system: System) -> int:
        return Inverses(matrices_of(system)).numbers

    def numbers_per_problem(self, system: System, widest: int, narrowest: int) -> int:
        side = _most_left_out(system.operator.shape[1], narrowest)
        vectors = super().numbers_per_problem(system, widest, narrowest)
        return vectors + factor_numbers(side, block_for(system, side))

    def factor_flops(self, m: int, n: int, widths: np.ndarray) -> np.ndarray:
        return (n - widths) ** 3 / 3


def _most_left_out(n: int, narrowest: int) -> int:
    """An empty support counts as having one column, so a `narrowest` of 1 may leave out all."""
    return n if narrowest <= 1 else max(n - narrowest, 1)


def _by_schur_complement(problem: InPlace, outside: Padded, solve_rest: Map, M: Tensor) -> Map:
    inside = Padded(problem.operator, problem.support, M.shape[1])

    def precondition(values: Tensor) -> Tensor:
        whole = inside.product(inside.scatter(values), M, values)
        correction = outside.scatter(solve_rest(outside.gather(whole, values)))
        whole.table.baddbmm_(correction, M, alpha=-1)
        return inside.gather(whole, values)

    return precondition


def _by_woodbury(
    problem: InPlace, outside: Padded, solve_rest: Map, K: Tensor, shift: Tensor
) -> Map:
    operator, atoms = problem.operator, problem.operator.matrices.atoms
    assert atoms is not None
    rows = Padded.like_y(operator, problem.y, K.shape[1])
    shift = operator.of_each_problem(shift)[:, None, None]

    def precondition(residual: Tensor) -> Tensor:
        table = rows.scatter(residual)
        products = outside.gather_product(matmul(table, K), atoms.mH, residual)
        correction = outside.scatter(solve_rest(products).div_(shift))
        return rows.gather_product(table.baddbmm(correction, atoms), K, residual)

    return precondition
