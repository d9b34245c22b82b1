"""The problems of a checked call."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..core.moved import formerly
from ..linalg.model import SparsityModel
from ..operators import Dense, Operator
from ..operators.own_rows import OwnRows


@formerly("stages", now="expected_solves")
@dataclass(frozen=True)
class Problems:
    """A checked call, with every per-problem value flattened to N rows."""

    operator: Operator
    reuses_operator: bool  # the caller holds it, so what is cached in it serves later calls
    batch_shape: tuple[int, ...]
    y: Tensor  # (N, L m)
    k: np.ndarray  # (N,), on the host, where chunks are planned
    parameters: tuple[Tensor, ...]  # a named tuple; each (N, iterations or 1)
    starts: tuple[Tensor, ...]  # none, one, or x0 and x1, each (N, L n)
    model: SparsityModel
    signal_shape: tuple[int, ...]  # (n,), or (L, n) for joint problems
    split: bool = False  # whether each complex measurement has become two real rows
    expected_solves: float = 1  # about how many solves like this one the call will run
    given_eps: float = 0.0  # the precision of the caller's data, once y has been given more
    scales: Tensor | None = None  # (N or 1, m or L m): roots of weights that are yet to be applied
    ridge: Tensor | None = None  # (N, 1)

    @property
    def base(self) -> Operator:
        """The operator that problems with their own rows take them from."""
        return self.operator.base if isinstance(self.operator, OwnRows) else self.operator

    @property
    def is_stored(self) -> bool:
        return isinstance(self.base, Dense)

    def on_base(self, base: Operator) -> "Problems":
        """With another form of the base."""
        own = self.operator
        operator = own.on(base, self.y) if isinstance(own, OwnRows) else base
        return dataclasses.replace(self, operator=operator)

    @property
    def reuse(self) -> float:
        """How many solves a prepared matrix serves."""
        return math.inf if self.reuses_operator else self.expected_solves

    def with_channels_first(self, flat: Tensor) -> Tensor:
        """(N, L d) as (L, ..., d), which the operator can be applied to."""
        return flat.reshape(*self.batch_shape, self.model.channels, -1).movedim(-2, 0)

    def flattened(self, vectors: Tensor) -> Tensor:
        return vectors.movedim(0, -2).reshape(len(self.y), -1)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        optional = [tensor for tensor in (self.scales, self.ridge) if tensor is not None]
        return (self.y, *self.parameters, *self.starts, *optional, *self.operator._tensors())

    @property
    def requires_grad(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.tensors)
