"""From a checked call, through the back ends, to its result in the caller's shape."""

import dataclasses
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..core.precision import full_precision
from ..native.call import DECLINED
from .algorithm import AnyAlgorithm
from .backends import Backend, note
from .backends.cpu import Kernel
from .backends.cpu.missing import timed_without_kernel
from .backends.tensor import TensorPath
from .backends.triton import Triton
from .engine.answers import Answers, finish, in_callers_shape, warn_of_failures
from .engine.gradients import is_compact, with_gradient
from .engine.pieces import solve_in_chunks
from .engine.splitter import in_parts
from .engine.storage import say_if_the_budget_costs_time
from .engine.weighting import on_shared_rows
from .problems import Problems
from .result import Result
from .settings import Settings

BACKENDS: tuple[type[Backend], ...] = (Triton, Kernel, TensorPath)

_DENSE_COPIES = 8  # of each x, on the way to a gradient that needs it dense


def solve(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> Result:
    """Run `algorithm` on every problem, and warn once if any failed."""
    if problems.scales is not None:
        problems = on_shared_rows(problems, settings)
    say_if_the_budget_costs_time(algorithm, problems, settings)

    # Weights, and a dense gradient of a sparse x, need memory that no back end plans for.
    is_sparse = settings.layout == torch.sparse_coo
    needs_dense = is_sparse and problems.requires_grad and not _is_compact(algorithm, problems)
    if problems.scales is not None or needs_dense:
        x_bytes = problems.y.itemsize * problems.model.channels * problems.model.n
        flat = solve_in_chunks(
            lambda piece, own_settings, _: solve_flat(algorithm, piece, own_settings),
            problems,
            settings,
            per_problem=_DENSE_COPIES * x_bytes if needs_dense else 1,
        )
        return finish(flat, problems)

    answers = _run_backends(algorithm, problems, settings)
    flat = _with_gradient(answers, algorithm, problems, settings)
    warn_of_failures(answers.status)
    return in_callers_shape(flat, problems)


def solve_flat(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings, only: Tensor | None = None
) -> Result:
    """The result with one row per problem, and no warning. Rows outside `only` are left at zero."""
    answers = _run_backends(algorithm, problems, settings, only)
    return _with_gradient(answers, algorithm, problems, settings)


def _run_backends(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings, only: Tensor | None = None
) -> Answers:
    """Each back end that accepts the call gets the problems that the earlier ones left."""
    waiting = None if only is None else only.cpu().numpy()
    answers = _empty_answers(algorithm, problems, settings, waiting)
    budget = settings.budget_on(problems.y.device)
    # A pursuit's answer is a least-squares fit, so its gradient needs none of the iterations.
    with torch.set_grad_enabled(problems.requires_grad and algorithm.fit_width == 0):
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
            waiting = answers.status == DECLINED
            if not np.count_nonzero(waiting):
                return answers
    raise RuntimeError(f"no back end solved problem {answers.status.argmin()}; please report this")


def _empty_answers(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings, wanted: np.ndarray | None
) -> Answers:
    y, model = problems.y, problems.model
    is_packed, vectors = settings.layout == torch.sparse_coo, 1
    if problems.requires_grad and algorithm.fit_width > 0:
        is_packed |= len(y) > 0 and _is_compact(algorithm, problems)
        if algorithm.cuts_its_fit:  # the gradient then needs the whole fit, beside x
            vectors = 2
    width = model.channels * problems.width if is_packed else None
    return Answers(y, model.channels * model.n, width, vectors, wanted)


def _with_gradient(
    answers: Answers, algorithm: AnyAlgorithm, problems: Problems, settings: Settings
) -> Result:
    """The flat result. A pursuit's x is attached to A and y here, if they require a gradient."""
    non_finite = answers.non_finite()
    result = answers.result(non_finite)
    if not (problems.requires_grad and algorithm.fit_width > 0 and len(problems.y)):
        return result
    fit = answers.vectors[1].values if algorithm.cuts_its_fit else result.x
    with full_precision(problems.y.device):
        x = with_gradient(problems, result.x, fit, non_finite, settings)
    return dataclasses.replace(result, x=x)


def _is_compact(algorithm: AnyAlgorithm, problems: Problems) -> bool:
    """Whether the gradient needs only the nonzeros of x."""
    return algorithm.fit_width > 0 and not algorithm.cuts_its_fit and is_compact(problems)
