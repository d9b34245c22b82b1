"""Plain conjugate gradients, for many problems that are far from square.

A step is one or two products with the whole matrix, and no problem needs a matrix of its own. On
tensor cores the products are in half precision. That keeps 11 bits, as TF32 does, and needs no
switch that other threads would see. True residuals restore the accuracy.
"""

import numpy as np
import torch
from torch import Tensor

from ...core.devices import has_tensor_cores
from ..accuracy import least_pivot
from ..cg import Map
from ..subproblem import InPlace
from ..system import System
from .base import SubBatch, matrices_of
from .iterative import (
    Equations,
    Iterative,
    extreme_eigenvalues,
    steps_for,
    through_atoms,
    through_columns,
)
from .padded import Padded

# Rounding to half precision moves an eigenvalue by under one ulp of the largest squared norm.
_LEAST_EIGENVALUE_IN_HALF = 4 * torch.finfo(torch.float16).eps
_HEADROOM = 2**7  # on a first direction of about 1, so that the last, at 1e-6, keeps its bits
_ALIGNMENT = 8  # tensor cores are fastest on sides that are multiples of this


class Products(Iterative):
    name = "products"

    def equations(self, batch: SubBatch, scale: Tensor) -> Equations:
        problem = InPlace.of(batch.system, batch.support)
        least, greatest = extreme_eigenvalues(batch)
        steps = steps_for(greatest / least)
        gram = _useful_gram(problem)
        matvec = through_columns(problem) if gram is None else _through_gram(problem, gram)
        if product_dtype(batch.system) != torch.float16:
            floor = least_pivot(batch.system.eps) * scale
            return Equations(problem, matvec, _unchanged, steps, floor)
        in_half, largest = _in_half_precision(problem)
        floor = _LEAST_EIGENVALUE_IN_HALF * largest.expand_as(scale)
        return Equations(problem, in_half, _unchanged, steps, floor, exact_matvec=matvec)

    def shared_numbers(self, system: System) -> int:
        return _numbers_in_half_copy(system) if product_dtype(system) == torch.float16 else 0

    def factor_flops(self, m: int, n: int, widths: np.ndarray) -> np.ndarray:
        return np.zeros(len(widths))


def product_dtype(system: System) -> torch.dtype:
    """The precision of the steps. A CPU on the GPU's path imitates tensor cores."""
    policy, y = system.policy, system.y
    is_faster = policy.accelerator and (y.is_cpu or has_tensor_cores(y.device))
    if not is_faster or y.dtype != torch.float32 or "rounded" in policy.avoided:
        return y.dtype
    has_room = 2 * _numbers_in_half_copy(system) <= policy.numbers_per_sub_batch(in_cache=False)
    return torch.float16 if has_room and matrices_of(system).atoms is not None else y.dtype


def _numbers_in_half_copy(system: System) -> int:
    count, m, n = matrices_of(system).raw.shape
    return count * n * (max(m, n) if n < 2 * m else m) // 2


def _useful_gram(problem: InPlace) -> Tensor | None:
    """The Gram matrix, if a product with it is cheaper than two with A."""
    m, n = problem.operator.shape
    return problem.operator.matrices.gram if n < 2 * m and not problem.is_wide else None


def _through_gram(problem: InPlace, gram: Tensor) -> Map:
    columns = Padded(problem.operator, problem.support, gram.shape[1])
    return lambda values: columns.gather_product(columns.scatter(values), gram, values)


def _in_half_precision(problem: InPlace) -> tuple[Map, Tensor]:
    """The product, and the largest squared norm of any column, which sets its errors."""
    matrices, gram = problem.operator.matrices, _useful_gram(problem)
    largest = matrices.squared_norms().amax(1)[:, None, None]
    if gram is None:
        assert matrices.atoms is not None
        matvec = through_atoms(problem, _half_copy(matrices.atoms, largest.sqrt()))
    else:
        matvec = _through_gram(problem, _half_copy(gram, largest))
    largest = problem.operator.of_each_problem(largest)
    unit = largest / _HEADROOM

    def in_half(values: Tensor) -> Tensor:
        half = values.new_empty(values.shape, dtype=torch.float16)
        return matvec(torch.mul(values, _HEADROOM, out=half)) * unit

    return in_half, largest[:, 0]


def _half_copy(stack: Tensor, unit: Tensor) -> Tensor:
    count, rows, columns = stack.shape
    padded = [side + -side % _ALIGNMENT for side in (rows, columns)]
    half = stack.new_zeros(count, *padded, dtype=torch.float16)
    torch.div(stack, unit, out=half[:, :rows, :columns])
    return half


def _unchanged(residual: Tensor) -> Tensor:
    return residual
