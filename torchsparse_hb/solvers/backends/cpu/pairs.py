"""Complex problems as real ones for the kernel. Each unknown becomes a group of two real ones."""

import dataclasses
from functools import partial

import numpy as np
import torch

from ....core.tensors import as_reals
from ....linalg.matrices import Matrices, Scaling
from ....linalg.model import Groups, SparsityModel
from ....linalg.policy import Storage
from ....linalg.repeats import Repeats
from ....operators import Dense
from ...problems import Problems, Stack
from ...result import StopNear
from ...settings import Settings

REAL_FORM_SHARE = 1 / 4  # of the budget, which the real matrices may take


def real_form_fits(problems: Problems, settings: Settings) -> bool:
    m, n = problems.operator.shape
    size = 2 * Stack(problems).count * m * n * problems.y.itemsize
    return size <= REAL_FORM_SHARE * settings.host_budget


def as_real_problems(problems: Problems, settings: Settings) -> tuple[Problems, Settings]:
    model, y = problems.model, problems.y
    scaling = Scaling(settings.normalize, Repeats(model.repeats, problems.given_eps))
    make = partial(_real_matrices, problems, scaling)
    if problems.reuse > 1:
        operator = problems.operator._cached(("pairs", scaling), y, make)
    else:
        operator = make()

    group_numbers = np.arange(model.n) if model.groups is None else model.groups.numbers.numpy()
    pairs = Groups.of(group_numbers.repeat(2), y.device)
    real = dataclasses.replace(
        problems,
        operator=operator,
        y=as_reals(y),
        starts=tuple(map(as_reals, problems.starts)),
        model=SparsityModel(2 * model.n, model.channels, pairs),
    )
    if isinstance(settings.callback, StopNear):
        truth = as_reals(settings.callback.truth.to(y.dtype))
        callback = StopNear(truth, settings.callback.tolerance)
        settings = dataclasses.replace(settings, callback=callback)
    return real, settings


def _real_matrices(problems: Problems, scaling: Scaling) -> Dense:
    """Each entry a + ib becomes the block [[a, -b], [b, a]]."""
    assert isinstance(problems.operator, Dense)
    m, n = problems.operator.shape
    A = problems.operator._distinct(problems.y)
    stack = A.reshape(-1, m, n).resolve_conj()
    real = torch.view_as_real(stack).new_empty(len(stack), m, 2, n, 2)
    real[:, :, 0, :, 0] = real[:, :, 1, :, 1] = stack.real
    real[:, :, 1, :, 0] = stack.imag
    torch.neg(stack.imag, out=real[:, :, 0, :, 1])
    if scaling.normalize:
        # The kernel would not see that one column is a complex multiple of another.
        prepared = Matrices.prepare(stack, scaling, Storage(False, False))
        is_repeat = (prepared.weights == 0) & (prepared.norms > 0)
        if is_repeat.any():
            real.masked_fill_(is_repeat[:, None, None, :, None], 0)
    return Dense(real.view(*A.shape[:-2], 2 * m, 2 * n))
