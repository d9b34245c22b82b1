"""What the data say of an answer: whether it fits, and whether another could fit as well."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import binary_scale, norm
from ...linalg.adjusted import column_weights
from ...linalg.matrices import normalizing_weights
from ...linalg.system import System
from ..algorithm import Chunk, Start
from ..algorithms.heavy_ball import HBHTP
from ..backends.tensor import visit_chunks
from ..problems import Problems
from ..settings import default_tol
from .attempts import Attempts
from .separation import PROBES, is_separated
from .whitening import ranks

_PEAK_MARGIN = 1.5  # deviations, past the expected peak of as many normal numbers as columns
# Moving this share of a coefficient to another column must show in the residual.
_VISIBLE, _VISIBLE_IF_EXACT = 0.25, 0.01


def looks_like_noise(problems: Problems, x: Tensor, freedom: Tensor) -> Tensor:
    """Whether no column stands out in the residual, as one that was missed would."""
    operator, model = problems.operator, problems.model
    y = problems.with_channels_first(problems.y)
    residual = problems.flattened(y - operator._forward(problems.with_channels_first(x)))
    residual = residual / binary_scale(residual)
    likeness = operator._adjoint(problems.with_channels_first(residual))
    likeness = problems.flattened(likeness * normalizing_weights(operator._norms(y)))
    peak = model.allowed(likeness).abs().amax(1) / norm(residual)
    return peak * freedom.clamp_min(1).sqrt() <= math.sqrt(2 * math.log(x.shape[1])) + _PEAK_MARGIN


def within_noise(left: Tensor, noise: Tensor, freedom: Tensor) -> Tensor:
    """Whether a relative residual is within three deviations of what the noise would leave."""
    return left <= noise * (freedom.clamp_min(0).sqrt() + 3 / math.sqrt(2))


class Surroundings(NamedTuple):
    separated: Tensor  # no other unit is near enough to the span of the support to stand in
    rank: Tensor  # of A where that was asked for and can be found, and otherwise its rows
    spare: Tensor  # the rank, or the rows if A has no null space, less the support's columns


def surroundings(
    attempts: Attempts, x: Tensor, only: Tensor, level: Tensor, needs_rank: Tensor
) -> Surroundings:
    """For the problems in `only`, whose y is known to within `level` times its norm."""
    if finds_rank := bool((needs_rank & only).any()):
        attempts.store_small_operator()
    problems, model = attempts.problems, attempts.problems.model
    m = problems.operator.shape[0]
    counts = torch.full_like(only, m, dtype=torch.int64)
    found = Surroundings(torch.zeros_like(only), counts, counts.clone())

    def examine(system: System, chunk: Chunk, start: Start) -> None:
        system.workspace.deferring, rows, operator = False, chunk.problems, system.operator
        columns = model.in_one_channel(start.current.x.support)
        size = columns.mask().sum(1)
        # A column's coefficient is about ||y|| / sqrt(size).
        reach = (level[rows] * size.sqrt() / _VISIBLE).clamp_min(
            default_tol(x.dtype) / _VISIBLE_IF_EXACT
        )
        found.separated[rows] = is_separated(system, columns, reach)
        found.spare[rows] = m - size
        if finds_rank and operator.is_stored:
            rank = torch.where(needs_rank[rows], ranks(system), m)
            found.rank[rows] = rank
            has_full_rank = rank >= (column_weights(operator) > 0).sum(1)
            found.spare[rows] = torch.where(has_full_rank, m, rank) - size

    sizes = model.count(x).cpu().numpy()
    at_x = dataclasses.replace(problems, k=sizes, parameters=(), starts=(x,))
    visit_chunks(examine, _Probing(), at_x, attempts.settings, only)
    return found


class _Probing(HBHTP):
    """Sizes the chunks of `surroundings`."""

    typical_iterations = 1
    dense_vectors = 12 * PROBES
    efficient_batch = 512
