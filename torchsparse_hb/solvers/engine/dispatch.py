"""Giving each problem to the kernel or to the driver, and attaching its gradient."""

import torch
from torch import Tensor

from ...core.precision import full_precision
from ...native.call import DECLINED
from ..algorithm import AnyAlgorithm
from ..arguments import Problems, Settings
from ..result import Result, Status
from .answers import Answers
from .chunks import ChunkTask, over_chunks
from .driver import Driver
from .gradients import NEEDS_DENSE, with_gradient
from .kernel import library_for, solve_in_kernel, would_serve
from .missing import timed_without_kernel


def solve_flat(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings, only: Tensor | None = None
) -> Result:
    """The result with one row per problem, and no warning. Rows outside `only` are left at zero."""
    y, model = problems.y, problems.model
    n, packs = model.channels * model.n, settings.layout == torch.sparse_coo
    if packs and problems.requires_grad:
        raise ValueError(NEEDS_DENSE)
    # A pursuit's answer is a least-squares fit, so its gradient needs none of the iterations.
    implicit = problems.requires_grad and algorithm.fit_width > 0
    width = model.channels * model.width(int(problems.k.max(initial=0))) if packs else n
    answers = Answers.empty(
        y, n, width if packs else None, 1 + (implicit and algorithm.cuts_its_fit)
    )
    with torch.set_grad_enabled(problems.requires_grad and not implicit):
        spoilt = _fill(answers, algorithm, problems, settings, only)
    if implicit and len(y):
        with full_precision(y.device):
            x, fit = answers.vectors[0], answers.vectors[-1]
            x.values = with_gradient(problems, x.values, fit.values, spoilt)
    return Result(
        answers.vectors[0].tensor(spoilt), answers.iterations, answers.residual_norm, answers.status
    )


def _fill(
    answers: Answers,
    algorithm: AnyAlgorithm,
    problems: Problems,
    settings: Settings,
    only: Tensor | None,
) -> Tensor | None:
    """Returns the problems that are not finite, or None if all are."""
    if (library := library_for(algorithm, problems, settings)) is not None:
        solve_in_kernel(library, algorithm, problems, settings, answers, only)
        status = answers.status.numpy()
        if ((status >= 0) & (status < Status.NON_FINITE.value)).all():
            return None
        only = answers.status == DECLINED
    driver = Driver(algorithm, settings, answers, problems.signal_shape)
    with timed_without_kernel(would_serve(algorithm, problems, settings)):
        over_chunks(ChunkTask(driver.run, answers.forget), algorithm, problems, settings, only)
    spoilt = answers.status == Status.NON_FINITE
    answers.residual_norm.masked_fill_(spoilt, torch.nan)
    return spoilt if spoilt.any() else None
