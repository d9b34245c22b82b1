"""The solvers as torch modules, whose `forward(y)` gives x."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import HOST, whole_number
from ..linalg.model import SparsityModel
from ..solvers.algorithm import StepSizes
from ..solvers.algorithms import heavy_ball
from ..solvers.api import TITLES, solver_named
from ..solvers.arguments import check_problems
from ..solvers.engine.traced import traceable
from ..solvers.objective import FitOptions, included_units
from ..solvers.result import Result
from ..solvers.settings import Settings
from ..solvers.solve import solve
from .recovery import STORED, Recovery

_DESCRIPTION = """`hb.{name}` as a module. `forward(y)` gives x, and `solve(y)` the whole `Result`.

Args:
    A: the matrix or operator. Pass a `torch.nn.Parameter` to learn it.
    k: the number of nonzeros, unless the solver finds it.
    **options: those of `hb.{name}`.

Examples:
    >>> import torch, torchsparse_hb as hb
    >>> hb.nn.{title}(torch.eye(3), k=1).solve(torch.tensor([0.0, 2, 0])).selected
    [1]
"""


class _Solver(Recovery):
    _name: ClassVar[str]

    def __init__(self, A: Any, k: Any = None, **options: Any) -> None:
        super().__init__(A, k, options.pop("groups", None))
        self._stored = [n for n in STORED if options.get(n) is not None]
        for name in self._stored:
            self._keep(name, self._as_setting(name, options.pop(name)))
        self._options = {
            name: v.item() if isinstance(v, np.generic) else v for name, v in options.items()
        }
        if (include := options.get("include")) is not None:  # names would not outlive a DataFrame
            model = SparsityModel(self._shape[1])
            self._options["include"] = list(included_units(include, A, model))
        self._check()
        self._finish()

    def _call(self) -> tuple[str, Callable[..., Result], dict[str, Any]]:
        # Not `|`, which torch 2.6 and 2.7 cannot compile.
        options = {**{name: getattr(self, name) for name in self._stored}, **self._options}
        if self._groups is not None:
            options["groups"] = self._groups
        return self._name, solver_named(self._name), options


@functools.cache
def _module(name: str) -> type[_Solver]:
    described = _DESCRIPTION.format(name=name, title=TITLES[name])
    members = {"_name": name, "__doc__": described, "__module__": __name__}
    return type(TITLES[name], (_Solver,), members)


def __getattr__(title: str) -> type[_Solver]:
    """Each solver's module: HBHTP, HBHT, HTP, IHT, OMP, SP, CoSaMP, NIHT, CGIHT, Stepwise, ..."""
    for name in TITLES:
        if TITLES[name] == title:
            return _module(name)
    raise AttributeError(f"module {__name__!r} has no {title!r}; it has {', '.join(__dir__())}")


def __dir__() -> list[str]:
    return [*TITLES.values(), "UnrolledHBHT"]


class UnrolledHBHT(Recovery):
    """A fixed number of HBHT iterations, each with its own learnable `alpha` and `beta`.

    Args:
        A: the matrix or operator. Pass a `torch.nn.Parameter` to learn it too.
        k: the number of nonzeros.
        iterations: how many steps each call takes.
        alpha: the step size that training starts from.
        beta: the momentum that training starts from.
        normalize: whether they apply to columns scaled to unit norm.
        nonnegative: whether x is real and at least 0.
        joint: whether y is (..., L, m), from L signals that share one support.
        groups: a label for each column. Groups are chosen whole, and k counts them.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> A = torch.randn(40, 100, generator=torch.manual_seed(0))
        >>> model = hb.nn.UnrolledHBHT(A, k=2, iterations=5)
        >>> model(A[:, 7] - A[:, 30]).square().sum().backward()
        >>> model.alpha.grad.shape
        torch.Size([5])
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
        super().__init__(A, k, groups)
        count = whole_number(iterations, "iterations", 1)
        self._options = {"normalize": normalize, "nonnegative": nonnegative, "joint": joint}
        structure: dict[str, Any] = dict(nonnegative=nonnegative, joint=joint, groups=groups)
        with torch.device(HOST):
            y = check_problems(*self._no_problems(), self.k, alpha=alpha, beta=beta, **structure).y
        like = y.real.to(self.A.device or y.device)
        self.alpha = torch.nn.Parameter(like.new_full((count,), alpha))
        self.beta = torch.nn.Parameter(like.new_full((count,), beta))
        Settings(normalize)  # checks it
        self._finish()

    def _call(self) -> tuple[str, Callable[..., Result], dict[str, Any]]:
        steps = {"alphas": self.alpha, "betas": self.beta, "groups": self._groups}
        return "_unrolled", _unrolled, {**steps, **self._options}


@traceable("rerun")
def _unrolled(
    A: Any,
    y: Any,
    k: Any,
    *,
    alphas: Tensor,
    betas: Tensor,
    normalize: bool,
    weights: Any = None,
    **structure: Any,
) -> Result:
    problems = check_problems(A, y, k, fit_options=FitOptions(weights), **structure)
    schedule = (steps.to(problems.y.real).expand(len(problems.y), -1) for steps in (alphas, betas))
    settings = Settings(normalize, max_iter=len(alphas), tol=0.0, keep="last")
    return solve(
        heavy_ball.HBHT(), dataclasses.replace(problems, parameters=StepSizes(*schedule)), settings
    )


__all__ = __dir__()
