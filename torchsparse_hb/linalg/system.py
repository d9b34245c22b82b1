"""A chunk of linear systems y = A x, as a solver's step sees it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tracing import inside_forward_mode
from .adjusted import BatchedOperator
from .batched import BatchedMatrix
from .inverses import Inverses
from .model import SparsityModel
from .policy import Policy
from .sparse import Sparse, take

LONGEST_SOUND_SUM = 512  # a product keeps running sums over the rows, whose error grows with them


class Iterate(NamedTuple):
    """A point of the iteration, with a row for each problem.

    Attributes:
        x: the estimate, as places and values.
        residual: y - A x.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> from torchsparse_hb.solvers.algorithms.heavy_ball import HBHT
        >>> class Peek(HBHT):
        ...     def init(self, system, k, start):
        ...         print(start.current.residual.shape)
        ...         return super().init(system, k, start)
        >>> _ = hb.solvers.run(Peek(), torch.eye(2), [0, 1], 1, {}, alpha=1.0, beta=0.0)
        torch.Size([1, 2])
    """

    x: Sparse
    residual: Tensor  # y - A x


@dataclass
class Workspace:
    """What lasts while a chunk runs, such as whether least squares may wait for the device.

    Asking which fits were accepted would stall the device. So with `deferring` on, that goes into
    `deferred_checks`, which the driver reads after the step. Once off, it stays off, so a chunk
    repeats at most one iteration.
    """

    deferring: bool
    deferred_checks: list[Tensor] = field(default_factory=list)
    buffers: dict[str, Tensor] = field(default_factory=dict)
    inverses: Inverses | None = None
    needs_exact_gradient: bool = False  # since x is made of gradients, and not of fits

    def buffer(self, name: str, like: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Memory that each step uses again, since a CPU takes longer to map it than to fill it."""
        size = math.prod(shape)
        if name not in self.buffers or len(self.buffers[name]) < size:
            self.buffers.pop(name, None)
            self.buffers[name] = like.new_empty(size + size // 2)  # it grows with the support
        return self.buffers[name][:size].view(shape)

    def must_refit(self, accepted: Tensor) -> bool:
        if self.deferring:
            self.deferred_checks.append(accepted)
            return False
        return not accepted.all()


@dataclass(frozen=True)
class System:
    """A chunk of problems y = A x, as a solver's step sees it.

    Attributes:
        operator: the matrices, which `apply`, `correlate` and `gradient` use.
        y: (B, m) the measurements, each scaled by a power of two.
        correlation: (B, n) A^H y.
        policy: how memory is shared out.
        workspace: the buffers that last while the chunk runs.
        model: what sparse means. Its `largest` and `threshold` honour the call's structure.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> from torchsparse_hb.solvers.algorithms.heavy_ball import HBHT
        >>> class Peek(HBHT):
        ...     def init(self, system, k, start):
        ...         print(system.n, system.y.shape)
        ...         return super().init(system, k, start)
        >>> _ = hb.solvers.run(Peek(), torch.eye(2), [0, 1], 1, {}, alpha=1.0, beta=0.0)
        2 torch.Size([1, 2])
    """

    operator: BatchedOperator
    y: Tensor
    correlation: Tensor  # A^H y
    policy: Policy
    workspace: Workspace
    model: SparsityModel

    @classmethod
    def of(
        cls,
        operator: BatchedOperator,
        y: Tensor,
        policy: Policy,
        model: SparsityModel | None = None,
    ) -> "System":
        model = model or SparsityModel(operator.shape[1])
        system = cls(operator, y, y, policy, Workspace(deferring=policy.accelerator), model)
        return cls(operator, y, system.correlate(y), policy, system.workspace, model)

    @property
    def n(self) -> int:
        """The length of x, all channels together."""
        return self.model.channels * self.model.n

    @property
    def eps(self) -> float:
        return torch.finfo(self.y.dtype).eps

    @property
    def is_differentiated(self) -> bool:
        """Whether derivatives may be flowing through the iterations themselves."""
        return inside_forward_mode() or (torch.is_grad_enabled() and self.correlation.requires_grad)

    def take(self, rows: Tensor | slice) -> "System":
        y, correlation = take((self.y, self.correlation), rows)
        return replace(self, operator=self.operator.take(rows), y=y, correlation=correlation)

    def narrowed(self, rows: Tensor | slice) -> "System":
        """Like `take`, for problems that have much work ahead of them."""
        system = self.take(rows)
        return replace(system, operator=system.operator.packed())

    def separated(self) -> "System":
        """Each channel as a plain problem of its own."""
        y, correlation = (self.by_channel(t).flatten(0, 1) for t in (self.y, self.correlation))
        operator, model = self.operator.repeated(self.model.channels), SparsityModel(self.model.n)
        return System(operator, y, correlation, self.policy, self.workspace, model)

    def by_channel(self, flat: Tensor) -> Tensor:
        return torch.unflatten(flat, 1, (self.model.channels, -1))

    @property
    def has_ridge(self) -> bool:
        return self.operator.measured < self.operator.shape[0]

    def measured(self, flat: Tensor) -> Tensor:
        """Vectors like y, without the rows that a ridge adds."""
        if not self.has_ridge:
            return flat
        return self.by_channel(flat)[:, :, : self.operator.measured].flatten(1)

    def each_channel(self, function: Callable[[Tensor], Tensor], flat: Tensor) -> Tensor:
        if self.model.channels == 1:
            return function(flat)
        return function(self.by_channel(flat)).flatten(1)

    def weights(self, entries: Tensor) -> Tensor | None:
        """What turns these entries of x into the caller's units."""
        return self.operator.weights(
            entries if self.model.channels == 1 else entries % self.model.n
        )

    def correlate(self, residual: Tensor) -> Tensor:
        """A^H r."""
        return self.each_channel(self.operator.correlate, residual)

    def apply(self, x: Tensor) -> Tensor:
        """A x."""
        return self.each_channel(self.operator.apply, x)

    def at(self, x: Sparse) -> Iterate:
        if x.support.width == 0:
            return Iterate(x, self.y)
        if self.model.channels == 1:
            return Iterate(x, self.operator.residual(self.y, *x))
        return Iterate(x, self.y - self.apply(x.dense(self.n)))

    def gradient(self, iterate: Iterate) -> Tensor:
        """A^H (y - A x), the direction of steepest descent. Callers must not write to it."""
        if iterate.x.support.width == 0:
            return self.correlation
        is_plain = self.model.channels == 1 and not self.is_differentiated
        # The rounding of a Gram matrix grows with m, and no residual would correct it.
        is_plain &= not self.workspace.needs_exact_gradient or self.y.shape[1] <= LONGEST_SOUND_SUM
        if is_plain and isinstance(self.operator, BatchedMatrix):
            image = self.operator.by_gram(iterate.x)
            if image is not None:
                return torch.sub(self.correlation, image, out=image)
        return self.correlate(iterate.residual)
