"""The best linear estimate of x, given a guess with errors of one variance, and white noise.

A stored A is rewritten with orthonormal rows, in which that estimate is diagonal. For an operator
it takes CG, and a quadrature rule stands in for the spectrum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.devices import with_double_precision
from ...core.tensors import norm, seeded_probes, squared_magnitude, stored_as
from ...linalg.cg import conjugate_gradient, dot
from ...linalg.matrices import Matrices
from ...linalg.sensing import MatrixSensing, OperatorSensing
from ...linalg.system import System

_CG_TOLERANCE = 1e-3  # far below the error that the next step of message passing sees anyway
_MOST_CG_STEPS = 40  # enough for random rows up to m = 0.85 n
_LANCZOS_PROBES, _LANCZOS_STEPS = 4, 24  # only smooth sums over the spectrum are needed
_DATA_ROUNDING, _GRAM_ROUNDING = 30, 1e-13  # in last places, and in double precision
_UNRESOLVED = 1e-4  # of the mean: so few steps of CG cannot tell such an eigenvalue from zero


class Correction(NamedTuple):
    step: Tensor  # (B, n): from the guess to the estimate
    freedom: Tensor  # (B, 1): how many dimensions of x the data settled
    misfit: Tensor  # (B, 1): the estimate's squared residual, over `rows` dimensions
    rows: Tensor | int


class Whitened(NamedTuple):
    """y = V x + noise of variance sigma^2 / strength, for orthonormal rows V."""

    y: Tensor  # (B, r)
    strength: Tensor  # (B, r): squared singular values, 0 past the rank

    @property
    def trace(self) -> Tensor:
        return self.strength.sum(1, keepdim=True)

    def correction(self, system: System, guess: Tensor, ridge: Tensor) -> Correction:
        """`ridge` is the variance of the noise over that of the guess."""
        sensing = system.sensing
        assert isinstance(sensing, MatrixSensing)
        rows = _spectrum(sensing.matrices)[0]
        surprise = self.y - system.each_channel(lambda v: sensing.times(v, rows.mT), guess)
        gain = self.strength / (self.strength + ridge)
        step = system.each_channel(lambda v: sensing.times(v, rows.conj()), gain * surprise)
        misfit = (self.strength * squared_magnitude(surprise) * (1 - gain) ** 2).sum(1, True)
        return Correction(step, gain.sum(1, True), misfit, (self.strength > 0).sum(1, True))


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


def linear_estimator(system: System) -> LinearEstimator:
    sensing, y, channels = system.sensing, system.y, system.model.channels
    if isinstance(sensing, OperatorSensing):
        strength, multiplicity = _quadrature(sensing, y)
        return Unwhitened(strength.expand(len(y), -1), (channels * multiplicity).expand(len(y), -1))
    _, to_white, strength = _spectrum(sensing.matrices)
    strength = sensing.of_each_problem(strength).expand(len(y), -1).repeat(1, channels)
    return Whitened(system.each_channel(lambda v: sensing.times(v, to_white), y), strength)


def ranks(matrices: Matrices) -> Tensor:
    """(T,). A factorisation shows a full rank in a fraction of the spectrum's time."""
    if matrices.ranks is None and not matrices.spectrum:
        gram = _smaller_gram(_in_double(matrices))
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal -= _least_strength(matrices) * diagonal.real.sum(1, keepdim=True)
        if not torch.linalg.cholesky_ex(gram).info.any():
            matrices.ranks = torch.full_like(matrices.finite, gram.shape[1], dtype=torch.int64)
    return (_spectrum(matrices)[2] > 0).sum(1) if matrices.ranks is None else matrices.ranks


def _in_double(matrices: Matrices) -> Tensor:
    raw = matrices.raw
    A = raw.to(with_double_precision(raw.device))
    A = A.to(torch.promote_types(raw.dtype, torch.float64), copy=True)
    if matrices.weights is not None:
        A *= matrices.weights[:, None].to(A.device)
    return A.masked_fill_(~matrices.finite[:, None, None].to(A.device), 0)


def _smaller_gram(A: Tensor) -> Tensor:
    return A.mH @ A if A.shape[1] > A.shape[2] else A @ A.mH


def _least_strength(matrices: Matrices) -> float:
    """Relative to the largest; below it lies the rounding of the data, or of the Gram matrix."""
    return max((_DATA_ROUNDING * torch.finfo(matrices.raw.dtype).eps) ** 2, _GRAM_ROUNDING)


def _spectrum(matrices: Matrices) -> tuple[Tensor, ...]:
    """V (T, r, n), the map from y to whitened y (T, m, r), and the squared singular values."""
    if not matrices.spectrum:
        raw, A = matrices.raw, _in_double(matrices)
        tall = A.shape[1] > A.shape[2]
        strength, vectors = torch.linalg.eigh(_smaller_gram(A))
        strength = torch.where(strength > _least_strength(matrices) * strength[:, -1:], strength, 0)
        shrink = torch.where(strength > 0, strength.rsqrt(), 0)[:, None, :]
        to_white = (A @ (vectors * shrink**2) if tall else vectors * shrink).conj()
        rows = vectors.mH * (shrink.mT > 0) if tall else to_white.mT @ A
        parts = stored_as(raw, rows), stored_as(raw, to_white), stored_as(raw.real, strength)
        matrices.spectrum = tuple(part.resolve_conj() for part in parts)
    return matrices.spectrum


def _quadrature(sensing: OperatorSensing, like: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss's rule for sums over the spectrum of the smaller Gram matrix, by Lanczos's method."""
    m, n = sensing.shape
    first, second = (sensing.correlate, sensing.apply)[:: 1 if m <= n else -1]
    vector = seeded_probes((_LANCZOS_PROBES, min(m, n)), like)
    vector, earlier, coupling = (
        vector / norm(vector, keepdim=True),
        0 * vector,
        0 * vector.real[:, :1],
    )
    diagonal, beside = [], []
    for _ in range(_LANCZOS_STEPS):
        image = second(first(vector)) - coupling * earlier
        diagonal.append(dot(vector, image))
        image = image - diagonal[-1] * vector
        beside.append(coupling := norm(image, keepdim=True))
        if not (coupling > _CG_TOLERANCE * diagonal[0]).all():  # as for orthogonal rows, at once
            break
        vector, earlier = image / coupling, vector
    middle, below = (torch.cat(t, 1).cpu().double().nan_to_num(0, 0) for t in (diagonal, beside))
    nodes, vectors = torch.linalg.eigh(middle.diag_embed() + below[:, :-1].diag_embed(-1))
    nodes = torch.where(nodes > _UNRESOLVED * middle[:, :1], nodes, 0)
    multiplicity = vectors[:, 0].square() * (min(m, n) / _LANCZOS_PROBES)
    return stored_as(like.real, nodes.flatten()), stored_as(like.real, multiplicity.flatten())
