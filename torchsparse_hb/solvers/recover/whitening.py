"""The linear MMSE estimate of x, given white noise and a guess whose errors have one variance.

A stored A is whitened: rewritten with orthonormal rows, in which that estimate is diagonal. An
operator needs CG instead, and a quadrature rule stands in for its spectrum. "Eigenvalues" are those
of the smaller of A A^H and A^H A, whose side is r = min(m, n). The rank is that of the equilibrated
matrix, and so does not depend on the units of rows or columns.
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
    cast_like,
    is_single,
    norm,
    seeded_probes,
    squared_magnitude,
)
from ...linalg.adjusted import BatchedOperator
from ...linalg.batched import BatchedMatrix
from ...linalg.cg import conjugate_gradient, dot
from ...linalg.matrices import Matrices
from ...linalg.system import System
from ...operators.equilibration import Scales, equilibrate_matrices

_CG_TOLERANCE = 1e-3  # This is far below the error that the next step of VAMP sees anyway.
_MAX_CG_STEPS = 40  # This is enough for random rows up to m = 0.85 n.
_LANCZOS_PROBES, _LANCZOS_STEPS = 4, 24  # Only smooth sums over the spectrum are needed.
_DATA_ROUNDING_ULPS = 30
_DOUBLE_ROUNDING = _DATA_ROUNDING_ULPS * torch.finfo(torch.float64).eps
_GRAM_ROUNDING = 1e-13  # This is the relative error of a Gram matrix in double precision.
_UNRESOLVED = 1e-4  # So few steps of CG cannot tell this share of the mean eigenvalue from zero.
WHITENING_COPIES = 6  # Whitening holds this many copies of a matrix, in the working precision.


class Correction(NamedTuple):
    """The solution of min ||y - A (guess + step)||^2 + ridge ||step||^2.

    The ridge is the variance of the noise over that of the guess.
    """

    step: Tensor  # (B, n)
    dof: Tensor  # (B, 1): the effective degrees of freedom of the fit
    rss: Tensor  # (B, 1): its squared residual, summed over `rows` dimensions
    rows: Tensor | int


class Whitened(NamedTuple):
    """The system as y = V x + noise of variance sigma^2 / eigenvalue, for orthonormal rows V.

    Under sample weights each problem has its own V, which would be as large as A. So V is kept as
    factor^T A, or as factor^T alone if A is tall.
    """

    y: Tensor  # (B, r)
    eigenvalues: Tensor  # (B, r): the squared singular values of A, which are 0 past its rank
    factor: Tensor | None = None  # (B, r, r)
    keeps_small_values: bool = False  # see `_spectrum`

    @property
    def trace(self) -> Tensor:
        return self.eigenvalues.sum(1, keepdim=True)

    def correction(self, system: System, guess: Tensor, ridge: Tensor) -> Correction:
        eigenvalues = self.eigenvalues
        innovation = self.y - system.each_channel(partial(self.forward, system.operator), guess)
        gain = eigenvalues / (eigenvalues + ridge)
        step = system.each_channel(partial(self.adjoint, system.operator), gain * innovation)
        rss = (eigenvalues * squared_magnitude(innovation) * (1 - gain) ** 2).sum(1, keepdim=True)
        rank = (eigenvalues > 0).sum(1, keepdim=True)
        return Correction(step, gain.sum(1, keepdim=True), rss, rank)

    def forward(self, operator: BatchedOperator, x: Tensor) -> Tensor:
        """Return V x."""
        if isinstance(operator, BatchedMatrix):
            V, _, _ = _spectrum(operator.matrices, self.keeps_small_values)
            return operator.times(x, V.mT)
        assert self.factor is not None
        return _times_factor(x if _is_tall(operator) else operator.apply(x), self.factor)

    def adjoint(self, operator: BatchedOperator, u: Tensor) -> Tensor:
        """Return V^H u."""
        if isinstance(operator, BatchedMatrix):
            V, _, _ = _spectrum(operator.matrices, self.keeps_small_values)
            return operator.times(u, V.conj())
        assert self.factor is not None
        product = _times_factor(u, self.factor.mH)
        return product if _is_tall(operator) else operator.correlate(product)


class MatrixFree(NamedTuple):
    """An operator's spectrum, as the nodes and weights of a quadrature rule."""

    eigenvalues: Tensor  # (B, nodes): squared singular values
    multiplicity: Tensor  # (B, nodes): how many singular values each node stands for

    @property
    def trace(self) -> Tensor:
        return (self.eigenvalues * self.multiplicity).sum(1, keepdim=True)

    def correction(self, system: System, guess: Tensor, ridge: Tensor) -> Correction:
        innovation = system.y - system.apply(guess)
        gradient = system.correlate(innovation)
        step = conjugate_gradient(
            system.apply,
            system.correlate,
            gradient,
            _CG_TOLERANCE * norm(gradient, keepdim=True),
            _MAX_CG_STEPS,
            ridge=ridge,
            check_every=system.policy.steps_between_checks,
        )
        dof = (self.multiplicity * self.eigenvalues / (self.eigenvalues + ridge)).sum(
            1, keepdim=True
        )
        rss = norm(innovation - system.apply(step), keepdim=True).square()
        return Correction(step, dof, rss, system.y.shape[1])


