"""Solving one problem in double precision on the host, where first-order steps do not finish.

An equation holds only to the rounding of its data, and on an ill-conditioned A it matters that no
more is asked. So the constraint is always a ball, ||(y - A x) / radii|| <= 1, in which the radius
of a row combines `atol` with the rounding of that row.
"""

from typing import NamedTuple

import numpy as np
import torch

from ...operators.equilibration import equilibrate_matrices
from .interior_point import Cones, solve_cone_program

EXACT_GAP = 1e-8  # The method is relied on to close the relative duality gap this far.
_DOUBLE_EPS = float(np.finfo(float).eps)
_RANK_CUTOFF = 4  # in deviations of the rounding, relative to the largest singular value
_GENEROUS_ROUNDING = 40  # times the usual, for a y whose terms cancel or that has fewer digits
_MAX_CANCELLATION = (
    10  # Terms that grow by this factor to fit y more closely are fitting its noise.
)
_FIRST_GAP = 100  # for each cone, over the cost of one term as large as y
_MAX_CLEARED = 1e-6  # A larger share of all terms is no zero, however little it costs.
_NEGLIGIBLE_ATOL = 0.01  # of the rounding
_TIE_BREAKING_COST = 1e-12
SIGNIFICANCE = 4  # A term must stand this many deviations above the rounding.


def rounding_deviation(eps: float) -> float:
    """Return a bound on the typical error in an entry of A x, over that entry of |A| |x|."""
    # In double precision, the factorisations add more than the data hold.
    return max(eps / 2, 8 * _DOUBLE_EPS)


class Answer(NamedTuple):
    x: np.ndarray
    subgradient: np.ndarray  # A^H u for a dual point u, so no entry exceeds 1
    gap: float  # relative to the l1 norm; infinite if no x was found in the ball

    def gap_at(self, x: np.ndarray) -> float:
        """Return by what share another x may exceed the least norm that gives its own A x."""
        return 1 - np.vdot(self.subgradient, x).real / abs(x).sum()


