"""A primal-dual interior-point method for one second-order cone program, in NumPy.

It minimises <c, x> subject to G x = b, with each (head, tail) of x in the cone head >= ||tail||. A
cone with no tail is a non-negative number. The steps are Mehrotra's predictor and corrector under
the scaling of Nesterov and Todd, as in Vandenberghe, "The CVXOPT linear and quadratic cone program
solvers" (2010). Their number hardly depends on the condition of G, or on the sizes of the costs.
"""

from typing import NamedTuple

import numpy as np
import torch

_MAX_STEPS = 80
_SMALLEST_GAP = 1e-13  # relative to the objective; rounding ends the progress about here
_SHARE_OF_STEP = 0.99  # of the way to the boundary
_MAX_INFEASIBILITY = 1e-10  # relative to the terms of each equation
_DIVERGENCE = 1e20  # The gap of an infeasible program grows without bound.
_ROUNDING = 16 * np.finfo(float).eps


class Cones(NamedTuple):
    """N cones of dimension d, of whose entries the last a appear in the equations."""

    matrix: np.ndarray  # (N, a, equations): their columns of G
    costs: np.ndarray  # (N, d)
    x: np.ndarray  # (N, d)
    s: np.ndarray  # (N, d): the dual slack, which ends as c - G^T u


class Solution(NamedTuple):
    cones: list[Cones]
    # Relative to the objective, and less what the rounding of b explains. It is infinite if no
    # iterate was feasible.
    gap: float


def solve_cone_program(cones: list[Cones], b: np.ndarray) -> Solution:
    """Start from any x and s inside the cones, and return the feasible iterate of least gap."""
    best, least_gap, u = Solution(cones, np.inf), np.inf, np.zeros_like(b)
    max_gap = _DIVERGENCE * sum(np.vdot(block.x, block.s) for block in cones)
    # Rounding ends a run by putting a point on the boundary, which shows as a NaN.
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            gap = sum(np.vdot(block.x, block.s) for block in cones)
            if not 0 < gap < max_gap:
                break
            objective = sum(np.vdot(block.x, block.costs) for block in cones)
            residual, is_feasible = _primal_residual(cones, b)
            dual_residuals = [_dual_residual(block, u) for block in cones]
            # The objective and the dual bound differ by the gap, and by this much more.
            error = sum(
                np.vdot(abs(block.x), abs(dual))
                for block, dual in zip(cones, dual_residuals, strict=True)
            )
            if is_feasible and gap + error < least_gap * objective:
                least_gap = (gap + error) / objective
                best = Solution(cones, least_gap - _ROUNDING * float(abs(u) @ abs(b)) / objective)
            if least_gap <= _SMALLEST_GAP:
                break
            cones, du = _step(cones, residual, dual_residuals, gap)
            u = u + du
    return best


