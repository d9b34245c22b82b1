"""Cutting up a call for solvers that hold whole answers of several solves, within the budget."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ...core.memory import completes
from ...core.tensors import large_zeros, sparse_tensor
from ...linalg.policy import LEAST_BUDGET, Policy
from ...linalg.sparse import take
from ...operators import Dense
from ..arguments import Problems, Settings
from ..result import Result
from .stack import Stack

# Gets some problems, the settings for them, and their rows in the call; gives a flat, dense result.
SolvePiece = Callable[[Problems, Settings, Tensor], Result]


def in_pieces(
    solve: SolvePiece, problems: Problems, settings: Settings, per_problem: int, per_matrix: int
) -> Result:
    """The flat result. `solve` holds about so many bytes for each problem and each matrix.

    Those get half of the budget, and the solves within it the other half.
    """
    y = problems.y
    budget = Policy.for_device(y.device, y.dtype, settings.memory_budget).budget
    results: list[Result] = []

    def attempt() -> None:
        inner = dataclasses.replace(
            settings, memory_budget=max(1, budget // 2), layout=torch.strided
        )
        pieces = _pieces(problems, max(1, budget // 2 // per_problem), budget // 2 // per_matrix)
        solved = ((rows, solve(piece, inner, rows)) for piece, rows in pieces)
        results.append(_joined(solved, problems, settings.layout))

    while not completes(attempt, can_shrink=budget > LEAST_BUDGET):
        budget //= 2
    return results[0]


def _pieces(problems: Problems, most: int, most_matrices: int) -> Iterator[tuple[Problems, Tensor]]:
    """Each has the batch shape (matrices, problems on each)."""
    operator, count = problems.operator, len(problems.y)
    if count == 0:
        return
    stack = Stack(problems) if isinstance(operator, Dense) else None
    if stack is None:
        groups = iter([(range(1), np.arange(count)[None])])
    else:
        groups = stack.groups(max(1, min(most_matrices, most // (count // len(stack)))))
    for numbers, members in groups:
        reused = problems.reuses_operator and (stack is None or len(numbers) == len(stack))
        tables = np.array_split(members, -(-members.shape[1] // most), axis=1)
        if stack is not None:
            operator = stack.as_operator(numbers, reused)
        shared = dataclasses.replace(
            problems, operator=operator, reuses_operator=reused, expected_solves=len(tables)
        )
        for table in tables:
            yield _taken(shared, table)


def _taken(problems: Problems, table: np.ndarray) -> tuple[Problems, Tensor]:
    listed = table.ravel()
    rows = torch.from_numpy(listed).to(problems.y.device)
    piece = dataclasses.replace(
        problems,
        batch_shape=table.shape,
        y=problems.y.index_select(0, rows),
        k=problems.k[listed],
        parameters=take(problems.parameters, rows),
    )
    return piece, rows


def _is_everyone(rows: Tensor, count: int) -> bool:
    return len(rows) == count and bool((rows.diff() == 1).all())


def _joined(
    solved: Iterator[tuple[Tensor, Result]], problems: Problems, layout: torch.layout
) -> Result:
    y, n = problems.y, problems.model.channels * problems.model.n
    counts = y.new_zeros(len(y), dtype=torch.int64)
    x = large_zeros(y, len(y), n if layout == torch.strided else 0)
    whole = Result(x, counts, y.real.new_zeros(len(y)), counts.clone())
    places, values = [counts.new_zeros(2, 0)], [y.new_zeros(0)]
    for rows, part in solved:
        if layout == torch.strided and _is_everyone(rows, len(y)):
            return part
        for name in ("iterations", "residual_norm", "status"):
            getattr(whole, name)[rows] = getattr(part, name)
        if layout == torch.strided:
            x[rows] = part.x
        else:
            own, columns = part.x.nonzero().T
            places.append(torch.stack([rows[own], columns]))
            values.append(part.x[own, columns])
    if layout == torch.strided:
        return whole
    listed = torch.cat(places, 1)
    order = (listed[0] * n + listed[1]).argsort()
    x = sparse_tensor(listed[:, order], torch.cat(values)[order], (len(y), n))
    return dataclasses.replace(whole, x=x)
