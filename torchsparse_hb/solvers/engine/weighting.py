"""Turning problems with weights into problems on their own scaled rows."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import BLOCK_ELEMENTS
from ...linalg.sparse import packed
from ...operators import Dense
from ...operators.sample_weights import ScaledRows, WeightedRows, scaled_copy
from ..problems import Problems
from ..settings import Settings

_SHARE_OF_BUDGET = 1 / 4  # that one scaled copy of A may take


def on_shared_rows(problems: Problems, settings: Settings) -> Problems:
    """Where all problems have the same weights, ordinary problems, which run at full speed."""
    scales, operator, y = problems.scales, problems.operator, problems.y
    if scales is None or scales.shape != (1, operator.shape[0]):
        return problems
    if len(places := scales[0].nonzero()[:, 0]) == 0:
        return problems
    own = scales[0, places]
    if not isinstance(operator, Dense):
        operator = ScaledRows(operator, places, own)
    elif operator._unrepeated().numel() * y.itemsize > _SHARE_OF_BUDGET * settings.host_budget:
        return problems
    else:
        operator = scaled_copy(operator, places, own, y)
    y = _times(y.unflatten(1, (problems.model.channels, -1))[:, :, places], own).flatten(1)
    return dataclasses.replace(problems, operator=operator, reuses_operator=False, y=y, scales=None)


def kinds_of(problems: Problems, by_count: bool) -> np.ndarray:
    """(N,): equal for problems that can be solved together, and 0 where nothing was measured.

    Odd ones have other weights in each channel.
    """
    assert problems.scales is not None
    kinds = []
    for block in problems.scales.detach().split(max(1, BLOCK_ELEMENTS // problems.y.shape[1])):
        scales = block.cpu().numpy().reshape(len(block), -1, problems.operator.shape[0])
        counts = np.count_nonzero(scales.reshape(len(block), -1), axis=1)
        differ = (scales[:, 1:] != scales[:, :1]).any((1, 2))
        kinds.append(2 * (counts if by_count else counts > 0) + differ)
    return np.broadcast_to(np.concatenate(kinds), len(problems.y))


def tables_of_a_kind(members: np.ndarray, kinds: np.ndarray) -> Iterator[np.ndarray]:
    """From a table with a row of problems for each matrix, smaller ones of one kind each."""
    own = kinds[members]
    for kind in np.unique(own[own > 0]).tolist():
        counts = (own == kind).sum(1)
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            yield members[rows][own[rows] == kind].reshape(-1, count)


def on_weighted_rows(piece: Problems, kind: int) -> Problems:
    """Channels with their own weights become one long signal, whose units are groups."""
    assert piece.scales is not None
    model, m, channels = piece.model, piece.operator.shape[0], piece.model.channels
    if kind % 2:
        model, scales = model.as_one_channel().on(piece.y.device), piece.scales
    else:
        channels, scales = 1, piece.scales[:, :m]
    piece = _without_non_finite_rows(piece, scales)
    measured = scales > 0
    rows = torch.arange(scales.shape[1], device=scales.device).expand_as(scales)
    own = packed(rows, measured, int(measured.sum(1).max()))
    places, scales = torch.where(own.mask(), own.columns, own.columns[:, :1]), own.pick(scales)
    y = piece.y.unflatten(1, (model.channels, -1))
    y = _times(y.gather(2, places[:, None].expand(-1, model.channels, -1)), scales[:, None])
    shape = (*piece.batch_shape, -1)
    operator = WeightedRows(piece.operator, places.view(shape), scales.view(shape), channels)
    return dataclasses.replace(
        piece, operator=operator, reuses_operator=False, y=y.flatten(1), model=model, scales=None
    )


def _times(y: Tensor, scales: Tensor) -> Tensor:
    if not scales.requires_grad:
        return y * scales
    # One problem's NaN must not reach the gradient of weights that others share.
    return torch.where(y.isfinite(), torch.where(y.isfinite(), y, 0) * scales, y)


def _without_non_finite_rows(piece: Problems, scales: Tensor) -> Problems:
    """NaN in a row of A concerns only the problems that measured that row."""
    operator = piece.operator
    if not isinstance(operator, Dense):
        return piece
    matrices = operator._distinct(piece.y)
    if operator._cached("is finite", piece.y, lambda: math.isfinite(abs(matrices.detach().sum()))):
        return piece
    non_finite = ~matrices.isfinite().all(-1)
    meets = (
        (scales.unflatten(1, (-1, non_finite.shape[-1])) > 0).any(1).view(*piece.batch_shape, -1)
    )
    y = piece.y.masked_fill((meets & non_finite).any(-1).view(-1, 1), torch.nan)
    return dataclasses.replace(
        piece, operator=Dense(matrices.masked_fill(non_finite[..., None], 0)), y=y
    )
