"""Cutting up a call for solvers that hold whole answers of several solves, within the budget."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.memory import completes
from ...core.tensors import large_zeros, sparse_tensor
from ...linalg.policy import LEAST_BUDGET, Policy
from ...linalg.sparse import take
from ...operators import Dense
from ..arguments import Problems, Settings
from ..result import Callback, Progress, Result, Status
from .gradients import NEEDS_DENSE
from .stack import Stack
from .weighting import kinds_of, on_own_rows, on_shared_rows, tables_of_a_kind

# Of 8 bytes, for a problem with weights: as long as y, for its own rows; and as x, for its norms.
_OWN_ROWS, _OWN_COLUMNS = 6, 6

# Gets some problems, the settings for them, and their rows in the call; gives a flat, dense result.
SolvePiece = Callable[[Problems, Settings, Tensor], Result]


def in_pieces(
    solve: SolvePiece,
    problems: Problems,
    settings: Settings,
    per_problem: int = 1,
    per_matrix: int = 1,
    counts_rows: bool = False,
) -> Result:
    """The flat result. `solve` holds about so many bytes for each problem and each matrix.

    Those get half of the budget, and the solves within it the other half. Weights are applied here.
    If `solve` `counts_rows`, the problems of a piece have equally many, and so no padding.
    """
    if problems.requires_grad and settings.layout != torch.strided:
        raise ValueError(NEEDS_DENSE)
    problems = on_shared_rows(problems, settings)
    y, (m, n), kinds = problems.y, problems.operator.shape, None
    policy = Policy.for_device(y.device, y.dtype, settings.memory_budget)
    if problems.scales is not None and len(y):
        kinds = kinds_of(problems, counts_rows)
        per_problem += 8 * problems.model.channels * (_OWN_ROWS * m + _OWN_COLUMNS * n)
        per_matrix = max(per_matrix, y.element_size() * m * n)
    budget, results = policy.budget, []

    def solved(piece: Problems, rows: Tensor) -> tuple[Tensor, Result]:
        inner = dataclasses.replace(
            settings,
            memory_budget=max(1, budget // 2),
            layout=torch.strided,
            callback=settings.callback and partial(_in_the_call, settings.callback, rows),
        )
        return rows, solve(piece, inner, rows)

    def attempt() -> None:
        room = budget // 2 if kinds is None else policy.within_cache(budget // 2)
        pieces = _pieces(problems, kinds, max(1, room // per_problem), budget // 2 // per_matrix)
        results.append(_joined(itertools.starmap(solved, pieces), problems, settings.layout))

    while not completes(attempt, can_shrink=budget > LEAST_BUDGET):
        budget //= 2
    return results[0]


def _in_the_call(callback: Callback, rows: Tensor, progress: Progress) -> Any:
    problems = rows[progress.problems.to(rows.device)].to(progress.problems.device)
    return callback(dataclasses.replace(progress, problems=problems))


def _pieces(
    problems: Problems, kinds: np.ndarray | None, most: int, most_matrices: int
) -> Iterator[tuple[Problems, Tensor]]:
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
        if stack is not None:
            operator = stack.as_operator(numbers, reused)
        shared = dataclasses.replace(problems, operator=operator, reuses_operator=reused)
        if kinds is None:
            yield from _cut(shared, members, most)
            continue
        for matrices, table, kind in tables_of_a_kind(members, kinds):
            some = shared
            if isinstance(operator, Dense) and len(matrices) < len(numbers):
                some = shared.on_base(Dense(operator.matrix[matrices]))
            for piece, rows in _cut(some, table, most):
                yield on_own_rows(piece, kind), rows


def _cut(problems: Problems, members: np.ndarray, most: int) -> Iterator[tuple[Problems, Tensor]]:
    tables, scales = np.array_split(members, -(-members.shape[1] // most), axis=1), problems.scales
    for table in tables:
        listed = table.ravel()
        rows = torch.from_numpy(listed).to(problems.y.device)
        each = {name: getattr(problems, name) for name in ("y", "parameters", "starts", "ridge")}
        each["scales"] = None if scales is None else scales.expand(len(problems.y), -1)
        piece = dataclasses.replace(
            problems,
            batch_shape=table.shape,
            k=problems.k[listed],
            expected_solves=len(tables),
            **{name: take(value, rows) for name, value in each.items()},
        )
        yield piece, rows


def _is_everyone(rows: Tensor, count: int) -> bool:
    return len(rows) == count and bool((rows.diff() == 1).all())


def _joined(
    solved: Iterator[tuple[Tensor, Result]], problems: Problems, layout: torch.layout
) -> Result:
    y, n = problems.y, problems.model.channels * problems.model.n
    counts = y.new_zeros(len(y), dtype=torch.int64)
    x = large_zeros(y, len(y), n if layout == torch.strided else 0)
    # Problems with nothing measured are in no piece.
    whole = Result(x, counts, y.real.new_zeros(len(y)), counts + Status.NO_DATA)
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
