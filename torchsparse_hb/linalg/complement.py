"""Least squares on a support that holds most columns, through the few that it leaves out.

With M = (A^H A + ridge I)^-1 and C the columns left out, the ridge solution for a right-hand side b
is z - z_C (M_CC)^-1 M_C, where z = b M. Its cost is that of factoring M_CC. As the ridge vanishes
it tends to the minimum-norm solution, for narrow and wide supports alike. Double precision leaves
room for a ridge far below the rounding of single-precision data, so only such data come here.
"""

from torch import Tensor

from ..core.tensors import norm
from .matrices import RidgeInverse
from .sensing import submatrix
from .sparse import Sparse, Support, complement
from .subproblem import factor, masked_block


def fit_by_complement(stored: RidgeInverse, y: Tensor, support: Support) -> tuple[Tensor, Tensor]:
    """The values on `support` for problems with one matrix, and where the ridge left no bias."""
    inverse, solution_map, ridge = stored
    outside = complement(support, len(inverse))
    block = masked_block(submatrix(inverse, outside.columns, outside.columns), outside)
    solve, pivot = factor(block)

    def zero_outside(z: Tensor) -> Tensor:
        multipliers = Sparse(outside, solve(outside.pick(z)))
        return z - _times(multipliers.dense(len(inverse)), inverse)

    x = zero_outside(_times(y, solution_map).to(inverse.dtype))
    bias = zero_outside(_times(ridge * x, inverse))
    trusted = (norm(bias) <= 0.01 * norm(x)) & (pivot > 0)  # removing the bias leaves its square
    return support.pick(x + bias).to(y.dtype), trusted


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrix. A single row goes in two halves, since BLAS would run it on one core."""
    if len(rows) > 1 or len(matrix) % 2:
        return rows @ matrix
    return (rows.view(2, 1, -1) @ matrix.unflatten(0, (2, -1))).sum(0)
