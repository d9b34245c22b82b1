"""`recover`: each problem gets the cheapest method that solves it, and an honest status."""

import dataclasses
from typing import Any

import torch

from ...core.precision import full_precision
from ...operators import Dense
from ..api import Options, checked, solver
from ..result import Result
from ..solve import finish
from ..stages import in_layout, relative_noise
from .attempts import Attempts
from .strategy import with_k, without_k


@solver("Recover", finds_k=True)
def recover(
    A: Any,
    y: Any,
    k: Any = None,
    noise_level: Any = None,
    *,
    nonnegative: bool = False,
    joint: bool = False,
    groups: Any = None,
    memory_budget: int | None = None,
    layout: torch.layout = torch.strided,
) -> Result:
    """The best sparse answer that this library can give for any matrix, with nothing to tune.

    No answer is worse than x = 0. With k, each problem is solved, exactly or to its noise, or ends
    with a residual no larger than those of `hbhtp` and `omp`. CONVERGED means that the data
    identify the answer, and UNCONFIRMED that they leave doubt. No gradient flows.

    Args:
        A, y: as for `hbhtp`, like the keyword arguments.
        k: the number of nonzeros, if known.
        noise_level: the standard deviation of the noise in each measurement, if known.
    """
    options = Options(
        nonnegative=nonnegative,
        joint=joint,
        groups=groups,
        memory_budget=memory_budget,
        layout=layout,
    )
    level = {} if noise_level is None else {"noise_level": noise_level}
    problems, settings = checked(A, y, 0 if k is None else k, options, **level)
    with torch.no_grad(), full_precision(problems.y.device):
        noise = relative_noise(problems)
        if problems.reuse == 1 and isinstance(problems.operator, Dense):  # all stages share it
            operator = Dense(problems.operator.matrix.detach())
            problems = dataclasses.replace(problems, operator=operator, stages=1.5)
        attempts = Attempts(problems, dataclasses.replace(settings, layout=torch.strided), noise)
        result = (without_k if k is None else with_k)(attempts)
    return finish(in_layout(result, settings), problems.batch_shape, signal=problems.signal_shape)
