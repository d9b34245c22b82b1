"""What solvers need that run several solves on one problem and pick among the answers."""

import dataclasses
import math

import torch
from torch import Tensor

from ..core.devices import with_double_precision
from ..core.memory import amount
from ..core.precision import full_precision
from ..core.tensors import binary_scale, norm, stored_as
from ..linalg.policy import Policy
from ..operators import Dense
from ..operators.compose import ExactNorms
from ..operators.stored import written_out
from .arguments import Problems, Settings
from .result import Result


def size_of(y: Tensor) -> Tensor:
    """Each row's norm, also where its squares would overflow."""
    scale = binary_scale(y)
    return norm(y.detach() / scale) * scale[:, 0]


def relative_to_y(y: Tensor, level: float | Tensor) -> Tensor:
    return (level / size_of(y)).nan_to_num(0, 0)


def relative_noise(problems: Problems) -> Tensor:
    """(N,): the call's `noise_level` in each row, over ||y||; negative if it gave none."""
    if not problems.parameters:
        return problems.y.real.new_full((len(problems.y),), -1)
    level = problems.parameters[0][:, 0]
    return relative_to_y(problems.y, level / math.sqrt(2) if problems.split else level)


def stored_within_budget(problems: Problems, settings: Settings) -> Problems:
    """The same problems with A written out."""
    y, (m, n) = problems.y, problems.operator.shape
    if isinstance(problems.operator, Dense):
        return problems
    budget = Policy.for_device(y.device, y.dtype, settings.memory_budget).budget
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
    given, operator = problems.y, problems.operator
    y = given.to(with_double_precision(given.device))
    y = y.to(torch.promote_types(y.dtype, torch.float64))
    if isinstance(dense := operator, Dense) and y is not given:
        operator = dense._cached("double", y, lambda: Dense(stored_as(y, dense.matrix)))
    elif not operator._has_exact_norms:
        operator = operator._cached("exact", y, lambda: ExactNorms(problems.operator))
    model, eps = problems.model.on(y.device), torch.finfo(given.dtype).eps
    return dataclasses.replace(problems, operator=operator, y=y, model=model, given_eps=eps)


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
    outside = size_of((y - inside @ basis.T).flatten(0, 1)).view(*y.shape[:2], 1)
    return dataclasses.replace(
        problems, operator=short, y=torch.cat([inside, outside], 2).flatten(1)
    )


def merged(condition: Tensor, chosen: Result, other: Result, iterations: Tensor) -> Result:
    return Result(
        torch.where(condition[:, None], chosen.x, other.x),
        iterations,
        torch.where(condition, chosen.residual_norm, other.residual_norm),
        torch.where(condition, chosen.status, other.status),
    )
