"""Converting problems to dense double precision for the search, and its results back again."""

import dataclasses

import torch
from torch import Tensor

from ...core.devices import with_double_precision
from ...core.memory import amount
from ...core.precision import full_precision
from ...core.tensors import ROUNDING_ULPS, cast_like, safe_norm
from ...operators import Dense
from ...operators.compose import ExactNorms
from ...operators.stored import to_dense_operator
from ..problems import Problems
from ..result import Result, Status
from ..settings import Settings

# Rounding in double precision may add these fractions of the tolerance and of ||y|| to a residual.
_ROUNDING_OF_TOL, _ROUNDING_OF_Y = 1e-9, 1e-15


def stored_within_budget(problems: Problems, settings: Settings) -> Problems:
    """Return the problems with A as a dense matrix, or raise if the budget has no room for it."""
    if isinstance(problems.operator, Dense):
        return problems
    y = problems.y
    m, n = problems.operator.shape
    budget = settings.budget_on(y.device)
    needed = 3 * m * n * double_size(y)
    if needed > budget:
        raise ValueError(
            f"this solver stores the columns of A, which needs {amount(needed)} and the budget is "
            f"{amount(budget)}; raise memory_budget, or use hb.recover"
        )
    with full_precision(y.device):
        stored = to_dense_operator(problems.operator, y.detach())
    return dataclasses.replace(problems, operator=stored, reuses_operator=False)


def double_size(like: Tensor) -> int:
    """Return the bytes that one entry of `like` takes in double precision."""
    return torch.promote_types(like.dtype, torch.float64).itemsize


def in_double(problems: Problems) -> Problems:
    """Return the problems in double precision, on the host if their device lacks it."""
    given, operator = problems.y, problems.base
    y = given.to(with_double_precision(given.device))
    y = y.to(torch.promote_types(y.dtype, torch.float64))
    if isinstance(dense := operator, Dense) and y is not given:
        operator = dense._cached("double", y, lambda: Dense(cast_like(y, dense.matrix)))
    elif not problems.operator._has_exact_norms:
        operator = operator._cached("exact", y, lambda: ExactNorms(problems.base))
    model = problems.model.on(y.device)
    eps = torch.finfo(given.dtype).eps
    ridge = None if problems.ridge is None else cast_like(y.real, problems.ridge)
    work = dataclasses.replace(problems, y=y, model=model, given_eps=eps, ridge=ridge)
    return work.on_base(operator)


def reduced_by_qr(problems: Problems) -> Problems:
    """Reduce problems that share a tall A = Q R to n + 1 rows, keeping each x's residual norm.

    The matrix becomes R above a row of zeros, and y becomes Q^H y above ||y - Q Q^H y||.
    """
    operator = problems.operator
    m, n = operator.shape
    if not isinstance(operator, Dense) or m < 2 * n + 2 or problems.requires_grad:
        return problems
    matrices = operator._distinct(problems.y)
    if matrices.numel() > m * n:
        return problems

    def factored() -> tuple[Tensor, Dense]:
        basis, triangle = torch.linalg.qr(matrices.reshape(m, n))
        return basis, Dense(torch.cat([triangle, triangle.new_zeros(1, n)]))

    basis, reduced = operator._cached("few rows", problems.y, factored)
    y = problems.y.unflatten(1, (-1, m))
    inside = y @ basis.conj()
    outside = safe_norm((y - inside @ basis.T).flatten(0, 1)).view(*y.shape[:2], 1)
    reduced_y = torch.cat([inside, outside], 2).flatten(1)
    return dataclasses.replace(problems, operator=reduced, y=reduced_y)


def rounded_result(
    found: Result, work: Problems, like: Tensor, tol: Tensor, inexact: Status
) -> Result:
    """Round x to the precision of `like`, and return it with the residual and status it then has.

    Large coefficients that cancel, as on a coherent dictionary, can lose an exact fit by rounding.
    Such a problem gets the status `inexact`, and one whose x leaves the range gets NON_FINITE.
    """
    x = cast_like(like, found.x)
    with torch.no_grad(), full_precision(work.y.device):
        rounded = cast_like(work.y, x)
        fitted = work.flattened(work.operator._forward(work.with_channels_first(rounded)))
        residual_norm, y_norm = safe_norm(work.y - fitted), safe_norm(work.y)
        non_finite = found.status == Status.NON_FINITE
        if x is not found.x:
            error = safe_norm(rounded - found.x)
            non_finite |= ~(error <= ROUNDING_ULPS * work.given_eps * safe_norm(found.x))
    allowed = (tol * (1 + _ROUNDING_OF_TOL) + _ROUNDING_OF_Y) * y_norm
    lost_exact_fit = (found.status == Status.CONVERGED) & (residual_norm > allowed)
    status = found.status.masked_fill(lost_exact_fit & found.iterations.bool(), inexact)
    status.masked_fill_(non_finite, Status.NON_FINITE)
    if non_finite.any():
        x = x.masked_fill(non_finite[:, None].to(x.device), torch.nan)
    residual_norm = cast_like(like.real, residual_norm.masked_fill_(non_finite, torch.nan))
    return Result(x, found.iterations.to(like.device), residual_norm, status.to(like.device))
