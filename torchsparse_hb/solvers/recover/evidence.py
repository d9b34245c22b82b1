"""What the data say of an answer: whether it fits, and whether another could fit as well."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import binary_scale, norm, seeded_probes, squared_magnitude
from ...linalg.least_squares import least_squares
from ...linalg.matrices import unit_weights
from ...linalg.model import SparsityModel
from ...linalg.sensing import MatrixSensing
from ...linalg.sparse import Sparse, Support
from ...linalg.system import System
from ...operators import Dense
from ..algorithm import Chunk, Start
from ..algorithms.heavy_ball import HBHTP
from ..arguments import Problems, default_tol
from ..solve import Work, over_chunks
from .attempts import Attempts

_SAMPLED_COLUMNS = 128


def is_incoherent(problems: Problems) -> Tensor:
    """(N,): whether no two columns are much more alike than random ones, judged from a sample."""
    operator, y, (m, n) = problems.operator, problems.y, problems.operator.shape
    stack = operator._distinct(y) if isinstance(operator, Dense) else y.new_empty(0, 0)
    stored = Dense(stack) if isinstance(operator, Dense) else operator
    count = min(n, _SAMPLED_COLUMNS, max(4, 2**22 // (n * stack.shape[:-2].numel())))
    sample = torch.linspace(0, n - 1, count, device=y.device).round().long()[:, None]
    picks = y.new_zeros(count, n).scatter_(1, sample, 1).view(count, *[1] * (stack.ndim - 2), n)
    weights = unit_weights(operator._norms(y))
    likeness = (stored._adjoint(stored._forward(picks * weights)) * weights - picks).abs()
    coherence = (likeness * (weights > 0)).movedim(0, -1).flatten(-2).amax(-1)
    alike = min(max(5.5 / math.sqrt(m), 0.5), 0.8)
    return (coherence <= alike).expand(problems.batch_shape).reshape(-1)


def looks_like_noise(problems: Problems, x: Tensor, freedom: Tensor) -> Tensor:
    """Whether no column stands out in the residual, as one that was missed would."""
    operator, model = problems.operator, problems.model
    y = problems.with_channels_first(problems.y)
    residual = problems.flattened(y - operator._forward(problems.with_channels_first(x)))
    residual = residual / binary_scale(residual)
    likeness = operator._adjoint(problems.with_channels_first(residual))
    likeness = problems.flattened(likeness * unit_weights(operator._norms(y)))
    peak = model.allowed(likeness).abs().amax(1) / norm(residual)
    return peak * freedom.clamp_min(1).sqrt() <= math.sqrt(2 * math.log(x.shape[1])) + 1.5


def within_noise(left: Tensor, noise: Tensor, freedom: Tensor) -> Tensor:
    """Whether a relative residual is within three deviations of what the noise would leave."""
    return left <= noise * (freedom.clamp_min(0).sqrt() + 3 / math.sqrt(2))


def significant(attempts: Attempts, x: Tensor) -> Tensor:
    """`x` without the entries whose share of y is only rounding."""
    problems = attempts.problems
    shares = problems.with_channels_first(x).abs() * problems.operator._norms(problems.y)
    floor = 0.3 * default_tol(x.dtype) * attempts.size[:, None]
    return x.masked_fill(problems.flattened(shares) <= floor, 0)


class Surroundings(NamedTuple):
    separated: Tensor  # no other unit is near enough to the span of the support to stand in
    rank: Tensor  # of A if that is known, and otherwise its rows
    spare: Tensor  # the rank, or the rows if A has no null space, less the support's columns


def surroundings(attempts: Attempts, x: Tensor, only: Tensor, level: Tensor) -> Surroundings:
    """For the problems in `only`, whose y is known to within `level` times its norm."""
    problems, model = attempts.problems, attempts.problems.model
    m = problems.operator.shape[0]
    counts = torch.full_like(only, m, dtype=torch.int64)
    found = Surroundings(torch.zeros_like(only), counts, counts.clone())
    probes = 8 if bool((level * only).max() > 1e-4) else 2

    def examine(system: System, chunk: Chunk, start: Start) -> None:
        system.notes.deferring = False
        support = start.current.x.support
        columns = model.in_one_channel(support)
        size = columns.mask().sum(1)
        # A column's coefficient is about ||y|| / sqrt(size). Moving a quarter of one must show,
        # or of an exact fit a hundredth.
        noisy = level[chunk.problems] * 4 * size.sqrt()
        reach = noisy.clamp_min(100 * default_tol(x.dtype))
        found.separated[chunk.problems] = _nearest(system, columns, probes, reach) > reach
        sensing = system.sensing
        if isinstance(sensing, MatrixSensing) and sensing.matrices.spectrum:
            rank = sensing.of_each_problem((sensing.matrices.spectrum[2] > 0).sum(1))
            usable = _usable(system).sum(1)
            found.rank[chunk.problems] = rank.expand_as(size)
            found.spare[chunk.problems] = torch.where(rank >= usable, m, rank) - size
        else:
            found.spare[chunk.problems] = m - size

    if only.any():
        sizes = model.count(x).cpu().numpy()
        at_x = dataclasses.replace(problems, k=sizes, parameters=(), starts=(x,))
        over_chunks(Work(examine), _Probing(), at_x, attempts.settings, only)
    return found


class _Probing(HBHTP):
    """Sizes the chunks of `surroundings`."""

    typical_iterations = 1
    dense_vectors = 24


def _usable(system: System) -> Tensor:
    weights = system.sensing.every_weight()
    assert weights is not None
    return weights > 0


def _nearest(system: System, support: Support, probes: int, reach: Tensor) -> Tensor:
    """The distance of the nearest other unit from the span of `support`, exact if near `reach`.

    A column's product with a random vector outside the span is that distance times a normal number.
    """
    model, m = system.model, system.sensing.shape[0]
    vectors = seeded_probes((1, probes, m), system.y, seed=1).expand(len(system.y), -1, -1)
    # One more lies in the span, and its fit gives back its values unless the support is dependent.
    values = support.masked(
        seeded_probes((1, support.width), system.y, seed=2).expand_as(support.columns)
    )
    inside = system.sensing.synthesize(Sparse(support, values))[:, None]
    fitted, residuals = _fit(system, support, torch.cat([inside, vectors], 1))
    dependent = norm(fitted[:, :, 0] - values) > system.eps**0.4 * norm(values)
    products = system.sensing.correlate(residuals[:, 1:].contiguous())
    estimates = squared_magnitude(products).mean(1).masked_fill_(~_usable(system), torch.inf)
    chosen = torch.where(support.mask(), torch.inf, 0).to(estimates.dtype)
    distances = estimates.scatter_add_(1, support.columns, chosen)
    if model.groups is not None:  # a group is as far as its farthest column
        members = model.by_unit(distances.nan_to_num(posinf=-1))
        distances, member = members.masked_fill_(~model.groups.present, -1).max(1)
        distances = distances.masked_fill_(distances < 0, torch.inf)
    nearest = distances.amin(1) / (1 + vectors.is_complex())
    rows = (nearest.sqrt() < 2 * reach).nonzero()[:, 0]
    if len(rows):
        suspects, units = distances[rows].topk(min(probes, model.units), largest=False)
        part = system.take(rows)
        if model.groups is not None:
            units = model.groups.members[member[rows].gather(1, units), units]
        picks = system.y.new_zeros(*units.shape, model.n).scatter_(2, units[:, :, None], 1)
        own = Support(support.columns[rows], support.mask()[rows])
        exact = norm(_fit(part, own, part.sensing.apply(picks))[1]).square()
        nearest[rows] = torch.where(suspects.isfinite(), exact, torch.inf).amin(1)
    return nearest.sqrt().masked_fill_(dependent, 0)


def _fit(system: System, support: Support, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, width, count) values that fit (B, count, m) vectors, and what is left of those."""
    if support.width == 0:
        return vectors.new_zeros(len(vectors), 0, vectors.shape[1]), vectors
    model = SparsityModel(system.model.n, channels=vectors.shape[1])
    joint = System.of(system.sensing, vectors.flatten(1), system.policy, model)
    joint.notes.deferring = False
    fit = least_squares(joint, model.in_every_channel(support), Sparse.zero(joint.y))
    return fit.x.values.unflatten(1, (support.width, -1)), fit.residual.view(vectors.shape)