LinearEstimator = Whitened | MatrixFree


def linear_estimator(system: System, keeps_small_values: bool = False) -> LinearEstimator:
    operator, y, channels = system.operator, system.y, system.model.channels
    if not operator.is_stored:
        nodes, multiplicity = _lanczos_quadrature(operator, y)
        return MatrixFree(nodes.expand(len(y), -1), (channels * multiplicity).expand(len(y), -1))
    if not isinstance(operator, BatchedMatrix):
        return _whiten_each_problem(system)
    _, whitener, eigenvalues = _spectrum(operator.matrices, keeps_small_values)
    eigenvalues = operator.of_each_problem(eigenvalues).expand(len(y), -1).repeat(1, channels)
    white_y = system.each_channel(lambda v: operator.times(v, whitener), y)
    return Whitened(white_y, eigenvalues, keeps_small_values=keeps_small_values)


def _whiten_each_problem(system: System) -> Whitened:
    """Whiten problems whose sample weights give each a matrix of its own."""
    y = system.y
    factors, spectra, white = [], [], []
    for rows, A in _weighted_matrices(system):
        V, whitener, eigenvalues = _decompose(A, equilibrate_matrices(A), system.eps)
        factors.append(cast_like(y, V.mT if _is_tall(system.operator) else whitener))
        spectra.append(cast_like(y.real, eigenvalues))
        white.append(cast_like(y, _times_factor(cast_like(A, y[rows]), whitener)))
    eigenvalues = torch.cat(spectra).repeat(1, system.model.channels)
    return Whitened(torch.cat(white), eigenvalues, torch.cat(factors).resolve_conj())


def _is_tall(operator: BatchedOperator) -> bool:
    return operator.shape[0] > operator.shape[1]


def _times_factor(vectors: Tensor, factor: Tensor) -> Tensor:
    products = matmul(vectors.reshape(len(factor), -1, factor.shape[1]), factor)
    return products.view(*vectors.shape[:-1], -1)


