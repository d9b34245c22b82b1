"""A fit on a nearly square support, preconditioned by the factor of its Gram matrix plus a shift.

Without the shift, that factor would need double precision.
"""

from torch import Tensor

from ..subproblem import subproblem_numbers, subproblem_to_factor
from ..system import System
from .base import SubBatch
from .iterative import Equations, Iterative, shifted_equations

_SHIFT = 8  # ulps of the diagonal: just over what rounding takes from an eigenvalue


class Shifted(Iterative):
    name = "shifted"

    def equations(self, batch: SubBatch, scale: Tensor) -> Equations:
        system, support = batch.system, batch.support
        problem, shift = subproblem_to_factor(system, support), _SHIFT * system.eps
        diagonal = scale * max(support.width / system.operator.shape[0], 1)
        factor = problem.factor(shift * diagonal)
        return shifted_equations(batch, problem, scale, factor.solve, shift)

    def numbers_per_problem(self, system: System, widest: int, narrowest: int) -> int:
        vectors = super().numbers_per_problem(system, widest, narrowest)
        return vectors + subproblem_numbers(system, widest)
