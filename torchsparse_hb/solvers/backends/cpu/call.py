"""A call's problems, settings and answers as the kernel's arguments."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....core.tensors import BLOCK_ELEMENTS, HOST, ROUNDING_ULPS
from ....linalg import accuracy, nonnegative
from ....linalg.growing import least_growing_pivot
from ....linalg.repeats import ALIKE, probes
from ....native.call import FAMILIES, Call, Thresholds
from ...algorithm import AnyAlgorithm, StepSizes, parameters_as
from ...engine import repetition
from ...engine.answers import Answers, PackedRows
from ...problems import Problems
from ...result import StopNear
from ...settings import Settings
from ..tensor import judge


@functools.cache
def thresholds(dtype: torch.dtype) -> Thresholds:
    """Those of the tensor path, so that the two decide alike."""
    eps = torch.finfo(dtype).eps
    return Thresholds(
        sound_pivot=accuracy.SOUND_PIVOT,
        least_pivot=accuracy.least_pivot(eps),
        least_double_pivot=accuracy.least_pivot(torch.finfo(torch.float64).eps),
        least_growing_pivot=least_growing_pivot(eps),
        data_rounding=accuracy.DATA_ROUNDING * eps,
        exact_fit=accuracy.EXACT_FIT * eps,
        alike=ALIKE * eps,
        at_rest=repetition.AT_REST * eps,
        least_slope=ROUNDING_ULPS * eps,
        least_swing=repetition.LEAST_SWING,
        divergence=judge.DIVERGENCE,
        longest_cycle=judge.LONGEST_CYCLE,
        bold_passes=nonnegative.BOLD_PASSES,
        steps_per_column=nonnegative.STEPS_PER_COLUMN,
        spare_steps=nonnegative.SPARE_STEPS,
    )


def arguments(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings, answers: Answers
) -> Call:
    """All but the matrices. Complex problems come as pairs, and their answers are read as such."""
    (m, n), y, model, x = problems.operator.shape, problems.y, problems.model, answers.vectors[0]
    dtype, values = y.dtype, _as_written(x.values)
    call = Call(
        dtype,
        is_double=dtype is torch.float64,
        family=FAMILIES.index(algorithm.kernel),
        m=m,
        n=n,
        channels=model.channels,
        nonnegative=model.nonnegative,
        iteration_limit=algorithm.iteration_limit(settings.max_iter),
        thresholds=thresholds(dtype),
        keeps_last=settings.keep == "last",
        tol=settings.tol_for(dtype),
        atol=settings.atol,
        width=values.shape[1],
    )
    arrays: dict[str, Any] = {"y": y, "k": problems.k, "x": values, "status": answers.status}
    arrays["iterations"], arrays["residual_norm"] = answers.iterations, answers.residual_norm
    if isinstance(x, PackedRows):
        arrays["columns"] = x.columns if values is x.values else x.columns.repeat(1, 2)
    if len(answers.vectors) > 1:
        arrays["fit"] = _as_written(answers.vectors[1].values)
    if settings.normalize:
        arrays["probes"] = probes(m, dtype, HOST)
    if problems.parameters:
        arrays["alpha"], arrays["beta"] = parameters_as(StepSizes, problems.parameters)
    if problems.starts:
        arrays["x0"], arrays["x1"] = problems.starts[0], problems.starts[-1]
        call.start_size = max(map(_most_nonzeros, problems.starts))
    if isinstance(settings.callback, StopNear):
        arrays["truth"] = settings.callback.truth.expand(len(y), model.channels * n)
        call.truth_tol = settings.callback.tolerance
    call.point(**arrays)
    if (own := problems.weighted_rows) is not None:
        call.rows.stored = own.base.shape[0]
        call.point(call.rows, places=own.places, scales=own.scales)
    if (groups := model.groups) is not None:
        numbers = groups.numbers.numpy()
        members, starts = numbers.argsort(kind="stable"), np.r_[0, np.bincount(numbers).cumsum()]
        call.groups.count = len(starts) - 1
        call.groups.are_pairs = n % 2 == 0 and np.array_equal(numbers, np.arange(n) // 2)
        call.point(
            call.groups, numbers=numbers, members=members, starts=starts, widths=groups.widths
        )
    return call


def _as_written(values: Tensor) -> Tensor:
    """The same memory, which holds twice as many real numbers if they are complex."""
    return torch.view_as_real(values).flatten(1) if values.is_complex() else values


def _most_nonzeros(vectors: Tensor) -> int:
    # Counting makes a copy.
    blocks = vectors.detach().split(max(1, BLOCK_ELEMENTS // vectors.shape[1]))
    return max(int(block.count_nonzero(1).max()) for block in blocks)
