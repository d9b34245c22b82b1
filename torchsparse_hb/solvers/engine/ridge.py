"""Stacking the rows of a ridge under a shared matrix, so that fits can use its Gram matrix.

Otherwise the tensor path applies each problem's ridge on the fly, and every fit must copy its
columns and multiply them. That is slower for large supports, but it needs no n x n matrix.
"""

import dataclasses

import numpy as np
import torch

from ...linalg.matrices import Matrices, Scaling
from ...linalg.policy import Storage
from ...operators import Dense
from ..algorithm import AnyAlgorithm, SelfStopping
from ..problems import Problems, Stack
from .storage import storage_for

STACKED_SHARE = 1 / 8  # of the budget, which the stacked matrix may take
# Under a wider matrix, products with the n new rows cost more than the Gram matrix saves.
_MAX_COLUMNS_PER_ROW = 4


def is_worth_stacking(
    algorithm: AnyAlgorithm, problems: Problems, k: np.ndarray, budget: int
) -> bool:
    """Whether problems with these k share A and a ridge, and would gain from the Gram matrix."""
    if problems.ridge is None or type(problems.operator) is not Dense:
        return False
    # `stepwise` stops itself, and its tableau has no use for the Gram matrix.
    if algorithm.fit_width == 0 or isinstance(algorithm, SelfStopping):
        return False
    m, n = problems.operator.shape
    size = (m + n) * n * problems.y.itemsize
    if n > _MAX_COLUMNS_PER_ROW * m or size > STACKED_SHARE * budget or Stack(problems).count > 1:
        return False
    without_ridge = dataclasses.replace(problems, ridge=None)
    storage = storage_for(algorithm, without_ridge, k, 1, budget, in_kernel=False)
    return storage.gram and problems.shared_ridge is not None


def with_stacked_ridge(problems: Problems, normalize: bool) -> Problems:
    """Put the diagonal matrix sqrt(ridge) ||a_j|| under A, unless it would be out of range."""
    assert problems.shared_ridge is not None
    raw = Stack(problems).matrices(range(1))
    scaling = Scaling(normalize, problems.repeats)
    prepared = Matrices.prepare(raw, scaling, Storage(atoms=False, gram=False))
    norms = prepared.norms[0]
    diagonal = problems.shared_ridge**0.5 * norms
    limits = torch.finfo(norms.dtype)
    is_in_range = (diagonal > limits.tiny) & (torch.hypot(norms, diagonal) < limits.max)
    if not (is_in_range | (norms == 0)).all():
        return problems
    stacked = torch.cat([raw[0], diagonal.diag().to(raw.dtype)])
    if prepared.weights is not None:
        # A column that repeats another is left out, and its new row would hide that it does.
        stacked.masked_fill_(prepared.weights == 0, 0)
    return dataclasses.replace(
        problems,
        operator=Dense(stacked),
        reuses_operator=False,
        expected_solves=1,
        ridge=None,
        has_ridge_rows=True,
    )
