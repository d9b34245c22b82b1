"""Whether the columns that matter to a problem resemble any others."""

import math

import torch
from torch import Tensor

from ...core.tensors import BLOCK_ELEMENTS
from ...linalg.matrices import normalizing_weights
from ...linalg.sparse import packed, spread
from ..problems import Problems

_FEWEST, _MOST = 16, 128  # columns to look at for each problem
_PRODUCT_FLOPS = 2**26  # between those, as many as cost this much
_COPIES = 5  # of a block of products, which are held at once
# The largest product of random columns is about this many of their deviations, 1 / sqrt(m).
_RANDOM_PEAK = 5.5
_NEVER_ALIKE, _ALWAYS_ALIKE = 0.5, 0.8  # whatever m is


class Coherence:
    """Looks at the columns most like each y, so neither their order nor the batch has a say.

    The problems must have the batch shape (matrices, problems on each).
    """

    def __init__(self, problems: Problems, budget: int) -> None:
        operator, y, (m, n) = problems.operator, problems.y, problems.operator.shape
        self._problems, weights = problems, normalizing_weights(operator._norms(y))
        self._weights = weights.view(*weights.shape[:-1] or (1, 1), n)  # of each distinct matrix
        self._block = min(BLOCK_ELEMENTS, budget // (_COPIES * y.element_size()))
        matrices = self._weights.numel() // n
        likeness = operator._adjoint(problems.with_channels_first(y)).abs().amax(0) * self._weights
        likeness = likeness.reshape(matrices, -1, n)
        count = min(n, max(_FEWEST, min(_PRODUCT_FLOPS // (m * n), _MOST)))
        likeness, self._columns = likeness.topk(count)
        self._matter = likeness > torch.finfo(y.dtype).eps ** 0.5 * likeness[..., :1]
        self._peaks = likeness.new_full((matrices, n), -1)  # each column's, once it is known
        self._alike = min(max(_RANDOM_PEAK / math.sqrt(m), _NEVER_ALIKE), _ALWAYS_ALIKE)

    def is_low(self, among: Tensor) -> Tensor:
        """(N,): True for those of `among` whose columns are no more alike than random ones."""
        columns = self._columns.flatten(1)
        matter = (self._matter & among.view(*self._matter.shape[:2], 1)).flatten(1)
        needed = spread(columns, matter.to(self._peaks.dtype), self._peaks.shape[1])
        self._measure((needed > 0) & (self._peaks < 0))
        high = matter & ~(self._peaks.gather(1, columns) <= self._alike)
        return among & ~high.view(self._matter.shape).any(2).flatten()

    def _measure(self, wanted: Tensor) -> None:
        operator, y, (matrices, n) = self._problems.operator, self._problems.y, wanted.shape
        numbers = torch.arange(n, device=y.device).expand_as(wanted)
        columns = packed(numbers, wanted, int(wanted.sum(1).max())).columns  # padded with column 0
        size = max(1, self._block // (matrices * max(operator.shape)))
        for block in columns.split(size, 1) if columns.shape[1] else ():
            places = block.T.reshape(-1, *self._weights.shape[:2], 1)
            picks = y.new_zeros(*places.shape[:3], n).scatter_(3, places, 1)
            products = operator._adjoint(operator._forward(picks * self._weights)) * self._weights
            peaks = products.abs().scatter_(3, places, 0).amax(3)
            self._peaks.scatter_(1, block, peaks.flatten(1).T)
