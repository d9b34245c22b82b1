"""The best linear estimate of x, given a guess with errors of one variance, and white noise.

A stored A is rewritten with orthonormal rows, in which that estimate is diagonal. For an operator
it takes CG, and a quadrature rule stands in for the spectrum.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.devices import with_double_precision
from ...core.products import matmul
from ...core.tensors import (
    BLOCK_ELEMENTS,
    is_single,
    norm,
    seeded_probes,
    squared_magnitude,
    stored_as,
)
from ...linalg.adjusted import BatchedOperator
from ...linalg.batched import BatchedMatrix
from ...linalg.cg import conjugate_gradient, dot
from ...linalg.matrices import Matrices, normalizing_weights
from ...linalg.system import System

_CG_TOLERANCE = 1e-3  # far below the error that the next step of message passing sees anyway
_MOST_CG_STEPS = 40  # enough for random rows up to m = 0.85 n
_LANCZOS_PROBES, _LANCZOS_STEPS = 4, 24  # only smooth sums over the spectrum are needed
_DATA_ROUNDING, _GRAM_ROUNDING = 30, 1e-13  # in last places, and in double precision
_UNRESOLVED = 1e-4  # of the mean: so few steps of CG cannot tell such an eigenvalue from zero
OWN_WHITENING = 6  # copies, in the working precision, of what is whitened


class Correction(NamedTuple):
    step: Tensor  # (B, n): from the guess to the estimate
    freedom: Tensor  # (B, 1): how many dimensions of x the data settled
    misfit: Tensor  # (B, 1): the estimate's squared residual, over `rows` dimensions
    rows: Tensor | int


class Whitened(NamedTuple):
    """y = V x + noise of variance sigma^2 / strength, for orthonormal rows V."""

    y: Tensor  # (B, r)
    strength: Tensor  # (B, r): squared singular values, 0 past the rank
    own: Tensor | None = None  # (B, r, r), for problems with their own rows: see `_with_weights`
    is_fine: bool = False  # see `_spectrum`

    @property
    def trace(self) -> Tensor:
        return self.strength.sum(1, keepdim=True)

    def correction(self, system: System, guess: Tensor, ridge: Tensor) -> Correction:
        """`ridge` is the variance of the noise over that of the guess."""
        surprise = self.y - system.each_channel(partial(self.forward, system.operator), guess)
        gain = self.strength / (self.strength + ridge)
        step = system.each_channel(partial(self.adjoint, system.operator), gain * surprise)
        misfit = (self.strength * squared_magnitude(surprise) * (1 - gain) ** 2).sum(1, True)
        return Correction(step, gain.sum(1, True), misfit, (self.strength > 0).sum(1, True))

    def forward(self, operator: BatchedOperator, x: Tensor) -> Tensor:
        if isinstance(operator, BatchedMatrix):
            return operator.times(x, _spectrum(operator.matrices, self.is_fine)[0].mT)
        assert self.own is not None
        return _times(x if _is_tall(operator) else operator.apply(x), self.own)

    def adjoint(self, operator: BatchedOperator, white: Tensor) -> Tensor:
        if isinstance(operator, BatchedMatrix):
            return operator.times(white, _spectrum(operator.matrices, self.is_fine)[0].conj())
        assert self.own is not None
        back = _times(white, self.own.mH)
        return back if _is_tall(operator) else operator.correlate(back)


class Unwhitened(NamedTuple):
    strength: Tensor  # (B, nodes): squared singular values
    multiplicity: Tensor  # (B, nodes): how many each stands for

    @property
    def trace(self) -> Tensor:
        return (self.strength * self.multiplicity).sum(1, keepdim=True)

    def correction(self, system: System, guess: Tensor, ridge: Tensor) -> Correction:
        surprise = system.y - system.apply(guess)
        gradient = system.correlate(surprise)
        step = conjugate_gradient(
            system.apply,
            system.correlate,
            gradient,
            _CG_TOLERANCE * norm(gradient, keepdim=True),
            _MOST_CG_STEPS,
            ridge=ridge,
            check_every=system.policy.steps_between_checks,
        )
        freedom = (self.multiplicity * self.strength / (self.strength + ridge)).sum(1, True)
        misfit = norm(surprise - system.apply(step), keepdim=True).square()
        return Correction(step, freedom, misfit, system.y.shape[1])


LinearEstimator = Whitened | Unwhitened


def linear_estimator(system: System, is_fine: bool = False) -> LinearEstimator:
    operator, y, channels = system.operator, system.y, system.model.channels
    if not operator.is_stored:
        strength, multiplicity = _quadrature(operator, y)
        return Unwhitened(strength.expand(len(y), -1), (channels * multiplicity).expand(len(y), -1))
    if not isinstance(operator, BatchedMatrix):
        return _with_weights(system)
    _, to_white, strength = _spectrum(operator.matrices, is_fine)
    strength = operator.of_each_problem(strength).expand(len(y), -1).repeat(1, channels)
    white = system.each_channel(lambda v: operator.times(v, to_white), y)
    return Whitened(white, strength, is_fine=is_fine)


def _with_weights(system: System) -> Whitened:
    """V is as large as A, so it is kept as a square factor times A, or alone if A is tall."""
    y, is_tall, parts = system.y, _is_tall(system.operator), []
    for A in _own_matrices(system):
        strength, vectors, shrink = _eigenvectors(A, system.eps)
        own = (vectors * ((shrink > 0) if is_tall else shrink)).conj()
        parts.append((stored_as(y, own).resolve_conj(), stored_as(y.real, strength)))
    own, strength = map(torch.cat, zip(*parts, strict=True))
    strength = strength.repeat(1, system.model.channels)
    white = system.each_channel(lambda v: _times(v, own), system.correlation if is_tall else y)
    return Whitened(white * normalizing_weights(strength) if is_tall else white, strength, own)


def _is_tall(operator: BatchedOperator) -> bool:
    return operator.shape[0] > operator.shape[1]


def _times(vectors: Tensor, own: Tensor) -> Tensor:
    return matmul(vectors.reshape(len(own), -1, own.shape[1]), own).view_as(vectors)


def _own_matrices(system: System) -> Iterator[Tensor]:
    """Those of a few problems at a time, as many as stay in the cache, in double precision."""
    operator, (_, n) = system.operator, system.operator.shape
    numbers = min(BLOCK_ELEMENTS, system.policy.numbers_per_sub_batch() // OWN_WHITENING)
    size = max(1, numbers // (operator.inner.shape[0] * n))
    for first in range(0, len(system.y), size):
        part = operator.take(slice(first, first + size))
        columns = torch.arange(n, device=system.y.device).expand(len(part.finite()), -1)
        yield _finite_in_double(part.atoms(columns).mT, part.finite())


def ranks(system: System) -> Tensor:
    """(B or 1,), for stored matrices."""
    operator = system.operator
    if not isinstance(operator, BatchedMatrix):
        found = [_ranks(A, system.eps) for A in _own_matrices(system)]
        return torch.cat(found).to(system.y.device)
    matrices = operator.matrices
    if matrices.spectrum:
        return operator.of_each_problem((matrices.spectrum[2] > 0).sum(1))
    if matrices.ranks is None:
        matrices.ranks = _ranks(_in_double(matrices), system.eps).to(system.y.device)
    return operator.of_each_problem(matrices.ranks)


def _ranks(A: Tensor, eps: float) -> Tensor:
    """A factorisation shows a full rank in a fraction of the spectrum's time."""
    gram = _smaller_gram(A)
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal -= _least_strength(eps) * diagonal.real.sum(1, keepdim=True)
    if not (failed := torch.linalg.cholesky_ex(gram).info).any():
        return torch.full_like(failed, gram.shape[1], dtype=torch.int64)
    return (_eigenvectors(A, eps)[0] > 0).sum(1)


