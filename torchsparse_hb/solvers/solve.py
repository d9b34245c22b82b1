"""From a checked call, through the back ends, to its result in the caller's shape."""

import contextlib
import contextvars
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.callers import depth_in_package
from ..core.context import set_to
from ..core.precision import full_precision
from ..core.tensors import reshaped, sparse_tensor
from ..core.transfers import as_index
from ..linalg.system import System
from ..native.call import DECLINED
from .algorithm import AnyAlgorithm, Chunk, Start
from .backends import Backend, note
from .backends.cpu import Kernel
from .backends.cpu.missing import timed_without_kernel
from .backends.tensor import TensorPath
from .backends.triton import Triton
from .engine.answers import Answers
from .engine.gradients import is_compact, with_gradient
from .engine.pieces import in_pieces
from .engine.splitter import in_parts
from .engine.storage import say_if_the_budget_costs_time
from .engine.weighting import on_shared_rows
from .problems import Problems
from .result import NumericalWarning, Result, Status
from .settings import Settings

BACKENDS: tuple[type[Backend], ...] = (Triton, Kernel, TensorPath)

_FAILURES = Status.DIVERGED.value
_DENSE_COPIES = 8  # of each x, on the way to a gradient that needs it dense
_warns = contextvars.ContextVar("warns", default=True)