def _weighted_matrices(system: System) -> Iterator[tuple[slice, Tensor]]:
    """Yield the problems' matrices in double precision, in sub-batches that stay in the cache."""
    operator = system.operator
    n = operator.shape[1]
    elements = min(BLOCK_ELEMENTS, system.policy.numbers_per_sub_batch() // WHITENING_COPIES)
    size = max(1, elements // (operator.inner.shape[0] * n))
    for first in range(0, len(system.y), size):
        rows = slice(first, first + size)
        sub_batch = operator.take(rows)
        columns = torch.arange(n, device=system.y.device).expand(len(sub_batch.finite()), -1)
        yield rows, _double_copy(sub_batch.atoms(columns).mT, sub_batch.finite())


def ranks(system: System) -> Tensor:
    """Return the (B or 1,) numerical ranks of the problems' matrices, which must be stored."""
    operator = system.operator
    if not isinstance(operator, BatchedMatrix):
        by_sub_batch = [_numerical_ranks(A, system.eps) for _, A in _weighted_matrices(system)]
        return torch.cat(by_sub_batch).to(system.y.device)
    matrices = operator.matrices
    if matrices.spectrum:
        _, _, eigenvalues = matrices.spectrum
        return operator.of_each_problem((eigenvalues > 0).sum(1))
    if matrices.ranks is None:
        A = _normalized_double_copy(matrices)
        matrices.ranks = _numerical_ranks(A, system.eps).to(system.y.device)
    return operator.of_each_problem(matrices.ranks)


def scales_of(matrices: Matrices) -> Scales:
    """Return the scales that equilibrate the weighted matrices, which are cached."""
    if matrices.scales is None:
        scales = equilibrate_matrices(_normalized_double_copy(matrices))
        matrices.scales = Scales(*(cast_like(matrices.norms, side) for side in scales))
    return matrices.scales


def _numerical_ranks(A: Tensor, eps: float) -> Tensor:
    scales = equilibrate_matrices(A)
    A = _equilibrated_if_uneven(A, scales)
    # If the Gram matrix minus the cutoff has a Cholesky factor, then the rank is full. That takes
    # a fraction of the time of its eigenvalues.
    gram = _smaller_gram(A)
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal -= _eigenvalue_cutoff(eps) * diagonal.real.sum(1, keepdim=True)
    failed = torch.linalg.cholesky_ex(gram).info
    if not failed.any():
        return torch.full_like(failed, gram.shape[1], dtype=torch.int64)
    eigenvalues, _, _ = _gram_eigh(A, eps)
    return (eigenvalues > 0).sum(1)


def _equilibrated_if_uneven(A: Tensor, scales: Scales) -> Tensor:
    is_uneven = scales.is_uneven()[:, None, None]
    return scales.applied_to(A).where(is_uneven, A) if is_uneven.any() else A


def _double_copy(raw: Tensor, finite: Tensor) -> Tensor:
    """Copy matrices to double precision, with zeros in place of those that are not finite."""
    A = raw.to(with_double_precision(raw.device))
    A = A.to(torch.promote_types(raw.dtype, torch.float64), copy=True)
    return A.masked_fill_(~finite[:, None, None].to(A.device), 0)


def _normalized_double_copy(matrices: Matrices) -> Tensor:
    A = _double_copy(matrices.raw, matrices.finite)
    if matrices.weights is None:
        return A
    return A.mul_(matrices.weights.nan_to_num(0)[:, None].to(A.device))


def _smaller_gram(A: Tensor) -> Tensor:
    return matmul(A.mH, A) if A.shape[1] > A.shape[2] else matmul(A, A.mH)


def _eigenvalue_cutoff(eps: float) -> float:
    """Below this share of the largest, an eigenvalue is rounding error of A or its Gram matrix."""
    return max((_DATA_ROUNDING_ULPS * eps) ** 2, _GRAM_ROUNDING)


def _gram_eigh(A: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the (T, r) eigenvalues, their vectors, and their (T, 1, r) inverse square roots.

    An eigenvalue below the cutoff becomes 0, and so does its inverse root.
    """
    values, vectors = torch.linalg.eigh(_smaller_gram(A))
    values = torch.where(values > _eigenvalue_cutoff(eps) * values[:, -1:], values, 0)
    return values, vectors, torch.where(values > 0, values.rsqrt(), 0)[:, None, :]


def _spectrum(matrices: Matrices, keeps_small_values: bool) -> tuple[Tensor, ...]:
    """Return V (T, r, n), the map from y to whitened y (T, m, r), and the (T, r) eigenvalues.

    They are cached in `matrices`. If `keeps_small_values`, data in double precision get an SVD,
    which keeps the small singular values that a Gram matrix rounds away.
    """
    raw = matrices.raw
    is_fine = keeps_small_values and not is_single(raw)
    if cached := matrices.fine_spectrum if is_fine else matrices.spectrum:
        return cached
    A = _normalized_double_copy(matrices)
    scales = Scales(*(cast_like(A.real, side) for side in scales_of(matrices)))
    if is_fine:
        matrices.fine_spectrum = _decompose_by_svd(A, scales, _DOUBLE_ROUNDING)
        return matrices.fine_spectrum
    V, whitener, eigenvalues = _decompose(A, scales, torch.finfo(raw.dtype).eps)
    spectrum = cast_like(raw, V), cast_like(raw, whitener), cast_like(raw.real, eigenvalues)
    matrices.spectrum = tuple(tensor.resolve_conj() for tensor in spectrum)
    return matrices.spectrum


def _decompose(A: Tensor, scales: Scales, eps: float) -> tuple[Tensor, ...]:
    """Return what `_spectrum` does, for matrices in double precision whose data had this `eps`."""
    if scales.is_uneven().any():  # A Gram matrix would round the short rows or columns away.
        return _decompose_by_svd(A, scales, _eigenvalue_cutoff(eps) ** 0.5)
    eigenvalues, vectors, inverse_roots = _gram_eigh(A, eps)
    if A.shape[1] > A.shape[2]:  # The vectors are the right singular vectors of a tall A.
        whitener = matmul(A, vectors * inverse_roots**2).conj()
        return vectors.mH * (inverse_roots.mT > 0), whitener, eigenvalues
    whitener = (vectors * inverse_roots).conj()
    return matmul(whitener.mT, A), whitener, eigenvalues


def _decompose_by_svd(A: Tensor, scales: Scales, cutoff: float) -> tuple[Tensor, ...]:
    """Keep as many singular values as the equilibrated A has above `cutoff` times its largest."""
    U, values, V = torch.linalg.svd(A, full_matrices=False)
    even = _equilibrated_if_uneven(A, scales)
    even_values = values if even is A else torch.linalg.svdvals(even)
    is_kept = even_values > cutoff * even_values[:, :1]
    is_kept &= values > _DOUBLE_ROUNDING * values[:, :1]
    whitener = U.conj() * torch.where(is_kept, 1 / values, 0)[:, None]
    return V * is_kept[..., None], whitener, values.square() * is_kept


def _lanczos_quadrature(operator: BatchedOperator, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nodes and weights of a Gauss rule for sums over the eigenvalues.

    This is stochastic Lanczos quadrature. Both have one row, or one for each problem if the
    problems have their own sample weights.
    """
    diagonal, off_diagonal = (
        torch.cat(entries, 2).cpu().double().nan_to_num(0, 0) for entries in _lanczos(operator, y)
    )
    lower_triangle = diagonal.diag_embed() + off_diagonal[..., :-1].diag_embed(-1)
    nodes, vectors = torch.linalg.eigh(lower_triangle)
    mean_eigenvalue = diagonal[..., :1]
    nodes = torch.where(nodes > _UNRESOLVED * mean_eigenvalue, nodes, 0)
    weights = vectors[:, :, 0].square() * (min(operator.shape) / _LANCZOS_PROBES)
    return cast_like(y.real, nodes.flatten(1)), cast_like(y.real, weights.flatten(1))


def _lanczos(operator: BatchedOperator, y: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Tridiagonalise the smaller Gram matrix from random probes, and return the two diagonals."""

    def times_gram(v: Tensor) -> Tensor:
        if _is_tall(operator):
            return operator.correlate(operator.apply(v))
        return operator.apply(operator.correlate(v))

    matrices = 1 if operator.inner is operator else len(y)
    vector = seeded_probes((_LANCZOS_PROBES, min(operator.shape)), y).expand(matrices, -1, -1)
    vector = vector / norm(vector, keepdim=True)
    previous = 0 * vector
    beta = 0 * vector.real[:, :, :1]
    running = torch.ones_like(beta[:, :1], dtype=torch.bool)
    alphas, betas = [], []
    for _ in range(_LANCZOS_STEPS):
        w = times_gram(vector) - beta * previous
        alphas.append(dot(vector, w))
        w = w - alphas[-1] * vector
        beta = norm(w, keepdim=True)
        running &= (beta > _CG_TOLERANCE * alphas[0]).all(1, keepdim=True)
        beta = beta * running
        betas.append(beta)
        if not running.any():  # With orthogonal rows, this happens at the first step.
            break
        vector, previous = torch.where(running, w / beta, 0), vector
    return alphas, betas
