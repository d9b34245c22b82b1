"""What every route to least squares is given, and what it must say of itself."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from ..costs import Costs, Load
from ..matrices import Matrices
from ..sensing import MatrixSensing
from ..sparse import Support
from ..system import System


class Fit(NamedTuple):
    values: Tensor  # (B, L, width)
    residual: Tensor  # (B, L, m)
    trusted: Tensor


class Tile(NamedTuple):
    load: Load
    costs: Costs
    matrices: Matrices  # those of the whole chunk
    span: slice  # which of them its problems use


class Route(ABC):
    name: ClassVar[str]
    is_iterative: ClassVar[bool] = False  # its steps read whole matrices, which a large tile shares
    may_fail: ClassVar[bool] = False  # on fits that a factorisation can vouch for

    @abstractmethod
    def fit(self, system: System, support: Support, tile: Tile) -> Fit:
        """The minimum-norm fit, and the problems for which it can vouch."""

    @abstractmethod
    def seconds(self, costs: Costs, load: Load) -> Any:
        """For one tile."""

    @abstractmethod
    def elements(self, costs: Costs, load: Load) -> Any:
        """The numbers that each problem holds at the peak."""

    def serves(self, system: System, width: int) -> bool:
        return True

    def shared_elements(self, system: System) -> int:
        """The numbers that it holds for the whole chunk."""
        return 0

    def set_up(self, system: System, costs: Costs) -> float:
        """The seconds that a fit owes for what the route has yet to prepare."""
        return 0.0


def stored(system: System) -> Matrices:
    assert isinstance(system.sensing, MatrixSensing)
    return system.sensing.matrices
