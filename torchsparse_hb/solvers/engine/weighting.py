"""Turning weighted problems into ordinary ones.

Minimising sum_i w_i |y_i - (A x)_i|^2 is an ordinary problem on rows of A and y that are scaled by
sqrt(w_i). Those roots are called scales. Rows with a weight of 0 are left out.
"""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import BLOCK_ELEMENTS
from ...linalg.sparse import packed
from ...operators import Dense
from ...operators.sample_weights import ScaledRows, WeightedRows, dense_scaled_rows
from ..problems import Problems
from ..settings import Settings

_SHARE_OF_BUDGET = 1 / 4  # that one scaled copy of A may take


def on_shared_rows(problems: Problems, settings: Settings) -> Problems:
    """If all problems have the same weights, apply them once, so that they run at full speed."""
    operator, y = problems.operator, problems.y
    if problems.scales is None or problems.scales.shape != (1, operator.shape[0]):
        return problems
    rows = problems.scales[0].nonzero()[:, 0]
    if len(rows) == 0:
        return problems
    scales = problems.scales[0, rows]
    if not isinstance(operator, Dense):
        operator = ScaledRows(operator, rows, scales)
    elif operator._unrepeated().numel() * y.itemsize <= _SHARE_OF_BUDGET * settings.host_budget:
        operator = dense_scaled_rows(operator, rows, scales, y)
    else:
        return problems
    y = _scaled(y.unflatten(1, (problems.model.channels, -1))[:, :, rows], scales).flatten(1)
    return dataclasses.replace(problems, operator=operator, reuses_operator=False, y=y, scales=None)


def kinds_of_weights(problems: Problems, by_count: bool) -> np.ndarray:
    """(N,) integers that are equal for problems that can be solved together.

    The kind is 0 if nothing was measured, and odd if the channels have different weights. With
    `by_count`, problems with different numbers of measurements are of different kinds.
    """
    assert problems.scales is not None
    m, kinds = problems.operator.shape[0], []
    for block in problems.scales.detach().split(max(1, BLOCK_ELEMENTS // problems.y.shape[1])):
        scales = block.cpu().numpy().reshape(len(block), -1, m)
        counts = np.count_nonzero(scales, axis=(1, 2))
        channels_differ = (scales[:, 1:] != scales[:, :1]).any((1, 2))
        kinds.append(2 * (counts if by_count else np.minimum(counts, 1)) + channels_differ)
    return np.broadcast_to(np.concatenate(kinds), len(problems.y))


def on_weighted_rows(chunk: Problems, kind: int) -> Problems:
    """Give each problem its own scaled rows of A. All are of one kind, from `kinds_of_weights`."""
    assert chunk.scales is not None
    model, m = chunk.model, chunk.operator.shape[0]
    channels_differ = kind % 2 == 1
    if channels_differ:
        # The channels become one long signal, in which each row of x is a group.
        stacked_channels, scales = model.channels, chunk.scales
        model = model.as_one_channel().on(chunk.y.device)
    else:
        stacked_channels, scales = 1, chunk.scales[:, :m]
    chunk = _without_non_finite_rows(chunk, scales)

    is_measured = scales > 0
    every_row = torch.arange(scales.shape[1], device=scales.device).expand_as(scales)
    measured = packed(every_row, is_measured, int(is_measured.sum(1).max()))
    # A problem with fewer measurements is padded with copies of its first row, at a scale of 0.
    rows = torch.where(measured.mask(), measured.columns, measured.columns[:, :1])
    scales = measured.pick(scales)

    y = chunk.y.unflatten(1, (model.channels, -1))
    y = _scaled(y.gather(2, rows[:, None].expand(-1, model.channels, -1)), scales[:, None])
    shape = (*chunk.batch_shape, -1)
    operator = WeightedRows(chunk.operator, rows.view(shape), scales.view(shape), stacked_channels)
    return dataclasses.replace(
        chunk, operator=operator, reuses_operator=False, y=y.flatten(1), model=model, scales=None
    )


def _scaled(y: Tensor, scales: Tensor) -> Tensor:
    if not scales.requires_grad:
        return y * scales
    # One problem's NaN must not reach the gradient of weights that other problems share.
    is_finite = y.isfinite()
    return torch.where(is_finite, torch.where(is_finite, y, 0) * scales, y)


def _without_non_finite_rows(chunk: Problems, scales: Tensor) -> Problems:
    """Zero the non-finite rows of A, and put NaN in the y of the problems that measured one."""
    operator = chunk.operator
    if not isinstance(operator, Dense):
        return chunk
    matrices = operator._distinct(chunk.y)
    if operator._cached("is finite", chunk.y, lambda: math.isfinite(abs(matrices.detach().sum()))):
        return chunk
    is_bad_row = ~matrices.isfinite().all(-1)
    by_channel = scales.unflatten(1, (-1, is_bad_row.shape[-1]))
    is_measured = (by_channel > 0).any(1).view(*chunk.batch_shape, -1)
    has_bad_row = (is_measured & is_bad_row).any(-1).view(-1, 1)
    return dataclasses.replace(
        chunk,
        operator=Dense(matrices.masked_fill(is_bad_row[..., None], 0)),
        y=chunk.y.masked_fill(has_bad_row, torch.nan),
    )
