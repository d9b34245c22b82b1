"""NIHT (Blumensath and Davies) and CGIHT (Blanchard, Tanner and Wei), which choose their steps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Unpack

from ...core.tensors import ROUNDING_ULPS, binary_scale
from ...linalg.cg import dot
from ...linalg.sparse import Count, Sparse, Support, fingerprint, largest
from ...linalg.system import Iterate, System
from ..algorithm import Algorithm, Start
from ..api import Options, run, solver
from ..engine.repetition import RecentIterates
from ..result import Result

_MARGIN, _SHRINK, _MOST_SHRINKS = 0.99, 2.0, 40  # NIHT's 1 - c and kappa


class LineSearchState(NamedTuple):
    current: Iterate
    support: Support  # on which the step is fitted
    direction: Tensor | None  # CGIHT's
    recent: RecentIterates

    @property
    def signature(self) -> Tensor:
        return self.recent.signature

    def moved_to(
        self, iterate: Iterate, iteration: int, direction: Tensor | None
    ) -> "LineSearchState":
        recent = self.recent.after(iterate, iteration)
        return LineSearchState(iterate, iterate.x.support, direction, recent)


class _LineSearch(Algorithm[LineSearchState]):
    max_iter = 300
    typical_iterations = 40
    fit_width = 0
    dense_vectors = 4
    rescalable = True

    def init(self, system: System, k: Count, start: Start) -> LineSearchState:
        # The start's largest nonzeros come first; the gradient's largest entries fill the rest.
        x, gradient = start.current.x.dense(system.n), system.gradient(start.current)
        given, slope = (system.model.scores(v / binary_scale(v)) for v in (x, gradient))
        scores = torch.where(given > 0, given, slope / binary_scale(slope) - 2)
        units = largest(system.model.with_included(scores), k)
        support = system.model.entries_of(units)
        return LineSearchState(
            start.current, support, None, RecentIterates.at_rest(system, start.current)
        )


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, and 0 for a direction that has vanished."""
    return torch.where(bottom > 0, top / torch.where(bottom > 0, bottom, 1), 0)


def _unless_fitted(system: System, support: Support, gradient: Tensor, size: Tensor) -> Tensor:
    """No step from the best fit on the support, where `size` is one rounding error over another."""
    slope, first = support.pick(gradient), support.pick(system.correlation)
    rounding = torch.minimum(
        (ROUNDING_ULPS * system.eps) ** 2 * dot(first, first), system.eps * dot(gradient, gradient)
    )
    return torch.where(dot(slope, slope) > rounding, size, 0)


def _image(system: System, support: Support, direction: Tensor) -> Tensor:
    return system.apply(Sparse(support, support.pick(direction)).dense(system.n))


@dataclass(frozen=True)
class NIHT(_LineSearch):
    """The best step along the gradient on the support, shortened if it proves too long off it."""

    def step(
        self, system: System, k: Count, state: LineSearchState, iteration: int
    ) -> LineSearchState:
        current, support = state.current, state.support
        gradient, x = system.gradient(current), current.x.dense(system.n)
        slope, image = support.pick(gradient), _image(system, support, gradient)
        size, old = _ratio(dot(slope, slope), dot(image, image)), fingerprint(support, system.n)
        for _ in range(_MOST_SHRINKS):
            iterate = system.at(system.model.threshold(x + size * gradient, k))
            move, change = iterate.x.dense(system.n) - x, iterate.residual - current.residual
            too_long = size * dot(change, change) > _MARGIN * dot(move, move)
            too_long &= (fingerprint(iterate.x.support, system.n) != old)[:, None]
            if not too_long.any():
                break
            size = torch.where(too_long, size / (_SHRINK * _MARGIN), size)
        return state.moved_to(iterate, iteration, None)


@dataclass(frozen=True)
class CGIHT(_LineSearch):
    """The best step along a direction that is conjugate, on the support, to the last one."""

    may_idle = True

    def step(
        self, system: System, k: Count, state: LineSearchState, iteration: int
    ) -> LineSearchState:
        current, support = state.current, state.support
        direction = gradient = system.gradient(current)
        image = _image(system, support, gradient)
        if state.direction is not None:
            last = _image(system, support, state.direction)
            overlap = _ratio(torch.linalg.vecdot(last, image)[:, None], dot(last, last))
            rest = image - overlap * last  # only rounding if the two are parallel, as for k = 1
            overlap = torch.where(dot(rest, rest) > system.eps * dot(image, image), overlap, 0)
            direction, image = gradient - overlap * state.direction, image - overlap * last
        slope = torch.linalg.vecdot(support.pick(direction), support.pick(gradient))[:, None]
        size = _unless_fitted(system, support, gradient, _ratio(slope, dot(image, image)))
        u = current.x.add_to(size * direction)
        iterate = system.at(system.model.threshold(u, k))
        return state.moved_to(iterate, iteration, direction)


@solver("NIHT")
def niht(A: Any, y: Any, k: Any, *, x0: Any = None, **options: Unpack[Options]) -> Result:
    """Normalised IHT (Blumensath and Davies), which finds its own step size.

    Args:
        A: the matrix, of shape (..., m, n), or an operator.
        y: the measurements, of shape (..., m).
        k: the number of nonzeros.
        x0: the starting point; zero by default.
        **options: those that all solvers take, which `hbhtp` lists.

    Returns:
        A `Result`, with an x of at most k nonzeros and a status for each problem.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> A = torch.randn(40, 100, generator=torch.manual_seed(0))
        >>> hb.niht(A, 2 * A[:, 7] - A[:, 30], k=2).selected
        [7, 30]
    """
    return run(NIHT(), A, y, k, options, x0=x0)


@solver("CGIHT")
def cgiht(A: Any, y: Any, k: Any, *, x0: Any = None, **options: Unpack[Options]) -> Result:
    """Conjugate-gradient IHT (Blanchard, Tanner and Wei), without restarts.

    Args:
        A: the matrix, of shape (..., m, n), or an operator.
        y: the measurements, of shape (..., m).
        k: the number of nonzeros.
        x0: the starting point; zero by default.
        **options: those that all solvers take, which `hbhtp` lists.

    Returns:
        A `Result`, with an x of at most k nonzeros and a status for each problem.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> A = torch.randn(40, 100, generator=torch.manual_seed(0))
        >>> hb.cgiht(A, 2 * A[:, 7] - A[:, 30], k=2).selected
        [7, 30]
    """
    return run(CGIHT(), A, y, k, options, x0=x0)