def solve(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> Result:
    """Run `algorithm` on every problem, and warn once if any failed."""
    if problems.scales is not None:
        problems = on_shared_rows(problems, settings)
    say_if_the_budget_costs_time(algorithm, problems, settings)
    is_packed = settings.layout == torch.sparse_coo and problems.requires_grad
    needs_dense = is_packed and not _has_compact_gradient(algorithm, problems)
    if problems.scales is None and not needs_dense:
        flat, status = _solved(algorithm, problems, settings)
        return finished(flat, problems, worst=status.max(initial=0))
    each = (
        needs_dense
        * _DENSE_COPIES
        * problems.y.itemsize
        * problems.model.channels
        * problems.model.n
    )
    flat = in_pieces(
        lambda piece, inner, _: solve_flat(algorithm, piece, inner), problems, settings, each or 1
    )
    return finished(flat, problems)


def _has_compact_gradient(algorithm: AnyAlgorithm, problems: Problems) -> bool:
    return algorithm.fit_width > 0 and not algorithm.cuts_its_fit and is_compact(problems)


def solve_flat(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings, only: Tensor | None = None
) -> Result:
    """The result with one row per problem, and no warning. Rows outside `only` are left at zero."""
    return _solved(algorithm, problems, settings, only)[0]


def _solved(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings, only: Tensor | None = None
) -> tuple[Result, np.ndarray]:
    """With the host's copy of the statuses."""
    y, model, requires_grad = problems.y, problems.model, problems.requires_grad
    is_dense = settings.layout == torch.strided
    is_packed = not is_dense or (
        requires_grad and len(y) and _has_compact_gradient(algorithm, problems)
    )
    width = model.channels * problems.width if is_packed else None
    # A pursuit's answer is a least-squares fit, so its gradient needs none of the iterations.
    implicit = requires_grad and algorithm.fit_width > 0
    wanted = None if only is None else only.cpu().numpy()
    vectors = 1 + (implicit and algorithm.cuts_its_fit)
    answers = Answers(y, model.channels * model.n, width, vectors, wanted)
    with torch.set_grad_enabled(requires_grad and not implicit):
        _fill(answers, algorithm, problems, settings, wanted)
    spoilt = answers.spoilt()
    result = answers.result(spoilt)
    if implicit and len(y):
        fit = result.x if vectors == 1 else answers.vectors[1].values
        with full_precision(y.device):
            x = with_gradient(problems, result.x, fit, spoilt, settings)
        result = dataclasses.replace(result, x=x)
    return result, answers.status


def _fill(
    answers: Answers,
    algorithm: AnyAlgorithm,
    problems: Problems,
    settings: Settings,
    waiting: np.ndarray | None,
) -> None:
    budget = settings.budget_on(problems.y.device)
    for backend in BACKENDS:
        if not backend.accepts(algorithm, problems, settings):
            continue
        note(backend.name, len(problems.k) if waiting is None else int(waiting.sum()))
        task = partial(backend, algorithm, problems, settings, answers)
        if backend is TensorPath:
            with timed_without_kernel(algorithm, problems, settings):
                in_parts(task, problems, budget, waiting)
        else:
            in_parts(task, problems, budget, waiting)
        if not np.count_nonzero(waiting := answers.status == DECLINED):
            return
    raise RuntimeError(f"no back end solved problem {answers.status.argmin()}; please report this")


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """For a call that is made a second time."""
    with set_to(_warns, False):
        yield


def finished(flat: Result, problems: Problems, **options: Any) -> Result:
    """`finish`, for the problems of a call. A k of 0 may stand for one that was not given."""
    shape, width = problems.signal_shape, problems.width or None
    if not len(problems.y) and problems.requires_grad:  # so that a step on no signals still runs
        nothing = torch.cat([t[None][:0].real.flatten().to(problems.y) for t in problems.tensors])
        x = (
            sparse_tensor(flat.x.indices(), nothing, flat.x.shape)
            if flat.x.is_sparse
            else nothing.view(flat.x.shape)
        )
        flat = dataclasses.replace(flat, x=x)
    return finish(flat, problems.batch_shape, signal=shape, width=width, **options)


def finish(
    flat: Result,
    batch: tuple[int, ...],
    stacklevel: int | None = None,
    *,
    signal: tuple[int, ...] = (),
    width: int | None = None,
    remedy: str = "try a smaller alpha, or hb.recover",
    worst: float | None = None,  # of the statuses, if the host knows it
) -> Result:
    """Give a flat result the caller's batch shape, and warn of failures."""
    if worst is None:
        worst = flat.status.cpu().numpy().max(initial=0) if batch else flat.status.item()
    if worst >= _FAILURES and flat.failed.any() and _warns.get():
        causes = {
            Status.DIVERGED: f"diverged ({remedy})",
            Status.NON_FINITE: "had NaN or infinity in their input, or an x out of range "
            "(if entries of y are missing, give them weights of 0, or mask them)",
            Status.NO_DATA: "had no measurement with a weight above 0",
        }
        counts = {cause: int((flat.status == status).sum()) for status, cause in causes.items()}
        told = " and ".join(f"{count} {cause}" for cause, count in counts.items() if count)
        message = f"of {len(flat.status)} problem(s), {told}; result.status says which"
        warnings.warn(message, NumericalWarning, stacklevel=stacklevel or depth_in_package())
    x = reshaped(flat.x, (*batch, *(signal or flat.x.shape[1:])))
    if len(batch) == 1:
        return Result(x, flat.iterations, flat.residual_norm, flat.status, width=width)
    iterations, norms, status = flat.iterations, flat.residual_norm, flat.status
    return Result(x, iterations.view(batch), norms.view(batch), status.view(batch), width=width)


class Work(NamedTuple):
    """What to do with each chunk, and how to undo it for problems that must start again."""

    run: Callable[[System, Chunk, Start], None]
    forget: Callable[[Tensor], None] = lambda problems: None


def over_chunks(
    task: Work, algorithm: AnyAlgorithm, problems: Problems, settings: Settings, only: Tensor | None
) -> None:
    """Do `task` in place of the driver, on chunks of the problems in `only`."""

    class Visit(TensorPath):
        def run(self, system: System, chunk: Chunk, start: Start, rows: np.ndarray) -> None:
            task.run(system, chunk, start)

        def forget(self, rows: np.ndarray) -> None:
            super().forget(rows[:0])
            task.forget(as_index(rows, problems.y.device))

    visit = partial(Visit, algorithm, problems, settings, Answers(problems.y[:0], 0))
    waiting = None if only is None else only.cpu().numpy()
    in_parts(visit, problems, settings.budget_on(problems.y.device), waiting)
