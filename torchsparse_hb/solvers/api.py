"""The public solvers. They share their arguments, which `hbhtp` describes."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypedDict

from .algorithm import AnyAlgorithm
from .arguments import Problems, Settings, check_problems
from .heavy_ball import HBHT, HBHTP, PAPER_PARAMETERS
from .line_search import CGIHT, NIHT
from .merging import SP, CoSaMP
from .omp import OMP
from .recover import recover
from .result import Callback, Result
from .solve import solve

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Options(TypedDict, total=False):
    max_iter: int | None
    tol: float | None
    atol: float
    keep: Literal["best", "last"]
    normalize: bool | None
    callback: Callback | None
    memory_budget: int | None


def settings_from(options: Options, normalize: bool = True) -> Settings:
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        valid = ", ".join(Options.__annotations__)
        raise TypeError(f"this solver has no argument {unknown[0]!r}; all solvers take x0, {valid}")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    given.setdefault("normalize", normalize)
    return Settings(**given)


def _heavy_ball_call(
    name: str, A: Any, y: Any, k: Any, alpha: Any, beta: Any, x0: Any, x1: Any, options: Options
) -> tuple[AnyAlgorithm, Problems, Settings]:
    settings = settings_from(options, normalize=alpha is None)
    alpha = PAPER_PARAMETERS[name][0] if alpha is None else alpha
    beta = PAPER_PARAMETERS[name][1] if beta is None else beta
    algorithm: AnyAlgorithm = HBHTP() if name in ("hbhtp", "htp") else HBHT()
    return algorithm, check_problems(A, y, k, x0, x1, alpha=alpha, beta=beta), settings


def hbhtp(
    A: Any,
    y: Any,
    k: Any,
    *,
    alpha: Any = None,
    beta: Any = None,
    x0: Any = None,
    x1: Any = None,
    **options: "Unpack[Options]",
) -> Result:
    """Heavy-ball hard thresholding pursuit: find a k-sparse x with A x close to y.

    Each iteration forms u = x + alpha A^H (y - A x) + beta (x - x_previous), then fits y by least
    squares on the k largest entries of u.

    Args:
        A: (..., m, n) tensor, array or list; a sparse matrix; or an operator.
        y: (..., m) measurements. Leading dimensions broadcast with those of A.
        k: the number of nonzeros, from 0 to n. Like alpha and beta, it may be given per problem.
        alpha: the step size. Left out, it is 1.7 on columns scaled to unit norm. Given, it
            applies to A as it is.
        beta: the momentum, 0.7 by default.
        x0, x1: (..., n) the two starting points, x1 the later. One alone serves as both.
        max_iter: 50 by default for the pursuits, k for OMP and 300 for the others.
        tol: stop once ||y - A x|| <= tol ||y||. Default: 1e-5 in single, 1e-12 in double precision.
        atol: stop once ||y - A x|| <= atol.
        keep: return the iterate with the least residual ("best", default) or the "last".
        normalize: whether to work on unit-norm columns; by default unless alpha is given.
        callback: gets a `Progress` after each iteration; it may return booleans to stop problems.
        memory_budget: bytes of working memory; by default 1 GiB, or half of a GPU's free memory.
    """
    return solve(*_heavy_ball_call("hbhtp", A, y, k, alpha, beta, x0, x1, options))


def hbht(
    A: Any,
    y: Any,
    k: Any,
    *,
    alpha: Any = None,
    beta: Any = None,
    x0: Any = None,
    x1: Any = None,
    **options: "Unpack[Options]",
) -> Result:
    """Heavy-ball hard thresholding: x <- H_k(x + alpha A^H (y - A x) + beta (x - x_previous)).

    The defaults are alpha = 0.6 and beta = 0.1. See `hbhtp` for the arguments.
    """
    return solve(*_heavy_ball_call("hbht", A, y, k, alpha, beta, x0, x1, options))


def htp(
    A: Any, y: Any, k: Any, *, alpha: Any = None, x0: Any = None, **options: "Unpack[Options]"
) -> Result:
    """Hard thresholding pursuit: `hbhtp` with beta = 0, and alpha = 1 by default."""
    return solve(*_heavy_ball_call("htp", A, y, k, alpha, None, x0, None, options))


def iht(
    A: Any, y: Any, k: Any, *, alpha: Any = None, x0: Any = None, **options: "Unpack[Options]"
) -> Result:
    """Iterative hard thresholding: `hbht` with beta = 0, and alpha = 1 by default."""
    return solve(*_heavy_ball_call("iht", A, y, k, alpha, None, x0, None, options))


def omp(A: Any, y: Any, k: Any, *, x0: Any = None, **options: "Unpack[Options]") -> Result:
    """Orthogonal matching pursuit: add the column most like the residual and refit, k times.

    The nonzeros of `x0` are taken first, largest first. See `hbhtp` for the arguments.
    """
    return solve(OMP(), check_problems(A, y, k, x0), settings_from(options))


def sp(A: Any, y: Any, k: Any, *, x0: Any = None, **options: "Unpack[Options]") -> Result:
    """Subspace pursuit: add k columns, fit, keep the k largest entries, refit. See `hbhtp`."""
    return solve(SP(), check_problems(A, y, k, x0), settings_from(options))


def cosamp(A: Any, y: Any, k: Any, *, x0: Any = None, **options: "Unpack[Options]") -> Result:
    """CoSaMP: add 2k columns, fit, keep the k largest entries. See `hbhtp` for the arguments."""
    return solve(CoSaMP(), check_problems(A, y, k, x0), settings_from(options))


def niht(A: Any, y: Any, k: Any, *, x0: Any = None, **options: "Unpack[Options]") -> Result:
    """Normalised IHT (Blumensath and Davies), which finds its step size. See `hbhtp`."""
    return solve(NIHT(), check_problems(A, y, k, x0), settings_from(options))


def cgiht(A: Any, y: Any, k: Any, *, x0: Any = None, **options: "Unpack[Options]") -> Result:
    """Conjugate-gradient IHT (Blanchard, Tanner and Wei), without restarts. See `hbhtp`."""
    return solve(CGIHT(), check_problems(A, y, k, x0), settings_from(options))


SOLVERS: dict[str, Callable[..., Result]] = {
    solver.__name__: solver
    for solver in (recover, hbhtp, hbht, htp, iht, omp, sp, cosamp, niht, cgiht)
}


def solver_named(name: str) -> Callable[..., Result]:
    if not isinstance(name, str) or name.lower() not in SOLVERS:
        raise ValueError(f"unknown algorithm {name!r}; choose from {', '.join(SOLVERS)}")
    return SOLVERS[name.lower()]