def _finite_in_double(raw: Tensor, finite: Tensor) -> Tensor:
    A = raw.to(with_double_precision(raw.device))
    A = A.to(torch.promote_types(raw.dtype, torch.float64), copy=True)
    return A.masked_fill_(~finite[:, None, None].to(A.device), 0)


def _in_double(matrices: Matrices) -> Tensor:
    A, weights = _finite_in_double(matrices.raw, matrices.finite), matrices.weights
    return A if weights is None else A.mul_(weights.nan_to_num(0)[:, None].to(A.device))


def _smaller_gram(A: Tensor) -> Tensor:
    return matmul(A.mH, A) if A.shape[1] > A.shape[2] else matmul(A, A.mH)


def _least_strength(eps: float) -> float:
    """Relative to the largest; below it lies the rounding of the data, or of the Gram matrix."""
    return max((_DATA_ROUNDING * eps) ** 2, _GRAM_ROUNDING)


def _eigenvectors(A: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """Of the smaller Gram matrix: its values, its vectors, and (T, 1, r) inverse roots or zeros."""
    strength, vectors = torch.linalg.eigh(_smaller_gram(A))
    strength = torch.where(strength > _least_strength(eps) * strength[:, -1:], strength, 0)
    return strength, vectors, torch.where(strength > 0, strength.rsqrt(), 0)[:, None, :]


def _spectrum(matrices: Matrices, is_fine: bool = False) -> tuple[Tensor, ...]:
    """V (T, r, n), the map from y to whitened y (T, m, r), and the squared singular values.

    If it `is_fine`, data in double precision keep the small ones that a Gram matrix rounds away.
    """
    if is_fine and not is_single(matrices.raw):
        matrices.fine_spectrum = matrices.fine_spectrum or _by_svd(matrices)
        return matrices.fine_spectrum
    if not matrices.spectrum:
        raw, A = matrices.raw, _in_double(matrices)
        tall = A.shape[1] > A.shape[2]
        strength, vectors, shrink = _eigenvectors(A, torch.finfo(raw.dtype).eps)
        to_white = (matmul(A, vectors * shrink**2) if tall else vectors * shrink).conj()
        rows = vectors.mH * (shrink.mT > 0) if tall else matmul(to_white.mT, A)
        parts = stored_as(raw, rows), stored_as(raw, to_white), stored_as(raw.real, strength)
        matrices.spectrum = tuple(part.resolve_conj() for part in parts)
    return matrices.spectrum


def _by_svd(matrices: Matrices) -> tuple[Tensor, ...]:
    left, sizes, rows = torch.linalg.svd(_in_double(matrices), full_matrices=False)
    counts = sizes > _DATA_ROUNDING * torch.finfo(sizes.dtype).eps * sizes[:, :1]
    to_white = left.conj() * torch.where(counts, 1 / sizes, 0)[:, None]
    return rows * counts[..., None], to_white, sizes.square() * counts


def _quadrature(operator: BatchedOperator, like: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss's rule for sums over the spectrum of the smaller Gram matrix, by Lanczos's method.

    Its nodes and multiplicities have one row, or one for each problem that has its own rows.
    """
    (m, n), count = operator.shape, 1 if operator.inner is operator else len(like)
    first, second = (operator.correlate, operator.apply)[:: 1 if m <= n else -1]
    vector = seeded_probes((_LANCZOS_PROBES, min(m, n)), like).expand(count, -1, -1)
    vector = vector / norm(vector, keepdim=True)
    earlier, coupling = 0 * vector, 0 * vector.real[:, :, :1]
    goes_on = torch.ones_like(coupling[:, :1], dtype=torch.bool)
    diagonal, beside = [], []
    for _ in range(_LANCZOS_STEPS):
        image = second(first(vector)) - coupling * earlier
        diagonal.append(dot(vector, image))
        image = image - diagonal[-1] * vector
        coupling = norm(image, keepdim=True)
        goes_on &= (coupling > _CG_TOLERANCE * diagonal[0]).all(1, keepdim=True)
        beside.append(coupling := coupling * goes_on)
        if not goes_on.any():  # as for orthogonal rows, at once
            break
        vector, earlier = torch.where(goes_on, image / coupling, 0), vector
    middle, below = (torch.cat(t, 2).cpu().double().nan_to_num(0, 0) for t in (diagonal, beside))
    nodes, vectors = torch.linalg.eigh(middle.diag_embed() + below[..., :-1].diag_embed(-1))
    nodes = torch.where(nodes > _UNRESOLVED * middle[..., :1], nodes, 0)
    multiplicity = vectors[:, :, 0].square() * (min(m, n) / _LANCZOS_PROBES)
    return stored_as(like.real, nodes.flatten(1)), stored_as(like.real, multiplicity.flatten(1))
