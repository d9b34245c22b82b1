"""What solvers need that run several solves on one problem and pick among the answers."""

import dataclasses
import math

import torch
from torch import Tensor

from ..core.devices import with_double_precision
from ..core.memory import amount
from ..core.precision import full_precision
from ..core.tensors import binary_scale, norm
from ..linalg.policy import Policy
from ..operators import Dense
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


def _room_to_write_out(problems: Problems, settings: Settings) -> tuple[int, int]:
    """The bytes that A and its prepared copy take in double precision, and the budget."""
    y, (m, n) = problems.y, problems.operator.shape
    budget = Policy.for_device(y.device, y.dtype, settings.memory_budget).budget
    return 3 * m * n * (16 if y.is_complex() else 8), budget


def can_store(problems: Problems, settings: Settings) -> bool:
    needed, budget = _room_to_write_out(problems, settings)
    return isinstance(problems.operator, Dense) or needed <= budget


def in_double(problems: Problems, settings: Settings) -> Problems:
    """The same problems in double precision, with A stored."""
    if not can_store(problems, settings):
        needed, budget = _room_to_write_out(problems, settings)
        raise ValueError(
            f"this solver stores the columns of A, which needs {amount(needed)} and the budget is "
            f"{amount(budget)}; raise memory_budget, or use hb.recover"
        )
    y = problems.y.to(with_double_precision(problems.y.device))
    y = y.to(torch.promote_types(y.dtype, torch.float64))
    with full_precision(y.device):
        stored = written_out(problems.operator, y if y.device == problems.y.device else problems.y)
    if stored.matrix.device.type == "mps":
        stored = Dense(stored.matrix.to(y.device))
    return dataclasses.replace(problems, operator=stored, y=y, model=problems.model.on(y.device))


def with_few_rows(problems: Problems) -> Problems:
    """Problems on a tall, stored A as ones on n + 1 rows, where each x has the same residual."""
    operator, (m, n) = problems.operator, problems.operator.shape
    assert isinstance(operator, Dense)
    if m < 2 * n + 2 or operator.matrix.ndim > 2 or problems.requires_grad:
        return problems
    basis, triangle = torch.linalg.qr(operator._distinct(problems.y))
    y = problems.y.unflatten(1, (-1, m))
    inside = y @ basis.conj()
    outside = size_of((y - inside @ basis.T).flatten(0, 1)).view(*y.shape[:2], 1)
    short = Dense(torch.cat([triangle, triangle.new_zeros(1, n)]))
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


def in_layout(flat: Result, settings: Settings) -> Result:
    if settings.layout == torch.strided:
        return flat
    return dataclasses.replace(flat, x=flat.x.to_sparse())
