"""The solvers as torch modules, whose `forward(y)` gives x."""

import dataclasses
import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from .core.tensors import HOST, as_tensor, whole_number, working_dtype
from .core.ties import Sources, View, moved
from .core.tracing import is_making_a_graph, is_traced
from .linalg.model import SparsityModel
from .operators import Dense, Operator, as_operator
from .operators.cache import Cache, History
from .solvers.algorithm import StepSizes
from .solvers.algorithms import heavy_ball
from .solvers.api import TITLES, Options, is_ours, solver_named
from .solvers.arguments import Settings, check_problems
from .solvers.engine.traced import through_operator, traceable
from .solvers.objective import FitOptions, included_units
from .solvers.result import Result
from .solvers.solve import solve
from .solvers.structure import group_numbers

_MOST_BATCH_DIMS = 8  # of the empty batch that checks a module's arguments
_SMALL, _FEW = 2**22, 3  # k m n over all problems, and those: a bare matrix is then quickest
_STORED = ("alpha", "beta", "x0", "x1", "weights", "ridge")  # options that move with a module
_OPTIONS = {*Options.__annotations__, *_STORED}
_SOURCE = "_source_of_"  # before a tensor's name: the parameter that it is a view of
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


class _Recovery(torch.nn.Module, ABC):
    A: Tensor | Operator
    k: Tensor | None
    _groups: Tensor | None
    _derived: tuple[Cache | None, History | None] | None = None  # from A, by earlier calls
    _ties: dict[int, tuple[View, Any]]  # by their places among an operator's tensors

    def __init__(self, A: Any, k: Any, groups: Any) -> None:
        super().__init__()
        self._views: dict[str, View] = {}
        operator = as_operator(A)
        if isinstance(A, Tensor) or isinstance(operator, Dense):
            self._keep("A", operator.matrix if isinstance(operator, Dense) else A)
        else:
            self._hold(operator)  # it follows the dtype of y, and is not in the state_dict
        self._keep("k", None if k is None else as_tensor(k, "k"))
        self._shape = operator.shape
        numbers = (
            None if groups is None else torch.from_numpy(group_numbers(groups, self._shape[1]))
        )
        self.register_buffer("_groups", numbers, persistent=False)

    def _keep(self, name: str, tensor: Tensor | None) -> None:
        if tensor is None or isinstance(tensor, torch.nn.Parameter):
            self.register_parameter(name, tensor)
        elif (view := View.of(tensor)) is not None:  # shared, as tied weights are
            self._parameters[_SOURCE + name] = cast(torch.nn.Parameter, tensor._base)
            self._views[name] = view
        else:  # a copy, or load_state_dict would write into the caller's tensor
            self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())

    def _hold(self, operator: Operator) -> None:
        """Views of parameters in it are taken anew for each call, and so follow any change."""
        tensors = operator._tensors()
        views = {place: View.of(tensor) for place, tensor in enumerate(tensors)}
        self._ties = {place: (view, tensors[place]._base) for place, view in views.items() if view}
        if self._ties:
            loose = (
                t.new_empty(0) if place in self._ties else t for place, t in enumerate(tensors)
            )
            self._untied = operator._holding(loose)
        else:
            self.A = operator

    def _finish(self) -> None:
        """Once every argument has been checked."""
        if self.k is not None and self.k.is_floating_point():  # which a cast would round
            self.k = self.k.detach().long()
        A = vars(self).get("_untied", self.A)
        held = A._tensors() if isinstance(A, Operator) else []
        self._sources = Sources([*held, *self.buffers()]) or None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """An operator moves with its module. A cast leaves it as it is."""

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(fn(torch.empty(0, device=tensor.device)).device)

        settings = {name: t for name, t in self._buffers.items() if name != "A" and t is not None}
        super()._apply(fn, recurse)
        self._derived = None
        for name, old in settings.items():  # which `to_empty` and the meta device must not wipe
            if (new := getattr(self, name)) is not old and not old.is_meta:
                self._buffers[name] = old.to(old.device if new.is_meta else new.device, new.dtype)
        for name in vars(self).keys() & {"A", "_untied"}:
            vars(self)[name] = vars(self)[name]._moved(move)
        for _, parameter in vars(self).get("_ties", {}).values():
            moved(parameter, move)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in super().__getstate__().items() if name != "_derived"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_views" not in state:  # pickled by an earlier release
            state = state | {"_views": {}, "_sources": None, "_groups": None}
        if "_structure" in state:
            state["_options"] = state.pop("_structure") | {
                "normalize": state.pop("_settings").normalize
            }
        super().__setstate__(state)

    def __getattr__(self, name: str) -> Any:
        if name != "_views" and name in self._views:
            return self._views[name].taken_from(cast(Tensor, self._parameters[_SOURCE + name]))
        if name == "A" and "_untied" in vars(self):
            tensors = self._untied._tensors()
            for place, (view, parameter) in self._ties.items():
                tensors[place] = view.taken_from(parameter)
            return self._untied._holding(iter(tensors))
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_a_setting = "_sources" in vars(self) and name in ("k", *vars(self).get("_stored", ()))
        if is_a_setting and not isinstance(value, Tensor):
            self._reset(name, value)
        elif name in self.__dict__.get("_views", ()):
            del self._views[name], self._parameters[_SOURCE + name]
            self._keep(name, value)
        else:
            if "_sources" in vars(self) and name in _OPTIONS and not hasattr(self, name):
                warnings.warn(
                    f"setting {name} changes nothing; give it to the module's constructor",
                    stacklevel=2,
                )
            super().__setattr__(name, value)

    def _reset(self, name: str, value: Any) -> None:
        """To a plain number or a list, which is checked as the constructor's would be."""
        if value is not None:
            before = getattr(self, name)
            value = self._as_setting(name, value).to(HOST if before is None else before.device)
        self._check(**{name: value})
        if self._views.pop(name, None):
            del self._parameters[_SOURCE + name]
        else:
            delattr(self, name)
        self._keep(name, value.long() if name == "k" and value is not None else value)

    def _as_setting(self, name: str, value: Any) -> Tensor:
        if type(value) is float and name != "k":
            # A module that holds no double can be moved to a GPU that has none.
            return torch.tensor(value, dtype=working_dtype([self.A.dtype]).to_real(), device=HOST)
        return as_tensor(value, name)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._views:  # stored under its own name and in its own shape
            del destination[prefix + _SOURCE + name]
            destination[prefix + name] = (
                getattr(self, name) if keep_vars else getattr(self, name).detach()
            )

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        if prefix + "A" in state:  # it is now what the caller asked for, whatever it came from
            self._sources = None
        for name, view in self._views.items():
            source = self._parameters[_SOURCE + name]
            assert source is not None
            if prefix + name in state and state[prefix + name].shape == view.shape:
                state[prefix + _SOURCE + name] = view.written_into(source, state.pop(prefix + name))
        super()._load_from_state_dict(state, prefix, *rest)

    def _check(self, **changes: Any) -> None:
        """A call on an empty batch checks every argument, and does no work."""
        _, solver, options = self._call()
        options |= {"k": self.k} | changes
        if any(isinstance(value, Tensor) and value.is_meta for value in options.values()):
            return
        signals = (options.get(name) for name in ("x0", "x1", "weights") if options.get("joint"))
        channels = max((s.shape[-2] for s in signals if s is not None and s.ndim > 1), default=1)
        with torch.device(HOST):
            solver(*self._no_problems(channels), **options)

    def _no_problems(self, channels: int = 1) -> tuple[Tensor | Operator, Tensor]:
        """A and y. A matrix on the meta device gives way to zeros."""
        A, device = self.A, self.A.device or (HOST if self.k is None else self.k.device)
        if device.type == "meta":
            A, device = torch.zeros((), dtype=A.dtype, device=HOST).expand(A.shape), HOST
        return A, torch.zeros(0, *[1] * _MOST_BATCH_DIMS, channels, self._shape[0], device=device)

    @abstractmethod
    def _call(self) -> tuple[str, Callable[..., Result], dict[str, Any]]:
        """The solver's name, the solver, and its arguments beyond A, y and k."""

    def solve(self, y: Any, weights: Any = None) -> Result:
        """The whole result, with each problem's status."""
        if self._sources is not None:  # a graph would take the check's outcome for a constant
            check = self._check_sources
            (torch.compiler.disable(check) if is_making_a_graph() else check)()
        _, solver, options = self._call()
        if weights is not None:
            options["weights"] = weights
        A, k = self.A, cast(Any, self.k)
        if is_traced() or not (isinstance(A, Tensor) and is_ours(solver)):
            return solver(A, y, k, **options)
        k = k.item() if k is not None and k.is_cpu and k.ndim == 0 else k
        are_few = isinstance(y, Tensor) and y.numel() <= _FEW * self._shape[0]
        is_small = are_few and type(k) is int and k * y.numel() * self._shape[1] <= _SMALL
        if A.layout != torch.strided or (A.is_cpu and is_small):
            return solver(A, y, k, **options)
        # A new one each time, since one that held a view of a parameter would hold its graph too.
        dense = Dense(A)
        dense._kept, dense._history = self._derived or (None, History(is_promised=False))
        result = solver(dense, y, k, **options)
        self._derived = dense._kept, dense._history
        return result

    def forward(self, y: Any, weights: Any = None) -> Tensor:
        """`weights` take the place of those that the module was built with."""
        A, given = self.A, {} if weights is None else {"weights": weights}
        if is_making_a_graph() and self._sources is None and type(self).solve is _Recovery.solve:
            name, _, options = self._call()
            x = through_operator(name, (A, y, self.k), {**options, **given}).x
        else:
            x = self.solve(y, **given).x
        if not isinstance(y, Tensor) or x.is_complex():
            return x
        # Solvers work in single precision at least, but the next layer expects the network's own.
        own = torch.promote_types(y.dtype, A.dtype) if isinstance(A, Tensor) else y.dtype
        return x.to(own) if own in (torch.float16, torch.bfloat16) else x

    def _check_sources(self) -> None:
        if self._sources is not None and self._sources.have_moved_on():
            raise RuntimeError(
                "this module holds a tensor that was computed from a parameter, which has since "
                "changed; give it the parameter itself or a view such as W.T, "
                "build it in your forward(), or detach() the tensor to keep it as it was"
            )

    def extra_repr(self) -> str:
        k = None if self.k is None else self.k.tolist()
        return f"{self._shape[0]} x {self._shape[1]}, k={k}"


class _Solver(_Recovery):
    _name: ClassVar[str]

    def __init__(self, A: Any, k: Any = None, **options: Any) -> None:
        super().__init__(A, k, options.pop("groups", None))
        self._stored = [n for n in _STORED if options.get(n) is not None]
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


class UnrolledHBHT(_Recovery):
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
