"""Plain conjugate gradients, for many problems that are far from square.

A step is one or two products with the whole matrix, and no problem needs a matrix of its own. On
tensor cores the products are in half precision. That keeps 11 bits, as TF32 does, and needs no
switch that other threads would see. True residuals restore the accuracy.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...core.devices import has_tensor_cores
from ..cg import Map
from ..subproblem import InPlace, least_pivot
from ..system import System
from .base import SubBatch, matrices_of
from .buffers import SupportBuffers
from .iterative import (
    Equations,
    Iterative,
    expected_eigenvalue_range,
    matvec_by_atoms,
    matvec_by_columns,
    steps_for_condition,
)

# Rounding to half precision moves an eigenvalue by under one ulp of the largest squared norm.
_MIN_EIGENVALUE_IN_HALF = 4 * torch.finfo(torch.float16).eps
# Directions shrink from about 1 to 1e-6. Scaled up by this, the last ones keep their bits in half.
_HALF_SCALE = 2**7
_ALIGNMENT = 8  # Tensor cores are fastest on sides that are multiples of this.


class Products(Iterative):
    name = "products"

    def equations(self, batch: SubBatch, scale: Tensor) -> Equations:
        problem = InPlace.of(batch.system, batch.support)
        smallest, largest = expected_eigenvalue_range(batch)
        steps = steps_for_condition(largest / smallest)
        gram = _gram_if_cheaper(problem)
        matvec = matvec_by_columns(problem) if gram is None else _matvec_by_gram(problem, gram)
        if product_dtype(batch.system) != torch.float16:
            min_eigenvalue = least_pivot(batch.system.eps) * scale
            return Equations(problem, matvec, _identity, steps, min_eigenvalue)
        half_matvec, max_squared_norm = _matvec_in_half(problem)
        min_eigenvalue = _MIN_EIGENVALUE_IN_HALF * max_squared_norm.expand_as(scale)
        return Equations(
            problem, half_matvec, _identity, steps, min_eigenvalue, exact_matvec=matvec
        )

    def shared_numbers(self, system: System) -> int:
        return _numbers_in_half_copy(system) if product_dtype(system) == torch.float16 else 0

    def factor_flops(self, m: int, n: int, widths: np.ndarray) -> np.ndarray:
        return np.zeros(len(widths))


def product_dtype(system: System) -> torch.dtype:
    """Return the precision of the products. A CPU on the GPU path imitates tensor cores."""
    policy, y = system.policy, system.y
    is_half_faster = policy.accelerator and (y.is_cpu or has_tensor_cores(y.device))
    if not is_half_faster or y.dtype != torch.float32 or "rounded" in policy.avoided:
        return y.dtype
    has_room = 2 * _numbers_in_half_copy(system) <= policy.numbers_per_sub_batch(in_cache=False)
    return torch.float16 if has_room and matrices_of(system).atoms is not None else y.dtype


def _numbers_in_half_copy(system: System) -> int:
    """Return the size of the copy of A or of its Gram matrix, in single-precision numbers."""
    count, m, n = matrices_of(system).raw.shape
    may_use_gram = n < 2 * m
    return count * n * (max(m, n) if may_use_gram else m) // 2


def _gram_if_cheaper(problem: InPlace) -> Tensor | None:
    """Return the Gram matrix, if a product with it is cheaper than two with A."""
    m, n = problem.operator.shape
    return problem.operator.matrices.gram if n < 2 * m and not problem.is_wide else None


def _matvec_by_gram(problem: InPlace, gram: Tensor) -> Map:
    columns = SupportBuffers(problem.operator, problem.support, gram.shape[1])
    return lambda values: columns.gather_product(columns.scatter(values), gram, like=values)


def _matvec_in_half(problem: InPlace) -> tuple[Map, Tensor]:
    """Return the product in half precision, and the largest squared norm of any column of A.

    The matrix is divided by that norm to stay in range, so the errors are in proportion to it.
    """
    matrices, gram = problem.operator.matrices, _gram_if_cheaper(problem)
    max_squared_norm = matrices.squared_norms().amax(1)[:, None, None]
    if gram is None:
        assert matrices.atoms is not None
        scaled_matvec = matvec_by_atoms(
            problem, _half_copy(matrices.atoms, max_squared_norm.sqrt())
        )
    else:
        scaled_matvec = _matvec_by_gram(problem, _half_copy(gram, max_squared_norm))
    max_squared_norm = problem.operator.of_each_problem(max_squared_norm)
    output_scale = max_squared_norm / _HALF_SCALE

    def matvec(values: Tensor) -> Tensor:
        half = values.new_empty(values.shape, dtype=torch.float16)
        return scaled_matvec(torch.mul(values, _HALF_SCALE, out=half)) * output_scale

    return matvec, max_squared_norm[:, 0]


def _half_copy(stack: Tensor, divisor: Tensor) -> Tensor:
    """Return stack / divisor in half precision, padded with zeros to aligned sides."""
    count, rows, columns = stack.shape
    padded = [_ALIGNMENT * math.ceil(side / _ALIGNMENT) for side in (rows, columns)]
    half = stack.new_zeros(count, *padded, dtype=torch.float16)
    torch.div(stack, divisor, out=half[:, :rows, :columns])
    return half


def _identity(residual: Tensor) -> Tensor:
    return residual
