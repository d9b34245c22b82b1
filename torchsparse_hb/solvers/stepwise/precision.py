"""The form in which a search takes its problems, in double precision, and the way back."""

import dataclasses

import torch
from torch import Tensor

from ...core.devices import with_double_precision
from ...core.memory import amount
from ...core.precision import full_precision
from ...core.tensors import ROUNDING_ULPS, safe_norm, stored_as
from ...operators import Dense
from ...operators.compose import ExactNorms
from ...operators.stored import written_out
from ..problems import Problems
from ..result import Result, Status
from ..settings import Settings

# What double precision adds to a residual, as shares of the tolerance and of ||y||.
_ROUNDING_OF_TOL, _ROUNDING_OF_Y = 1e-9, 1e-15


def stored_within_budget(problems: Problems, settings: Settings) -> Problems:
    """The same problems with A written out."""
    y, (m, n) = problems.y, problems.operator.shape
    if isinstance(problems.operator, Dense):
        return problems
    budget = settings.budget_on(y.device)
    if (needed := 3 * m * n * double_size(y)) > budget:
        raise ValueError(
            f"this solver stores the columns of A, which needs {amount(needed)} and the budget is "
            f"{amount(budget)}; raise memory_budget, or use hb.recover"
        )
    with full_precision(y.device):
        stored = written_out(problems.operator, y.detach())
    return dataclasses.replace(problems, operator=stored, reuses_operator=False)


def double_size(like: Tensor) -> int:
    """The bytes of one of its numbers in double precision."""
    return torch.promote_types(like.dtype, torch.float64).itemsize


def in_double(problems: Problems) -> Problems:
    """The same problems in double precision, on the host if their device has none."""
    given, operator = problems.y, problems.base
    y = given.to(with_double_precision(given.device))
    y = y.to(torch.promote_types(y.dtype, torch.float64))
    if isinstance(dense := operator, Dense) and y is not given:
        operator = dense._cached("double", y, lambda: Dense(stored_as(y, dense.matrix)))
    elif not problems.operator._has_exact_norms:
        operator = operator._cached("exact", y, lambda: ExactNorms(problems.base))
    model, eps = problems.model.on(y.device), torch.finfo(given.dtype).eps
    ridge = None if problems.ridge is None else stored_as(y.real, problems.ridge)
    work = dataclasses.replace(problems, y=y, model=model, given_eps=eps, ridge=ridge)
    return work.on_base(operator)


def with_few_rows(problems: Problems) -> Problems:
    """Problems on a tall, stored A as ones on n + 1 rows, where each x has the same residual."""
    operator, (m, n) = problems.operator, problems.operator.shape
    if not isinstance(operator, Dense) or m < 2 * n + 2 or problems.requires_grad:
        return problems
    matrices = operator._distinct(problems.y)
    if matrices.numel() > m * n:
        return problems

    def factored() -> tuple[Tensor, Dense]:
        basis, triangle = torch.linalg.qr(matrices.reshape(m, n))
        return basis, Dense(torch.cat([triangle, triangle.new_zeros(1, n)]))

    basis, short = operator._cached("few rows", problems.y, factored)
    y = problems.y.unflatten(1, (-1, m))
    inside = y @ basis.conj()
    outside = safe_norm((y - inside @ basis.T).flatten(0, 1)).view(*y.shape[:2], 1)
    return dataclasses.replace(
        problems, operator=short, y=torch.cat([inside, outside], 2).flatten(1)
    )


def rounded_result(
    found: Result, work: Problems, like: Tensor, tol: Tensor, inexact: Status
) -> Result:
    """The result as `like` is stored, with the residual and the status that x then has.

    Large coefficients that cancel, as on a coherent dictionary, lose an exact fit by rounding.
    """
    x = stored_as(like, found.x)
    with torch.no_grad(), full_precision(work.y.device):
        rounded = stored_as(work.y, x)
        image = work.flattened(work.operator._forward(work.with_channels_first(rounded)))
        left, size = safe_norm(work.y - image), safe_norm(work.y)
        lost = found.status == Status.NON_FINITE
        if x is not found.x:
            error = safe_norm(rounded - found.x)
            lost |= ~(error <= ROUNDING_ULPS * work.given_eps * safe_norm(found.x))
    missed = (found.status == Status.CONVERGED) & (
        left > (tol * (1 + _ROUNDING_OF_TOL) + _ROUNDING_OF_Y) * size
    )
    status = found.status.masked_fill(missed & found.iterations.bool(), inexact)
    status.masked_fill_(lost, Status.NON_FINITE)
    x = x.masked_fill(lost[:, None].to(x.device), torch.nan) if lost.any() else x
    left = stored_as(like.real, left.masked_fill_(lost, torch.nan))
    return Result(x, found.iterations.to(like.device), left, status.to(like.device))
