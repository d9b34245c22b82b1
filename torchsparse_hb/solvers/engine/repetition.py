"""Fixed points and two-cycles of methods whose values, not only their supports, keep changing."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import norm
from ...linalg.system import Iterate, System

AT_REST = 4  # in last places of y: residuals this close count as equal
LEAST_SWING = 1000  # times that: a decaying oscillation also comes back, but with a small swing


class RecentIterates(NamedTuple):
    """The last two iterates, each labelled so that those equal to within rounding share a label."""

    residual: Tensor
    earlier_residual: Tensor
    label: Tensor
    earlier_label: Tensor
    rounding: Tensor

    @classmethod
    def at_rest(cls, system: System, start: Iterate) -> "RecentIterates":
        rounding = AT_REST * system.eps * norm(system.y.detach())
        label = torch.ones_like(rounding, dtype=torch.int64)
        return cls(start.residual.detach(), start.residual.detach(), label, label - 1, rounding)

    @property
    def signature(self) -> Tensor:
        return torch.add(self.label, self.earlier_label, alpha=2**32)  # side by side in 64 bits

    def after(self, iterate: Iterate, iteration: int) -> "RecentIterates":
        residual = iterate.residual.detach()
        moved = norm(residual - self.residual)
        returned = (norm(residual - self.earlier_residual) <= self.rounding) & (
            moved > LEAST_SWING * self.rounding
        )
        label = torch.where(returned, self.earlier_label, iteration + 2)
        label = torch.where(moved <= self.rounding, self.label, label)
        return RecentIterates(residual, self.residual, label, self.label, self.rounding)
