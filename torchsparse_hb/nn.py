"""The solvers as torch modules, whose `forward(y)` gives x."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from .core.tensors import HOST, as_tensor, whole_number
from .operators import Dense, Operator, as_operator
from .solvers.algorithms import heavy_ball
from .solvers.api import TITLES, solver_named
from .solvers.arguments import Settings, check_problems
from .solvers.result import Result
from .solvers.solve import solve


class _Recovery(torch.nn.Module, ABC):
    A: Tensor | Operator
    k: Tensor | None

    def __init__(self, A: Any, k: Any) -> None:
        super().__init__()
        operator = as_operator(A)
        if isinstance(A, Tensor) or isinstance(operator, Dense):
            self._keep("A", operator.matrix if isinstance(operator, Dense) else A)
        else:
            self.A = operator  # it follows the dtype and device of y, and is not in the state_dict
        self._keep("k", None if k is None else as_tensor(k, "k"))
        self._shape = operator.shape

    def _keep(self, name: str, tensor: Tensor | None) -> None:
        if tensor is None or isinstance(tensor, torch.nn.Parameter):
            self.register_parameter(name, tensor)
        else:  # a copy, or load_state_dict would write into the caller's tensor
            self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())

    def _no_problems(self, channels: int = 1) -> Tensor:
        """An empty batch, on which a call checks every argument and does no work."""
        device = self.A.device or (HOST if self.k is None else self.k.device)
        return torch.zeros(0, *[1] * 8, channels, self._shape[0], device=device)

    @abstractmethod
    def solve(self, y: Any) -> Result:
        """The whole result, with each problem's status."""

    def forward(self, y: Any) -> Tensor:
        return self.solve(y).x

    def extra_repr(self) -> str:
        k = None if self.k is None else self.k.tolist()
        return f"{self._shape[0]} x {self._shape[1]}, k={k}"


class _Solver(_Recovery):
    _name: ClassVar[str]

    def __init__(self, A: Any, k: Any, **options: Any) -> None:
        """`options` go to the solver. Pass A as a `torch.nn.Parameter` to learn it."""
        super().__init__(A, k)
        self._stored = [n for n in ("alpha", "beta", "x0", "x1") if options.get(n) is not None]
        for name in self._stored:
            self._keep(name, as_tensor(options.pop(name), name))
        self._options = options
        starts = [getattr(self, name) for name in self._stored if name in ("x0", "x1")]
        joint = options.get("joint") and starts and starts[0].ndim > 1
        self.solve(self._no_problems(starts[0].shape[-2] if joint else 1))

    def solve(self, y: Any) -> Result:
        stored = {name: getattr(self, name) for name in self._stored}
        return solver_named(self._name)(self.A, y, self.k, **stored, **self._options)


@functools.cache
def _module(name: str) -> type[_Solver]:
    members = {"_name": name, "__doc__": f"`hb.{name}` as a module.", "__module__": __name__}
    return type(TITLES[name], (_Solver,), members)


def __getattr__(title: str) -> type[_Solver]:
    """Each solver's module: HBHTP, HBHT, HTP, IHT, OMP, SP, CoSaMP, NIHT, CGIHT, Stepwise, ..."""
    for name in TITLES:
        if TITLES[name] == title:
            return _module(name)
    raise AttributeError(f"module {__name__!r} has no {title!r}; it has {', '.join(__dir__())}")


def __dir__() -> list[str]:
    return [*TITLES.values(), "UnrolledHBHT"]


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
        nonnegative: bool = False,
        joint: bool = False,
        groups: Any = None,
    ) -> None:
        super().__init__(A, k)
        count = whole_number(iterations, "iterations", 1)
        self._structure: dict[str, Any] = dict(nonnegative=nonnegative, joint=joint, groups=groups)
        empty = self._no_problems()
        y = check_problems(self.A, empty, self.k, alpha=alpha, beta=beta, **self._structure).y
        self.alpha = torch.nn.Parameter(y.real.new_full((count,), alpha))
        self.beta = torch.nn.Parameter(y.real.new_full((count,), beta))
        self._settings = Settings(normalize, max_iter=count, tol=0.0, keep="last")

    def solve(self, y: Any) -> Result:
        problems = check_problems(self.A, y, self.k, **self._structure)
        schedule = tuple(
            steps.to(problems.y.real).expand(len(problems.y), -1)
            for steps in (self.alpha, self.beta)
        )
        problems = dataclasses.replace(problems, parameters=schedule)
        return solve(heavy_ball.HBHT(), problems, self._settings)


__all__ = __dir__()
