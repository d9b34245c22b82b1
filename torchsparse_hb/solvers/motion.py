"""Fixed points and two-cycles of methods whose values, not only their supports, keep changing."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensors import norm
from ..linalg.system import Iterate, System


class Motion(NamedTuple):
    """The last two iterates, each labelled so that those equal to within rounding share a label."""

    residual: Tensor
    earlier_residual: Tensor
    label: Tensor
    earlier_label: Tensor
    rounding: Tensor

    @classmethod
    def at_rest(cls, system: System, start: Iterate) -> "Motion":
        rounding = 4 * system.eps * norm(system.y.detach())
        label = torch.ones_like(rounding, dtype=torch.int64)
        return cls(start.residual.detach(), start.residual.detach(), label, label - 1, rounding)

    @property
    def signature(self) -> Tensor:
        return torch.add(self.label, self.earlier_label, alpha=2**32)

    def after(self, iterate: Iterate, iteration: int) -> "Motion":
        residual = iterate.residual.detach()
        moved = norm(residual - self.residual)
        # A decaying oscillation also comes back to where it was, but with a small swing.
        returned = (norm(residual - self.earlier_residual) <= self.rounding) & (
            moved > 1000 * self.rounding
        )
        label = torch.where(returned, self.earlier_label, iteration + 2)
        label = torch.where(moved <= self.rounding, self.label, label)
        return Motion(residual, self.residual, label, self.label, self.rounding)
