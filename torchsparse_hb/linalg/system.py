"""A chunk of linear systems y = A x, as a solver's step sees it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .policy import Policy
from .sensing import MatrixSensing, Sensing
from .sparse import Sparse, take


class Iterate(NamedTuple):
    x: Sparse
    residual: Tensor  # y - A x


@dataclass
class Notes:
    """What the fast paths learn while a chunk runs.

    With `deferring` on, a least-squares fit that may be wrong is recorded in `doubts` instead of
    being mended, since finding out would stall the device. The driver reads them later. Once off,
    it stays off, so a chunk repeats at most one iteration.
    """

    deferring: bool
    doubts: list[Tensor] = field(default_factory=list)
    cg_helps: bool = True

    def must_mend(self, trusted: Tensor) -> bool:
        if self.deferring:
            self.doubts.append(~trusted.all())
            return False
        return not trusted.all()


@dataclass(frozen=True)
class System:
    sensing: Sensing
    y: Tensor
    correlation: Tensor  # A^H y
    policy: Policy
    notes: Notes

    @classmethod
    def of(cls, sensing: Sensing, y: Tensor, policy: Policy) -> "System":
        return cls(sensing, y, sensing.correlate(y), policy, Notes(deferring=policy.accelerator))

    @property
    def n(self) -> int:
        return self.sensing.shape[1]

    @property
    def eps(self) -> float:
        return torch.finfo(self.y.dtype).eps

    def take(self, rows: Tensor | slice) -> "System":
        y, correlation = take((self.y, self.correlation), rows)
        return System(self.sensing.take(rows), y, correlation, self.policy, self.notes)

    def narrowed(self, rows: Tensor | slice) -> "System":
        """Like `take`, for problems that have much work ahead of them."""
        system = self.take(rows)
        return replace(system, sensing=system.sensing.packed())

    def at(self, x: Sparse) -> Iterate:
        return Iterate(x, self.y - self.sensing.synthesize(x) if x.support.width else self.y)

    def gradient(self, iterate: Iterate) -> Tensor:
        """A^H (y - A x), the direction of steepest descent. Callers must not write to it."""
        sensing, width = self.sensing, iterate.x.support.width
        if width == 0:
            return self.correlation
        if (
            isinstance(sensing, MatrixSensing)
            and sensing.matrices.gram is not None
            and self.policy.gradient_from_gram(len(self.y), *sensing.shape, width)
        ):
            negated = Sparse(iterate.x.support, -iterate.x.values)
            return sensing.gram_product(negated).add_(self.correlation)
        return sensing.correlate(iterate.residual)