class ExactSolver:
    """Basis pursuit on one matrix in double precision, whose data had the precision `eps`."""

    def __init__(self, A: np.ndarray, eps: float, nonnegative: bool) -> None:
        self.A = A
        self.nonnegative = nonnegative
        self.deviation = rounding_deviation(eps)
        scales = equilibrate_matrices(torch.from_numpy(A)[None])
        self.row_scales, self.column_scales = (side[0].numpy() for side in scales)

    def solve(self, y: np.ndarray, atol: float, max_gap: float) -> tuple[np.ndarray, bool]:
        """Return the least x within `atol`, or among the nearest, and whether that is proven."""
        usual = self._rounding(abs(y))
        is_equality = atol <= _NEGLIGIBLE_ATOL * usual.min()
        if is_equality:
            radii = _GENEROUS_ROUNDING * usual
        else:
            radii = np.hypot(atol, self.deviation * len(y) ** 0.5 * abs(y))
        basis = self._basis_of_range()
        is_in_range = np.linalg.norm((y - _nearest(basis, y, radii)) / radii) < 1
        answer = self._in_ball(y, radii) if is_in_range else None
        if answer is None or answer.gap == np.inf:
            if self.nonnegative:
                y = self.A @ self._nearest_nonnegative(y)
            else:
                y = _nearest(basis, y, np.ones(len(y)))
            if not y.any():
                return np.zeros_like(self.A[0]), True
            # No x comes within atol, unless rounding decided that, so this y is to be met exactly.
            is_equality, radii = True, _GENEROUS_ROUNDING * self._rounding(abs(y))
            answer = self._in_ball(y, radii, is_projected=True)
        if not answer.x.any() or answer.gap > max_gap:
            return answer.x, answer.gap <= max_gap
        if is_equality:
            return self._tightened(y, radii, answer, max_gap)
        return self._without_zeros(y, radii, answer), True

    def _tightened(
        self, y: np.ndarray, radii: np.ndarray, answer: Answer, max_gap: float
    ) -> tuple[np.ndarray, bool]:
        """Go from an answer in a generous ball to one that meets y to its rounding, if any does."""
        tight_radii = self._rounding(abs(self.A) @ abs(answer.x))
        fit = self._sparsest_fit(y, tight_radii, answer.x)
        if fit is not None and answer.gap_at(fit) <= EXACT_GAP:
            return fit, True
        tight = self._in_ball(y, tight_radii)
        terms, tight_terms = (abs(a.x / self.column_scales).sum() for a in (answer, tight))
        if tight.gap <= max_gap and 0 < tight_terms <= _MAX_CANCELLATION * terms:
            answer, radii = tight, tight_radii
        fit = self._sparsest_fit(y, radii, answer.x)
        if fit is not None and answer.gap_at(fit) <= max_gap:
            return fit, True
        return self._without_zeros(y, radii, answer), True

    def _rounding(self, sizes: np.ndarray) -> np.ndarray:
        """Return the radii of a ball that holds the rounding errors of entries of these sizes."""
        # A fast transform spreads its errors over all entries, however small some of them are.
        typical = (sizes * self.row_scales).mean() / self.row_scales
        return self.deviation * len(sizes) ** 0.5 * np.maximum(sizes, typical.clip(max=sizes.max()))

    def _basis_of_range(self) -> np.ndarray:
        U, values, _ = self._svd(1 / self.row_scales)
        return U[:, values > _RANK_CUTOFF * self.deviation * values[0]] / self.row_scales[:, None]

    def _svd(self, radii: np.ndarray) -> tuple[np.ndarray, ...]:
        scaled = torch.from_numpy(self.A * self.column_scales / radii[:, None])
        U, values, V = (part.resolve_conj().numpy() for part in torch.linalg.svd(scaled, False))
        is_kept = values > _DOUBLE_EPS * values[0]
        return U[:, is_kept], values[is_kept], V[is_kept]

    def _in_ball(self, y: np.ndarray, radii: np.ndarray, is_projected: bool = False) -> Answer:
        """Minimise ||x||_1 over the ball, of a y that may have been projected on the range of A."""
        zero = np.zeros_like(self.A[0])
        if np.linalg.norm(y / radii) <= 1:
            return Answer(zero, zero, 0.0)
        terms, ball, b, outside = self._program(y, radii)
        if is_projected:  # What is still outside is the error of the weakest singular vectors.
            outside = 0.0
        if outside >= 1:
            return Answer(zero, zero, np.inf)
        # The last equation sets the head of the ball's cone to what is left of the radius.
        solution = solve_cone_program([terms, ball], np.r_[b, np.sqrt(1 - outside**2)])
        x, slack = self._entries(solution.cones[0].x), self._entries(solution.cones[0].s)
        costs = self.column_scales
        subgradient = 1 - slack / costs if self.nonnegative else -slack / costs
        return Answer(x * costs if solution.gap < np.inf else zero, subgradient, solution.gap)

    def _nearest_nonnegative(self, y: np.ndarray) -> np.ndarray:
        """Minimise ||y - A x|| over x >= 0, which is the head of the ball's cone."""
        terms, ball, b, _ = self._program(y, np.full(len(y), np.linalg.norm(y)))
        # Without any cost, x could grow for ever along a null vector of A.
        terms = terms._replace(matrix=terms.matrix[..., :-1], costs=_TIE_BREAKING_COST * terms.s)
        ball = ball._replace(matrix=ball.matrix[..., :-1], costs=ball.s)
        found = solve_cone_program([terms, ball], b).cones[0]
        is_zero = found.x / terms.x < np.minimum(found.s / terms.s, _MAX_CLEARED)
        return self._entries(np.where(is_zero, 0, found.x)) * self.column_scales

    def _program(self, y: np.ndarray, radii: np.ndarray) -> tuple[Cones, Cones, np.ndarray, float]:
        """Write the ball as V z + w / values = b, for z = x / column_scales and orthonormal rows V.

        Return the cones of z and of w, b, and the norm of the part of y that no x can fit.
        """
        U, values, V = self._svd(radii)
        inside = (y / radii) @ U.conj()
        outside = np.linalg.norm(y / radii - U @ inside) if len(values) < len(y) else 0.0
        # No z in the ball is shorter than this, and the start must be at least as large.
        least = np.linalg.norm((abs(inside) - 1).clip(0) / values)
        size = max(least, np.linalg.norm(y * self.row_scales))
        b, columns = inside / values, V.T[:, None]
        if np.iscomplexobj(V):
            columns = np.concatenate([columns, 1j * columns], 1)
            columns = np.concatenate([columns.real, columns.imag], 2)
            b, values = np.r_[b.real, b.imag], np.r_[values, values]

        # Every cone starts on its axis, with the same gap.
        gap = _FIRST_GAP * self.column_scales.max() * size
        axis = np.eye(1, 1 if self.nonnegative else columns.shape[1] + 1)
        costs = axis * self.column_scales[:, None]
        start = np.tile(axis, (len(costs), 1))
        columns = np.pad(columns, ((0, 0), (0, 0), (0, 1)))
        terms = Cones(columns, costs, start * size, start * gap / size)
        axis = np.eye(1, len(b) + 1)
        ball_columns = np.roll(np.diag(np.r_[1 / values, 1]), 1, 0)[None]
        return terms, Cones(ball_columns, 0 * axis, axis, axis * gap), b, float(outside)

    def _entries(self, cones: np.ndarray) -> np.ndarray:
        return cones[:, 1] + 1j * cones[:, 2] if cones.shape[1] == 3 else cones[:, -1]

    def _sparsest_fit(self, y: np.ndarray, radii: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        """Fit y on the largest terms of x, and drop those that only fit rounding errors.

        Return None if no such fit lies in the ball.
        """
        A, b = self.A / radii[:, None], y / radii
        lengths = np.linalg.norm(A, axis=0)
        # A second round drops the terms that came before a weak true one in the first.
        for _ in range(2):
            order = np.argsort(-abs(x) * lengths)[: min(len(b), np.count_nonzero(x))]
            last_column = np.asarray(np.linalg.qr(np.c_[A[:, order], b], mode="r"))[:, -1]
            # Entry i is the squared residual of the fit on the first i + 1 columns.
            squares = np.r_[np.cumsum(abs(last_column[::-1]) ** 2)[::-1], 0][1 : len(order) + 1]
            scores = squares + SIGNIFICANCE**2 / len(b) * np.arange(len(order))
            support = order[: np.where(squares <= 1, scores, np.inf).argmin() + 1]
            x = _refitted(A, b, x, support)
        is_allowed = not self.nonnegative or (x >= 0).all()
        return x if is_allowed and np.linalg.norm(b - A @ x) <= 1 else None

    def _without_zeros(self, y: np.ndarray, radii: np.ndarray, answer: Answer) -> np.ndarray:
        """Clear the entries that are on their way to zero, if x can then stay in the ball."""
        x, A, b = answer.x, self.A / radii[:, None], y / radii
        terms = abs(x) / self.column_scales
        slack = 1 - (answer.subgradient if self.nonnegative else abs(answer.subgradient))
        is_zero = (abs(x) < slack * abs(x).sum()) & (terms < _MAX_CLEARED * terms.sum())
        cleared = np.where(is_zero, 0, x)
        fit = _refitted(A, b, x, np.flatnonzero(~is_zero))
        # Between the two, the squared residual is least + (1 - t)^2 excess.
        least, excess = np.linalg.norm(b - A @ fit) ** 2, np.linalg.norm(A @ (fit - cleared)) ** 2
        if least > 1:
            return x
        if least + excess > 1:
            cleared = fit + np.sqrt((1 - least) / excess) * (cleared - fit)
        is_allowed = not self.nonnegative or (cleared >= 0).all()
        return cleared if is_allowed and answer.gap_at(cleared) <= EXACT_GAP else x


def _refitted(A: np.ndarray, b: np.ndarray, x: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Return the least-squares fit on `support` that is nearest to x."""
    columns, fit = A[:, support], np.zeros_like(x)
    lengths = np.linalg.norm(columns, axis=0).clip(np.finfo(float).tiny)
    change = np.linalg.lstsq(columns / lengths, b - columns @ x[support], rcond=None)[0]
    fit[support] = x[support] + change / lengths
    return fit


def _nearest(basis: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the point in the span of `basis` that minimises ||(y - point) / radii||."""
    if basis.shape[1] == len(y):
        return y
    scaled = basis / radii[:, None]
    # Householder's method keeps the short rows accurate if the long ones come first.
    order = np.argsort(-np.linalg.norm(scaled, axis=1))
    Q, R = np.linalg.qr(scaled[order])
    return basis @ np.linalg.solve(R, (y / radii)[order] @ Q.conj())