def _primal_residual(cones: list[Cones], b: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return b - G x, and whether it is negligible."""
    residual, size = b.copy(), abs(b)
    for matrix, _, x, _ in cones:
        columns, entries = matrix.reshape(-1, len(b)), x[:, -matrix.shape[1] :].ravel()
        residual -= entries @ columns
        size += np.linalg.norm(entries) * abs(columns).max(0)
    return residual, bool((abs(residual) <= _MAX_INFEASIBILITY * size).all())


def _dual_residual(block: Cones, u: np.ndarray) -> np.ndarray:
    """Return c - G^T u - s without its rounding, which may be far above the s of a cheap cone."""
    residual, size = block.costs - block.s, abs(block.costs) + abs(block.s)
    columns, (count, width, _) = block.matrix.reshape(-1, len(u)), block.matrix.shape
    residual[:, -width:] -= (columns @ u).reshape(count, width)
    size[:, -width:] += (abs(columns) @ abs(u)).reshape(count, width)
    return residual - residual.clip(-_ROUNDING * size, _ROUNDING * size)


def _step(
    cones: list[Cones], residual: np.ndarray, dual_residuals: list[np.ndarray], gap: float
) -> tuple[list[Cones], np.ndarray]:
    """Return the next point, and the change in u.

    The step is found in scaled variables, in which x and s are the same point.
    """
    scalings, inverses, points = zip(*(_scaling(block.x, block.s) for block in cones), strict=True)
    newton = _NewtonSystem([block.matrix for block in cones], scalings, residual)
    shifts = list(map(_times, scalings, dual_residuals))

    def direction(sums: list[np.ndarray]) -> _Direction:
        dx, du = newton.solve(list(map(np.subtract, sums, shifts)))
        ds = list(map(np.subtract, sums, dx))
        return _Direction(dx, ds, du, max(map(_inverse_step_to_boundary, points * 2, dx + ds)))

    predictor = direction([-point for point in points])
    centering = (1 - 1 / max(predictor.overshoot, 1)) ** 3 * gap / sum(map(len, points))
    sums = []
    for point, dx, ds in zip(points, predictor.dx, predictor.ds, strict=True):
        target = -_jordan_product(dx, ds)
        target[:, 0] += centering
        sums.append(_jordan_quotient(target, point) - point)
    step = direction(sums)
    length = _SHARE_OF_STEP / max(step.overshoot, _SHARE_OF_STEP)
    unscaled = zip(
        cones, map(_times, scalings, step.dx), map(_times, inverses, step.ds), strict=True
    )
    moved = [
        block._replace(x=block.x + length * dx, s=block.s + length * ds)
        for block, dx, ds in unscaled
    ]
    return moved, length * step.du


class _Direction(NamedTuple):
    dx: list[np.ndarray]
    ds: list[np.ndarray]
    du: np.ndarray
    overshoot: float  # how many times the full step is longer than the way to the boundary


class _NewtonSystem:
    """Finds the dx nearest to a given vector with G W dx = residual, by a QR factorisation.

    The normal equations would square a condition number that grows as the gap closes.
    """

    def __init__(
        self, matrices: list[np.ndarray], scalings: tuple[np.ndarray, ...], residual: np.ndarray
    ) -> None:
        # G W has only a independent columns for each cone, so the others are rotated away.
        self._bases, blocks = [], []
        for matrix, W in zip(matrices, scalings, strict=True):
            basis, factor = None, W
            if matrix.shape[1] < W.shape[1]:
                basis, factor = np.linalg.qr(W[:, :, -matrix.shape[1] :])
            self._bases.append(basis)
            block = factor * matrix if matrix.shape[1] == 1 else factor @ matrix
            blocks.append(block.reshape(-1, len(residual)))
        self._ends = np.cumsum([len(block) for block in blocks])
        stacked = np.concatenate(blocks)
        self._lengths = lengths = np.sqrt(np.einsum("ij,ij->j", stacked, stacked))
        stacked /= lengths
        # Householder's method keeps the short rows accurate if the long ones come first.
        self._order = np.argsort(-np.einsum("ij,ij->i", stacked, stacked))
        self._reflectors = torch.geqrf(torch.from_numpy(stacked[self._order]))
        self._triangle = triangle = self._reflectors[0][: len(residual)]
        right = torch.from_numpy(residual / lengths)[:, None]
        self._fixed = torch.linalg.solve_triangular(triangle.mT, right, upper=False)

    def solve(self, near: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """Return dx, and the du for which it is near + (G W)^T du."""
        reduced = [
            v if basis is None else _times(basis.swapaxes(1, 2), v)
            for basis, v in zip(self._bases, near, strict=True)
        ]
        flat = np.concatenate([v.ravel() for v in reduced])
        rotated = torch.ormqr(
            *self._reflectors, torch.from_numpy(flat[self._order, None]), transpose=True
        )
        equations = len(self._fixed)
        change = torch.zeros_like(rotated)
        change[:equations] = self._fixed - rotated[:equations]
        du = torch.linalg.solve_triangular(self._triangle, change[:equations], upper=True)
        flat[self._order] = torch.ormqr(*self._reflectors, change).numpy()[:, 0]
        dx = []
        for basis, v, part in zip(self._bases, near, np.split(flat, self._ends[:-1]), strict=True):
            by_cone = part.reshape(len(v), -1)
            dx.append(v + (by_cone if basis is None else _times(basis, by_cone)))
        return dx, du.numpy()[:, 0] / self._lengths


def _scaling(x: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the symmetric (N, d, d) matrices W and their inverses, and W s, which is W^-1 x."""
    x_size, s_size = _cone_norm(x), _cone_norm(s)
    x, s = x / x_size, s / s_size
    gamma = np.sqrt((1 + _dot(x, s)) / 2)
    signs = np.r_[1, -np.ones(x.shape[1] - 1)]
    # W is a multiple of the hyperbolic reflection along v.
    v = (x + signs * s) / (2 * gamma)
    v[:, 0] += 1
    reflection = v[:, :, None] * (v / v[:, :1])[:, None] - np.diag(signs)
    ratio = np.sqrt(x_size / s_size)[:, :, None]
    point = ((gamma + x[:, :1]) * s + (gamma + s[:, :1]) * x) / (x[:, :1] + s[:, :1] + 2 * gamma)
    point[:, :1] = gamma
    return (
        reflection * ratio,
        reflection * np.outer(signs, signs) / ratio,
        point * np.sqrt(x_size * s_size),
    )


def _inverse_step_to_boundary(point: np.ndarray, step: np.ndarray) -> float:
    """Return the least t for which point + step / t lies in the cones."""
    size = _cone_norm(point)
    point, step = point / size, step / size
    head = point[:, :1] * step[:, :1] - _dot(point[:, 1:], step[:, 1:])
    tail = step[:, 1:] - (head + step[:, :1]) / (point[:, :1] + 1) * point[:, 1:]
    return float((np.sqrt(_dot(tail, tail)) - head).max())


def _jordan_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    product = a[:, :1] * b + b[:, :1] * a
    product[:, :1] = _dot(a, b)
    return product


def _jordan_quotient(product: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Return the b whose Jordan product with `a` is `product`."""
    head = (a[:, :1] * product[:, :1] - _dot(a[:, 1:], product[:, 1:])) / _cone_norm(a) ** 2
    quotient = (product - head * a) / a[:, :1]
    quotient[:, :1] = head
    return quotient


def _cone_norm(v: np.ndarray) -> np.ndarray:
    """Return sqrt(head^2 - ||tail||^2), as (N, 1)."""
    tail = np.sqrt(_dot(v[:, 1:], v[:, 1:]))
    return np.sqrt(v[:, :1] - tail) * np.sqrt(v[:, :1] + tail)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)
