"""Finding columns that are multiples of earlier ones.

Thresholding picks all copies of a column together and wastes its k slots on them. Copies agree in
their products with random probes, so sorting by one product brings them close together.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.products import matmul
from ..core.tensors import binary_scale, norm, seeded_probes
from ..core.tracing import cached_constant
from ..operators import Operator

ALIKE = 32  # in last places: how far apart the products of two copies can be
_PROBES = 4  # enough that unrelated columns seldom need comparing; src/matrix/weights.h has as many
_ROWS_TO_A_SUM = 256  # a longer running sum would round by more than that


class Repeats(NamedTuple):
    """Which multiples of a column are of no use beside it, and the precision that rounded them."""

    kind: str = "all"  # or "positive", or "none"
    eps: float = 0.0  # of the caller's data, if that is coarser than the solver's
    first: tuple[int, ...] = ()  # columns that count as earlier than all others


@cached_constant
def probes(m: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return seeded_probes((_PROBES, m), torch.empty(0, dtype=dtype, device=device))


def repeated_in_matrices(raw: Tensor, weights: Tensor, repeats: Repeats) -> Tensor:
    """(T, n) booleans for (T, m, n) matrices, whose columns get unit norm from `weights`."""
    vectors = probes(raw.shape[1], raw.dtype, raw.device).split(_ROWS_TO_A_SUM, 1)
    blocks = raw.detach().split(_ROWS_TO_A_SUM, 1)
    sums = torch.stack([matmul(part, block) for part, block in zip(vectors, blocks, strict=True)])
    return _repeated(sums.sum(0) * weights.detach()[:, None], repeats)


def repeated_in_operator(operator: Operator, like: Tensor, repeats: Repeats) -> Tensor:
    """(1 or N, n) booleans. Its norms may be estimates, so more probes supply their own scale."""
    vectors = seeded_probes((2 * _PROBES, operator.shape[0]), like)
    with torch.no_grad():
        keys = torch.stack([operator._adjoint(vector[None, None]) for vector in vectors], -1)
    keys /= binary_scale(keys)
    keys *= (len(vectors) ** 0.5 / norm(keys, keepdim=True)).nan_to_num(0, 0)
    return _repeated(keys.flatten(0, -3).mT, repeats)


def _repeated(products: Tensor, repeats: Repeats) -> Tensor:
    """From the (T, probes, n) products of normalized columns. Zero columns are no repeats."""
    if repeats.first:
        order = np.r_[repeats.first, np.delete(np.arange(products.shape[2]), repeats.first)]
        found = _repeated(products[:, :, order], repeats._replace(first=()))
        return found[:, order.argsort()]
    keys = products.abs() if repeats.kind == "all" else products.real
    count, _, n = keys.shape
    repeated = keys.new_zeros(count, n, dtype=torch.bool)
    if repeats.kind == "none":
        return repeated
    alike = ALIKE * max(repeats.eps, torch.finfo(keys.dtype).eps)
    absent = ~(keys.abs().amax(1) > 0)
    distance, order = 1, None
    while distance < n:  # an unrelated column may fall between two copies
        if order is None:
            first, order = keys[:, 0].masked_fill(absent | repeated, torch.inf).sort()
            rest = keys[:, 1:].gather(2, order[:, None].expand(-1, keys.shape[1] - 1, -1))
        near = first[:, distance:] - first[:, :-distance] <= alike
        same = near & ((rest[..., distance:] - rest[..., :-distance]).abs_().amax(1) <= alike)
        any_near, any_same = torch.stack([near.any(), same.any()]).tolist()
        if not any_near:
            break
        if any_same:
            later = torch.maximum(order[:, distance:], order[:, :-distance])
            repeated |= torch.zeros_like(keys[:, 0]).scatter_add_(1, later, same.to(keys.dtype)) > 0
        distance, order = (1, None) if any_same else (distance + 1, order)
    return repeated
