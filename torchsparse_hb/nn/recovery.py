"""What every solver's module does: check its settings, solve, and keep what it derived from A."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from ..core.tensors import HOST, as_tensor, working_dtype
from ..core.tracing import is_making_a_graph, is_traced
from ..operators import Dense, Operator, as_operator
from ..operators.cache import Cache, History
from ..solvers.api import Options, is_ours
from ..solvers.backends.cpu.replay import MOST_PROBLEMS
from ..solvers.engine.traced import through_operator
from ..solvers.result import Result
from ..solvers.structure import group_numbers
from .tied import TiedModule

_MOST_BATCH_DIMS = 8  # of the empty batch that checks a module's arguments
_SMALL = 2**22  # k m n over a few problems, for which a bare matrix is quickest
STORED = ("alpha", "beta", "x0", "x1", "weights", "ridge")  # options that move with a module
_OPTIONS = {*Options.__annotations__, *STORED}


class Recovery(TiedModule, ABC):
    k: Tensor | None
    _groups: Tensor | None
    _derived: tuple[Cache | None, History | None] | None = None  # from A, by earlier calls

    def __init__(self, A: Any, k: Any, groups: Any) -> None:
        super().__init__()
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

    def _finish(self) -> None:
        """Once every argument has been checked."""
        if self.k is not None and self.k.is_floating_point():  # which a cast would round
            self.k = self.k.detach().long()
        self._watch_sources()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._derived = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in super().__getstate__().items() if name != "_derived"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_views" not in state:  # pickled by an earlier release
            state = state | {"_views": {}, "_sources": None, "_groups": None}
        if "_settings" in state:  # likewise, and an `UnrolledHBHT`
            normalize = state.pop("_settings").normalize
            state["_options"] = {"normalize": normalize, **state.pop("_structure", {})}
        super().__setstate__(state)

    def __setattr__(self, name: str, value: Any) -> None:
        is_a_setting = "_sources" in vars(self) and name in ("k", *vars(self).get("_stored", ()))
        if is_a_setting and not isinstance(value, Tensor):
            self._reset(name, value)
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
        self._replace(name, value.long() if name == "k" and value is not None else value)

    def _as_setting(self, name: str, value: Any) -> Tensor:
        if type(value) is float and name != "k":
            # A module that holds no double can be moved to a GPU that has none.
            return torch.tensor(value, dtype=working_dtype([self.A.dtype]).to_real(), device=HOST)
        return as_tensor(value, name)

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
        are_few = isinstance(y, Tensor) and y.numel() <= MOST_PROBLEMS * self._shape[0]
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
        if is_making_a_graph() and self._sources is None and type(self).solve is Recovery.solve:
            name, _, options = self._call()
            x = through_operator(name, (A, y, self.k), {**options, **given}).x
        else:
            x = self.solve(y, **given).x
        if not isinstance(y, Tensor) or x.is_complex():
            return x
        # Solvers work in single precision at least, but the next layer expects the network's own.
        own = torch.promote_types(y.dtype, A.dtype) if isinstance(A, Tensor) else y.dtype
        return x.to(own) if own in (torch.float16, torch.bfloat16) else x

    def extra_repr(self) -> str:
        k = None if self.k is None else self.k.tolist()
        return f"{self._shape[0]} x {self._shape[1]}, k={k}"
