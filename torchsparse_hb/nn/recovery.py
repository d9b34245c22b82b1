"""The base class of the modules, which checks their settings, solves, and caches work on A."""

import dataclasses
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from ..core.tensors import HOST, as_tensor, column_names, working_dtype
from ..core.tracing import is_compiling_or_tracing, is_traced
from ..operators import Dense, Operator, as_operator
from ..operators.cache import Cache, History
from ..solvers.api import Options
from ..solvers.backends.cpu.replay import MOST_PROBLEMS
from ..solvers.engine.traced import run_as_custom_op
from ..solvers.registry import SOLVERS, solver_info
from ..solvers.result import Result
from ..solvers.structure import group_numbers
from .tied import TiedModule

# These options are held as tensors, so that they move with a module and are in its `state_dict`.
TENSOR_OPTIONS = ("alpha", "beta", "x0", "x1", "weights", "ridge")
_ALL_OPTIONS = {*Options.__annotations__, *TENSOR_OPTIONS}
_MAX_BATCH_DIMS = 8  # The empty batch that checks the settings broadcasts with so many.
_SMALL_CALL = 2**22  # Up to this k m n, summed over a few problems, a cache does not pay.


class Recovery(TiedModule, ABC):
    """A module that holds A, k and a solver's options, and maps y to x."""

    k: Tensor | None
    _groups: Tensor | None
    _names: tuple[Any, ...] | None = None  # These are the columns' names, if A was a DataFrame.
    _derived: tuple[Cache | None, History | None] | None = None  # Earlier calls made this from A.

    def __init__(self, A: Any, k: Any, groups: Any) -> None:
        super().__init__()
        operator = as_operator(A)
        if isinstance(operator, Dense):
            self._register_tensor("A", operator.matrix)
        elif isinstance(A, Tensor):
            self._register_tensor("A", A)
        else:  # An operator follows the dtype of y, and is not in the `state_dict`.
            self._register_operator(operator)
        self._register_tensor("k", None if k is None else as_tensor(k, "k"))
        self._shape = operator.shape
        self._names = column_names(A)
        if groups is not None:
            groups = torch.from_numpy(group_numbers(groups, self._shape[1]))
        self.register_buffer("_groups", groups, persistent=False)

    def _finish_init(self) -> None:
        """Complete the module. A subclass calls this once it has checked every argument."""
        if self.k is not None and self.k.is_floating_point():  # A cast to half would round it.
            self.k = self.k.detach().long()
        self._watch_sources()

    @abstractmethod
    def _solver_and_options(self) -> tuple[str, Callable[..., Result], dict[str, Any]]:
        """Return the solver's name, the solver, and its arguments other than A, y and k."""

    def solve(self, y: Any, weights: Any = None) -> Result:
        """Return the whole `Result`, with each problem's status."""
        result = self._solve(y, weights)
        return result if self._names is None else dataclasses.replace(result, names=self._names)

    def _solve(self, y: Any, weights: Any) -> Result:
        if self._sources is not None:
            check = self._check_sources
            if is_compiling_or_tracing():  # A graph would record its outcome as a constant.
                check = torch.compiler.disable(check)
            check()
        name, solver, options = self._solver_and_options()
        if weights is not None:
            options["weights"] = weights
        A, k = self.A, cast(Any, self.k)
        if is_traced() or not isinstance(A, Tensor):
            return solver(A, y, k, **options)
        if name in SOLVERS and not solver_info(name).is_builtin:  # It expects the plain tensor.
            return solver(A, y, k, **options)
        if k is not None and k.is_cpu and k.ndim == 0:
            k = k.item()
        if A.layout != torch.strided or (A.is_cpu and self._is_small_call(y, k)):
            return solver(A, y, k, **options)
        # Only the cache is kept: a `Dense` that held a view of a parameter would hold its graph.
        dense = Dense(A)
        dense._kept, dense._history = self._derived or (None, History(expects_reuse=False))
        result = solver(dense, y, k, **options)
        self._derived = dense._kept, dense._history
        return result

    def _is_small_call(self, y: Any, k: Any) -> bool:
        m, n = self._shape
        if not isinstance(y, Tensor) or type(k) is not int:
            return False
        return y.numel() <= MOST_PROBLEMS * m and k * y.numel() * n <= _SMALL_CALL

    def forward(self, y: Any, weights: Any = None) -> Tensor:
        """Return x. If `weights` are given, they replace those that the module was built with."""
        A = self.A
        overrides = {} if weights is None else {"weights": weights}
        # Only x is needed here, so even a `Result` that no graph can hold causes no graph break.
        # But a subclass's own `solve`, and the check for stale sources, must not be bypassed.
        if (
            is_compiling_or_tracing()
            and self._sources is None
            and type(self).solve is Recovery.solve
        ):
            name, _, options = self._solver_and_options()
            x = run_as_custom_op(name, (A, y, self.k), {**options, **overrides}).x
        else:
            x = self.solve(y, **overrides).x
        if not isinstance(y, Tensor) or x.is_complex():
            return x
        # Solvers work in single precision at least, but the next layer expects the network's own.
        dtype = torch.promote_types(y.dtype, A.dtype) if isinstance(A, Tensor) else y.dtype
        return x.to(dtype) if dtype in (torch.float16, torch.bfloat16) else x

    def extra_repr(self) -> str:
        k = None if self.k is None else self.k.tolist()
        return f"{self._shape[0]} x {self._shape[1]}, k={k}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._derived = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_derived"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, and supply the attributes that one from an earlier release lacks."""
        if "_views" not in state:
            state = state | {"_views": {}, "_sources": None, "_groups": None}
        if "_settings" in state:  # Only an `UnrolledHBHT` has this.
            normalize = state.pop("_settings").normalize
            state["_options"] = {"normalize": normalize, **state.pop("_structure", {})}
        super().__setstate__(state)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_sources" in vars(self):  # The constructor sets this last.
            is_tensor_setting = name == "k" or name in vars(self).get("_stored", ())
            if is_tensor_setting and not isinstance(value, Tensor):
                self._change_setting(name, value)
                return
            if name in _ALL_OPTIONS and not hasattr(self, name):
                warnings.warn(
                    f"setting {name} changes nothing; give it to the module's constructor",
                    stacklevel=2,
                )
        super().__setattr__(name, value)

    def _change_setting(self, name: str, value: Any) -> None:
        """Set k or a tensor option to a number, a list or None, with the constructor's checks."""
        if value is not None:
            old = getattr(self, name)
            value = self._setting_as_tensor(name, value).to(HOST if old is None else old.device)
        self._check_settings(**{name: value})
        if name == "k" and value is not None:
            value = value.long()
        self._replace_tensor(name, value)

    def _setting_as_tensor(self, name: str, value: Any) -> Tensor:
        if type(value) is float and name != "k":
            # It takes the precision of A, so that the module can move to a GPU that has no double.
            return torch.tensor(value, dtype=working_dtype([self.A.dtype]).to_real(), device=HOST)
        return as_tensor(value, name)

    def _check_settings(self, **changes: Any) -> None:
        """Call the solver on an empty batch, which checks every argument and does no work."""
        _, solver, options = self._solver_and_options()
        options |= {"k": self.k} | changes
        if any(isinstance(value, Tensor) and value.is_meta for value in options.values()):
            return
        channels = 1
        if options.get("joint"):
            signals = [options.get(name) for name in ("x0", "x1", "weights")]
            counts = [s.shape[-2] for s in signals if s is not None and s.ndim > 1]
            channels = max(counts, default=1)
        with torch.device(HOST):
            solver(*self._empty_batch(channels), **options)

    def _empty_batch(self, channels: int = 1) -> tuple[Tensor | Operator, Tensor]:
        """Return A and a y with no problems. Zeros stand in for a matrix on the meta device."""
        A = self.A
        device = A.device or (HOST if self.k is None else self.k.device)
        if device.type == "meta":
            device = HOST
            A = torch.zeros((), dtype=A.dtype, device=HOST).expand(A.shape)
        return A, torch.zeros(0, *[1] * _MAX_BATCH_DIMS, channels, self._shape[0], device=device)
