"""Cutting up a call for solvers that hold whole answers of several solves, within the budget."""

import dataclasses
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import large_zeros, sparse_tensor
from ...core.transfers import as_index
from ...linalg.policy import Policy
from ...linalg.sparse import take
from ...operators import Dense
from ..problems import Problems
from ..result import Callback, Progress, Result, Status
from ..settings import Settings
from .splitter import Footprint, Share, Task, in_parts
from .weighting import kinds_of, on_shared_rows, on_weighted_rows, tables_of_a_kind

# Of 8 bytes, for a problem with weights: as long as y, for its own rows; and as x, for its norms.
_OWN_ROWS, _OWN_COLUMNS = 6, 6

# Gets some problems, the settings for them, and their rows in the call; gives a flat, dense result.
SolvePiece = Callable[[Problems, Settings, Tensor], Result]


def solve_in_chunks(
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
    problems = on_shared_rows(problems, settings)
    y, (m, n), kinds = problems.y, problems.operator.shape, None
    budget = settings.budget_on(y.device)
    footprint = Footprint(2 * per_problem, per_matrix)  # as much again for the solves
    if problems.scales is not None and len(y):
        kinds = kinds_of(problems, counts_rows)
        per_problem += 8 * problems.model.channels * (_OWN_ROWS * m + _OWN_COLUMNS * n)
        cached = Policy.for_device(y.device, y.dtype, budget).within_cache(budget) // per_problem
        footprint = Footprint(2 * per_problem, max(per_matrix, y.itemsize * m * n), cached)
    joined = _Joined(problems, settings.layout)
    task = partial(_Pieces, solve, settings, footprint, kinds, joined)
    in_parts(task, problems, budget, None)
    return joined.result()


@dataclasses.dataclass
class _Pieces(Task):
    """Each piece has the batch shape (matrices, problems on each)."""

    _solve: SolvePiece
    _settings: Settings
    _footprint: Footprint
    _kinds: np.ndarray | None
    _joined: "_Joined"
    share: Share
    _group: dict[range, Problems] = dataclasses.field(default_factory=dict)

    def footprint(self, rows: np.ndarray | None = None) -> Footprint:
        """Several matrices share a piece only if all of their problems do."""
        stack, _, budget = self.share
        whole = self._footprint.problems_within(budget, 0) * stack.count // len(stack.problems.k)
        return self._footprint._replace(most_matrices=whole)

    def together(self, members: np.ndarray) -> Iterable[np.ndarray]:
        kinds, waiting = self._kinds, self.share.waiting
        if waiting is not None:
            kinds = waiting * (1 if kinds is None else kinds)
        return [members] if kinds is None else tables_of_a_kind(members, kinds)

    def solve(self, matrices: range, rows: np.ndarray) -> None:
        problems, callback = self._on(matrices), self._settings.callback
        listed, scales, y = rows.ravel(), problems.scales, problems.y
        if len(rows) < len(matrices):
            assert isinstance(problems.operator, Dense)
            chosen = self.share.stack.owners[rows[:, 0]] - matrices.start
            problems = problems.on_base(Dense(problems.operator.matrix[chosen]))
        index = as_index(listed, y.device)
        each = {name: getattr(problems, name) for name in ("y", "parameters", "starts", "ridge")}
        each["scales"] = None if scales is None else scales.expand(len(y), -1)
        piece = dataclasses.replace(
            problems,
            batch_shape=rows.shape,
            k=problems.k[listed],
            expected_solves=-(-len(y) // (self.share.stack.count * rows.shape[1])),
            **{name: take(value, index) for name, value in each.items()},
        )
        if self._kinds is not None:
            piece = on_weighted_rows(piece, int(self._kinds[listed[0]]))
        inner = dataclasses.replace(
            self._settings,
            memory_budget=max(1, self.share.budget // 2),
            layout=torch.strided,
            callback=callback and partial(_in_the_call, callback, index),
        )
        self._joined.add(listed, index, self._solve(piece, inner, index))

    def _on(self, matrices: range) -> Problems:
        """The pieces of a group share one operator, and so what is prepared of it."""
        if matrices not in self._group:
            self._group.clear()
            stack, problems = self.share.stack, self.share.stack.problems
            reused = problems.reuses_operator and len(matrices) == stack.count
            operator = (
                stack.as_operator(matrices, reused) if problems.is_stored else problems.operator
            )
            self._group[matrices] = dataclasses.replace(
                problems, operator=operator, reuses_operator=reused
            )
        return self._group[matrices]


def _in_the_call(callback: Callback, rows: Tensor, progress: Progress) -> Any:
    problems = rows[progress.problems.to(rows.device)].to(progress.problems.device)
    return callback(dataclasses.replace(progress, problems=problems))


class _Joined:
    """The results of a call's pieces, as one."""

    def __init__(self, problems: Problems, layout: torch.layout) -> None:
        y, self._n = problems.y, problems.model.channels * problems.model.n
        counts, self._is_dense = y.new_zeros(len(y), dtype=torch.int64), layout == torch.strided
        x = large_zeros(y, len(y), self._n * self._is_dense)
        # Problems with nothing measured are in no piece.
        self._whole = Result(x, counts, y.real.new_zeros(len(y)), counts + Status.NO_DATA)
        self._nonzeros = [(counts.new_zeros(2, 0), y.new_zeros(0))]

    def add(self, rows: np.ndarray, index: Tensor, part: Result) -> None:
        if self._is_dense and np.array_equal(rows, np.arange(len(self._whole.x))):
            self._whole = part
            return
        for name in ("iterations", "residual_norm", "status"):
            getattr(self._whole, name)[index] = getattr(part, name)
        if self._is_dense:
            self._whole.x[index] = part.x
        else:
            own, columns = part.x.detach().nonzero().T
            self._nonzeros.append((torch.stack([index[own], columns]), part.x[own, columns]))

    def result(self) -> Result:
        if self._is_dense:
            return self._whole
        places, values = (torch.cat(parts, -1) for parts in zip(*self._nonzeros, strict=True))
        order = (places[0] * self._n + places[1]).argsort()
        x = sparse_tensor(places[:, order], values[order], (len(self._whole.x), self._n))
        return dataclasses.replace(self._whole, x=x)
