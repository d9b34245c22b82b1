"""Complex problems as real ones for the kernel, in which each unknown is a group of two."""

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

_SHARE_OF_BUDGET = 1 / 4  # that the real matrices may take


def fit_as_pairs(problems: Problems, settings: Settings) -> bool:
    (m, n), count = problems.operator.shape, Stack(problems).count
    return 2 * count * m * n * problems.y.element_size() <= _SHARE_OF_BUDGET * settings.host_budget


def as_pairs(problems: Problems, settings: Settings, budget: int) -> tuple[Problems, Settings, int]:
    """With what is left of the budget."""
    model, y = problems.model, problems.y
    scaling = Scaling(settings.normalize, Repeats(model.repeats, problems.given_eps))
    make = partial(_real_matrices, problems, scaling)
    operator = (
        problems.operator._cached(("pairs", scaling), y, make) if problems.reuse > 1 else make()
    )
    numbers = np.arange(model.n) if model.groups is None else model.groups.numbers.numpy()
    if isinstance(settings.callback, StopNear):
        truth = as_reals(settings.callback.truth.to(y.dtype))
        settings = dataclasses.replace(
            settings, callback=StopNear(truth, settings.callback.tolerance)
        )
    paired = SparsityModel(2 * model.n, model.channels, Groups.of(numbers.repeat(2), y.device))
    starts = tuple(map(as_reals, problems.starts))
    real = dataclasses.replace(
        problems, operator=operator, y=as_reals(y), starts=starts, model=paired
    )
    return real, settings, int((1 - _SHARE_OF_BUDGET) * budget) or 1


def _real_matrices(problems: Problems, scaling: Scaling) -> Dense:
    """Repeated columns are zeroed here, since the kernel would not know a complex multiple."""
    assert isinstance(problems.operator, Dense)
    A, (m, n) = problems.operator._distinct(problems.y), problems.operator.shape
    stack = A.reshape(-1, m, n).resolve_conj()
    real = torch.view_as_real(stack).new_empty(len(stack), m, 2, n, 2)
    real[:, :, 0, :, 0] = real[:, :, 1, :, 1] = stack.real
    real[:, :, 1, :, 0] = stack.imag
    torch.neg(stack.imag, out=real[:, :, 0, :, 1])
    if scaling.normalize:
        prepared = Matrices.prepare(stack, scaling, Storage(False, False))
        repeated = (prepared.weights == 0) & (prepared.norms > 0)
        if repeated.any():
            real.masked_fill_(repeated[:, None, None, :, None], 0)
    return Dense(real.view(*A.shape[:-2], 2 * m, 2 * n))
