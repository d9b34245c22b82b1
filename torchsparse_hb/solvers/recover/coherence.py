"""Tests whether the columns that matter to a problem are nearly parallel to any others."""

import math

import torch
from torch import Tensor

from ...core.tensors import BLOCK_ELEMENTS
from ...linalg.matrices import normalizing_weights
from ...linalg.sparse import packed, spread
from ..problems import Problems

# Each problem examines as many columns as its flops pay for, within these limits.
_FLOPS_PER_PROBLEM = 2**26
_MIN_COLUMNS, _MAX_COLUMNS = 16, 128
_BLOCK_COPIES = 5  # This many copies of a block of products are held at once.
# The largest product of random columns is about this many times their deviation, 1 / sqrt(m).
_RANDOM_PEAK = 5.5
_MIN_THRESHOLD, _MAX_THRESHOLD = 0.5, 0.8  # These bound the threshold on coherence, for any m.


class Coherence:
    """A column's coherence is its largest |<a_i, a_j>| with another, both at unit norm.

    A problem examines the columns most correlated with its y, so neither the order of the columns
    nor the rest of the batch affects its result. The batch shape must be (matrices, problems on
    each). A column's coherence is computed when it is first needed, and then kept.
    """

    def __init__(self, problems: Problems, budget: int) -> None:
        operator, y = problems.operator, problems.y
        m, n = operator.shape
        self._problems = problems
        self._block_elements = min(BLOCK_ELEMENTS, budget // (_BLOCK_COPIES * y.element_size()))
        self._threshold = min(max(_RANDOM_PEAK / math.sqrt(m), _MIN_THRESHOLD), _MAX_THRESHOLD)
        weights = normalizing_weights(operator._norms(y))
        matrix_batch = weights.shape[:-1] or (1, 1)
        self._weights = weights.view(*matrix_batch, n)
        matrices = math.prod(matrix_batch)

        correlation = operator._adjoint(problems.with_channels_first(y)).abs().amax(0)
        correlation = correlation * self._weights
        count = min(n, max(_MIN_COLUMNS, min(_FLOPS_PER_PROBLEM // (m * n), _MAX_COLUMNS)))
        largest, self._columns = correlation.reshape(matrices, -1, n).topk(count)
        self._is_relevant = largest > torch.finfo(y.dtype).eps ** 0.5 * largest[..., :1]
        self._coherence = largest.new_full((matrices, n), -1)  # negative until it is computed

    def is_low(self, among: Tensor) -> Tensor:
        """Return the problems of `among` whose columns are no more coherent than random ones."""
        shape = self._columns.shape  # (matrices, problems on each, examined columns)
        columns = self._columns.flatten(1)
        is_relevant = (self._is_relevant & among.view(*shape[:2], 1)).flatten(1)
        uses = spread(columns, is_relevant.to(self._coherence.dtype), self._coherence.shape[1])
        self._compute((uses > 0) & (self._coherence < 0))
        is_high = is_relevant & ~(self._coherence.gather(1, columns) <= self._threshold)
        return among & ~is_high.view(shape).any(2).flatten()

    def _compute(self, wanted: Tensor) -> None:
        """Fill in the coherence of the columns in the (matrices, n) mask, a block at a time."""
        operator, y, weights = self._problems.operator, self._problems.y, self._weights
        matrices, n = wanted.shape
        all_columns = torch.arange(n, device=y.device).expand_as(wanted)
        width = int(wanted.sum(1).max())
        columns = packed(all_columns, wanted, width).columns  # padded with column 0
        if width == 0:
            return
        block_size = max(1, self._block_elements // (matrices * max(operator.shape)))
        for block in columns.split(block_size, 1):
            index = block.T.reshape(-1, *weights.shape[:2], 1)
            one_hot = y.new_zeros(*index.shape[:3], n).scatter_(3, index, 1)
            gram_rows = operator._adjoint(operator._forward(one_hot * weights)) * weights
            largest_off_diagonal = gram_rows.abs().scatter_(3, index, 0).amax(3)
            self._coherence.scatter_(1, block, largest_off_diagonal.flatten(1).T)
