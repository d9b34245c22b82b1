"""The solvers as torch modules, whose `forward(y)` gives x."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from .core.tensors import as_tensor, whole_number
from .operators import Dense, Operator, as_operator
from .solvers import heavy_ball
from .solvers.api import solver_named
from .solvers.arguments import Settings, check_problems
from .solvers.result import Result
from .solvers.solve import solve

__all__ = ["CGIHT", "HBHT", "HBHTP", "HTP", "IHT", "NIHT", "OMP", "SP", "CoSaMP", "UnrolledHBHT"]


class _Recovery(torch.nn.Module, ABC):
    A: Tensor | Operator
    k: Tensor

    def __init__(self, A: Any, k: Any) -> None:
        super().__init__()
        operator = as_operator(A)
        if isinstance(A, Tensor) or isinstance(operator, Dense):
            self._keep("A", operator.matrix if isinstance(operator, Dense) else A)
        else:
            self.A = operator  # it follows the dtype and device of y, and is not in the state_dict
        self._keep("k", as_tensor(k, "k"))
        self._shape = operator.shape

    def _keep(self, name: str, tensor: Tensor) -> None:
        if isinstance(tensor, torch.nn.Parameter):
            self.register_parameter(name, tensor)
        else:  # a copy, or load_state_dict would write into the caller's tensor
            self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())

    def _no_problems(self) -> Tensor:
        """An empty batch, on which a call checks every argument and does no work."""
        device = self.A.device or self.k.device
        return torch.zeros(0, *[1] * 8, self._shape[0], device=device)

    @abstractmethod
    def solve(self, y: Any) -> Result:
        """The whole result, with each problem's status."""

    def forward(self, y: Any) -> Tensor:
        return self.solve(y).x

    def extra_repr(self) -> str:
        return f"{self._shape[0]} x {self._shape[1]}, k={self.k.tolist()}"


class _Solver(_Recovery):
    _name: ClassVar[str]

    def __init__(self, A: Any, k: Any, **options: Any) -> None:
        """`options` go to the solver. Pass A as a `torch.nn.Parameter` to learn it."""
        super().__init__(A, k)
        self._stored = [n for n in ("alpha", "beta", "x0", "x1") if options.get(n) is not None]
        for name in self._stored:
            self._keep(name, as_tensor(options.pop(name), name))
        self._options = options
        self.solve(self._no_problems())

    def solve(self, y: Any) -> Result:
        stored = {name: getattr(self, name) for name in self._stored}
        return solver_named(self._name)(self.A, y, self.k, **stored, **self._options)


class HBHTP(_Solver):
    """`hb.hbhtp` as a module."""

    _name = "hbhtp"


class HBHT(_Solver):
    """`hb.hbht` as a module."""

    _name = "hbht"


class HTP(_Solver):
    """`hb.htp` as a module."""

    _name = "htp"


class IHT(_Solver):
    """`hb.iht` as a module."""

    _name = "iht"


class OMP(_Solver):
    """`hb.omp` as a module."""

    _name = "omp"


class SP(_Solver):
    """`hb.sp` as a module."""

    _name = "sp"


class CoSaMP(_Solver):
    """`hb.cosamp` as a module."""

    _name = "cosamp"


class NIHT(_Solver):
    """`hb.niht` as a module."""

    _name = "niht"


class CGIHT(_Solver):
    """`hb.cgiht` as a module."""

    _name = "cgiht"


class UnrolledHBHT(_Recovery):
    """A fixed number of HBHT iterations, each with its own learnable `alpha` and `beta`.

    They start at the given values, and apply to unit-norm columns unless `normalize` is False.
    """

    def __init__(
        self,
        A: Any,
        k: Any,
        iterations: int = 10,
        *,
        alpha: float = heavy_ball.PAPER_PARAMETERS["hbht"][0],
        beta: float = heavy_ball.PAPER_PARAMETERS["hbht"][1],
        normalize: bool = True,
    ) -> None:
        super().__init__(A, k)
        count = whole_number(iterations, "iterations", 1)
        y = check_problems(self.A, self._no_problems(), self.k, alpha=alpha, beta=beta).y
        self.alpha = torch.nn.Parameter(y.real.new_full((count,), alpha))
        self.beta = torch.nn.Parameter(y.real.new_full((count,), beta))
        self._settings = Settings(normalize, max_iter=count, tol=0.0, keep="last")

    def solve(self, y: Any) -> Result:
        problems = check_problems(self.A, y, self.k)
        schedule = tuple(
            steps.to(problems.y.real).expand(len(problems.y), -1)
            for steps in (self.alpha, self.beta)
        )
        problems = dataclasses.replace(problems, parameters=schedule)
        return solve(heavy_ball.HBHT(), problems, self._settings)
