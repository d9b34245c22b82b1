"""The outputs of a call: filled in as problems finish, and then given the caller's shape."""

import contextlib
import contextvars
import dataclasses
import warnings

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.context import temporarily_set, user_stacklevel
from ...core.devices import as_index
from ...core.tensors import large_zeros, reshaped, sparse_tensor
from ...linalg.sparse import Sparse
from ...native.call import DECLINED
from ..problems import Problems
from ..result import NumericalWarning, Result, Status

_SINGLE, _NON_FINITE = (torch.float32, torch.complex64), Status.NON_FINITE.value
_FIRST_FAILURE = Status.DIVERGED.value
_USUAL_REMEDY = "try a smaller alpha, or hb.recover"
_warns = contextvars.ContextVar("warns", default=True)


class DenseRows:
    """The x of each problem as a dense row. `put` adds to it, so a row must be put only once."""

    def __init__(self, like: Tensor, n: int) -> None:
        self.values = large_zeros(like, like.shape[0], n)

    def put(self, problems: Tensor, x: Sparse) -> None:
        places = x.support.columns.add(problems[:, None], alpha=self.values.shape[1])
        self.values.view(-1).scatter_add_(0, places.flatten(), x.values.flatten())

    def tensor(self, non_finite: Tensor | None) -> Tensor:
        if non_finite is None:
            return self.values
        fill = self.values.masked_fill if self.values.requires_grad else self.values.masked_fill_
        return fill(non_finite[:, None], torch.nan)


class PackedRows:
    """At most `width` (column, value) pairs for each problem."""

    def __init__(self, like: Tensor, n: int, width: int) -> None:
        self.values, self._n = large_zeros(like, len(like), max(width, 1)), n
        self.columns = like.new_zeros(self.values.shape, dtype=torch.int64)

    def put(self, problems: Tensor, x: Sparse) -> None:
        # A start may be wider, but one that is kept has its few nonzeros first.
        padding = (0, self.values.shape[1] - x.support.width)
        self.columns[problems] = F.pad(x.support.columns, padding)
        self.values[problems] = F.pad(x.values, padding)

    def tensor(self, non_finite: Tensor | None) -> Tensor:
        """A coalesced (N, n) sparse tensor. A non-finite problem holds one NaN."""
        values = self.values
        if non_finite is not None:
            values[:, 0].masked_fill_(non_finite, torch.nan)
        columns, order = self.columns.sort(1)
        values = values.gather(1, order)
        entries = values.view(-1).nonzero()[:, 0]  # indexing by pairs would be far slower
        places = torch.stack(
            [entries // values.shape[1], columns.view(-1).index_select(0, entries)]
        )
        nonzeros = values.view(-1).index_select(0, entries)
        return sparse_tensor(places, nonzeros, (len(columns), self._n))


class Answers:
    """The outputs while a call runs. x is on the device, and the rest is on the host."""

    def __init__(
        self,
        y: Tensor,
        n: int,
        packed_width: int | None = None,  # for a sparse x, the most nonzeros that it can have
        keeps_fit: bool = False,  # whether the gradient needs the fit that x was pruned from
        wanted: np.ndarray | None = None,  # the problems to solve, if not all
    ) -> None:
        count = y.shape[0]
        self.vectors = [
            DenseRows(y, n) if packed_width is None else PackedRows(y, n, packed_width)
            for _ in range(2 if keeps_fit else 1)
        ]
        self.iterations = np.zeros(count, np.int64)
        self.residual_norm = np.zeros(count, np.float32 if y.dtype in _SINGLE else np.float64)
        # A problem that every back end skips keeps this status, and so cannot pass for solved.
        self.status = np.full(count, DECLINED, np.int64)
        if wanted is not None:
            self.status[~wanted] = 0

    def unsolved(self) -> np.ndarray:
        return self.status == DECLINED

    def has_unsolved(self) -> bool:
        return bool(np.count_nonzero(self.status == DECLINED))

    def reset_unsolved(self) -> None:
        """Erase what an attempt wrote for problems that it did not finish."""
        rows = as_index(np.flatnonzero(self.unsolved()), self.vectors[0].values.device)
        for vectors in self.vectors:
            vectors.values.index_fill_(0, rows, 0)

    def non_finite(self) -> Tensor | None:
        """Mark the norms of the non-finite problems, and return which they are, or None."""
        non_finite = self.status == _NON_FINITE
        if not np.count_nonzero(non_finite):
            return None
        self.residual_norm[non_finite] = np.nan
        return torch.from_numpy(non_finite).to(self.vectors[0].values.device)

    def result(self, non_finite: Tensor | None) -> Result:
        x = self.vectors[0].tensor(non_finite)
        rest = map(torch.from_numpy, (self.iterations, self.residual_norm, self.status))
        iterations, norms, status = rest if x.is_cpu else (vector.to(x.device) for vector in rest)
        return Result(x, iterations, norms, status)


def merged(condition: Tensor, chosen: Result, other: Result, iterations: Tensor) -> Result:
    """Take each problem's answer from `chosen` where `condition` holds, and else from `other`."""
    return Result(
        torch.where(condition[:, None], chosen.x, other.x),
        iterations,
        torch.where(condition, chosen.residual_norm, other.residual_norm),
        torch.where(condition, chosen.status, other.status),
    )


def with_trivial_fits_unconfirmed(flat: Result, problems: Problems) -> Result:
    """A fit on m or more columns of a wide matrix is exact for any y, and so proves nothing."""
    if not problems.may_fit_any_y:
        return flat
    model, weighted = problems.model, problems.weighted_rows
    rows: Tensor | int = problems.operator.shape[0]
    if weighted is not None:
        rows = weighted.scales.count_nonzero(-1).flatten()
    columns = flat.support.to_dense().view(-1, model.channels, model.n).any(1).sum(1)
    is_trivial = flat.converged & (columns >= rows) & (rows < model.n)
    return dataclasses.replace(flat, status=flat.status.masked_fill(is_trivial, Status.UNCONFIRMED))


def finish(
    flat: Result,
    problems: Problems,
    remedy: str = _USUAL_REMEDY,
    statuses: np.ndarray | None = None,  # the host's copy of them, which saves a read
) -> Result:
    """Warn of failures, and give a result with one row for each problem the caller's shape."""
    warn_of_failures(flat.status.cpu().numpy() if statuses is None else statuses, remedy)
    if not len(problems.y) and problems.requires_grad:
        flat = dataclasses.replace(flat, x=_attach_empty(flat.x, problems))
    width = problems.width or None  # a k of 0 may stand for one that was not given
    return unflattened(flat, problems.batch_shape, problems.signal_shape, width)


def unflattened(
    flat: Result, batch: tuple[int, ...], signal: tuple[int, ...], width: int | None = None
) -> Result:
    x = reshaped(flat.x, (*batch, *signal))
    if len(batch) == 1:
        return Result(x, flat.iterations, flat.residual_norm, flat.status, width=width)
    iterations, norms, status = flat.iterations, flat.residual_norm, flat.status
    return Result(x, iterations.view(batch), norms.view(batch), status.view(batch), width=width)


def _attach_empty(x: Tensor, problems: Problems) -> Tensor:
    """Attach an empty x to the inputs, so that a training step on no signals still runs."""
    nothing = torch.cat([t[None][:0].real.flatten().to(problems.y) for t in problems.tensors])
    return sparse_tensor(x.indices(), nothing, x.shape) if x.is_sparse else nothing.view(x.shape)


def warn_of_failures(statuses: np.ndarray, remedy: str = _USUAL_REMEDY) -> None:
    """One warning for the whole call. `remedy` is the advice for a problem that diverged."""
    if statuses.max(initial=0) < _FIRST_FAILURE or not _warns.get():
        return
    causes = {
        Status.DIVERGED: f"diverged ({remedy})",
        Status.NON_FINITE: "had NaN or infinity in their input, or an x out of range "
        "(if entries of y are missing, give them weights of 0, or mask them)",
        Status.NO_DATA: "had no measurement with a weight above 0",
    }
    counts = {cause: np.count_nonzero(statuses == status) for status, cause in causes.items()}
    if failures := " and ".join(f"{count} {cause}" for cause, count in counts.items() if count):
        message = f"of {len(statuses)} problem(s), {failures}; result.status says which"
        warnings.warn(message, NumericalWarning, stacklevel=user_stacklevel())


def without_warnings() -> contextlib.AbstractContextManager[None]:
    """Silence the warning inside a block, for a call that is being made a second time."""
    return temporarily_set(_warns, False)
