"""What a solver may ask of A."""

import contextvars
import copy
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..core.context import temporarily_set
from ..core.devices import storable
from ..core.tensors import as_tensor, working_dtype
from ..core.ties import Move, moved
from ..core.tracing import inside_func_transform, is_tracked, outside_autograd, tensor_state
from .cache import CACHE_LOCK, Cache, probing_vector
from .norms import MAX_EXACT_NORM_PRODUCTS, probe_column_norms

T = TypeVar("T")
_probed: contextvars.ContextVar["Operator | None"] = contextvars.ContextVar("probed", default=None)
_WRAP_FIRST = (
    "to multiply a SciPy or PyLops operator by one of ours, write "
    "hb.operators.as_operator(theirs) @ ours"
)


class Operator(ABC):
    """A linear map from n to m numbers, acting on the last dimension of a tensor.

    A subclass calls `super().__init__((m, n))` and defines `_forward` and `_adjoint`. Both get a
    tensor with any leading dimensions, and answer in its dtype and on its device.

    Attributes:
        shape: (m, n).
        dtype: the precision of stored entries, or None where the operator follows its input.
        is_complex: whether real input can give complex output.
        device: where stored entries are, or None where the operator follows its input.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import Operator
        >>> class Reverse(Operator):
        ...     def _forward(self, x):
        ...         return x.flip(-1)
        ...     _adjoint = _forward
        >>> Reverse((3, 3))(torch.tensor([1.0, 2, 3]))
        tensor([3., 2., 1.])
    """

    _product: ClassVar[Callable[[Any, Any], "Operator"]]  # `compose` supplies it
    _real_unknowns = False  # whether it is linear only over the reals, and takes real x
    _kept: Cache | None = None
    _is_dirty = False  # whether the user may have changed it since its cache was last checked
    __array_ufunc__ = None  # lets `array @ operator` reach __rmatmul__

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: torch.dtype | None = None,
        *,
        is_complex: bool = False,
        device: torch.device | None = None,
    ) -> None:
        if len(shape) != 2 or min(shape) < 1:
            raise ValueError(f"A needs at least one row and one column, got shape {tuple(shape)}")
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = dtype
        self.is_complex = is_complex or (dtype is not None and dtype.is_complex)
        self.device = device

    @property
    def device(self) -> torch.device | None:
        return None if vars(self).get("device") is None else self._device_now()

    @device.setter
    def device(self, device: torch.device | None) -> None:
        vars(self)["device"] = device

    def _device_now(self) -> torch.device | None:
        """The current device. A parameter that it holds may have moved since it was built."""
        return vars(self)["device"]

    @abstractmethod
    def _forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _adjoint(self, y: Tensor) -> Tensor: ...

    def forward(self, x: Any) -> Tensor:
        """A x, for x of shape (..., n)."""
        return self._forward(self._operand(x, "x", self.shape[1]))

    def adjoint(self, y: Any) -> Tensor:
        """A^H y, for y of shape (..., m)."""
        return self._adjoint(self._operand(y, "y", self.shape[0]))

    __call__ = forward

    def __matmul__(self, other: Any) -> "Operator":
        return Operator._product(self, other)

    def __rmatmul__(self, other: Any) -> "Operator":
        return Operator._product(other, self)

    def __array__(self, *args: Any, **options: Any) -> np.ndarray:
        # SciPy's operators turn their right operand into an array, and never defer to __rmatmul__.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse.linalg"):
            raise TypeError(_WRAP_FIRST)
        holder = np.empty((), dtype=object)
        holder[()] = self
        return holder

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ("ndim", "reshape"):  # which PyLops asks of its right operand
                raise AttributeError(f"an operator is not an array; {_WRAP_FIRST}")
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape[0]} x {self.shape[1]})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kept": None}

    def _inner(self) -> list["Operator"]:
        """The operators that it is made of."""
        parts: list[Operator] = []
        for value in list(vars(self).values()):
            items = value if type(value) in (list, tuple) else [value]
            parts += [item for item in items if isinstance(item, Operator)]
        return parts

    def _tensors(self) -> list[Tensor]:
        """The tensors that it or its parts hold. Gradients and caches depend on these."""
        return [tensor for held in list(vars(self).values()) for tensor in _tensors_in(held)]

    def _holding(self, tensors: Iterator[Tensor]) -> "Operator":
        """A copy with the next of `tensors` in place of each of `_tensors()`."""
        clone = copy.copy(self)
        vars(clone).update({name: _replaced(held, tensors) for name, held in vars(clone).items()})
        return clone

    def _moved(self, move: Move) -> "Operator":
        """A copy that holds its tensors where `move` puts them."""
        clone = copy.copy(self)
        vars(clone).update({name: _moved(held, move) for name, held in vars(clone).items()})
        if self.device is not None:
            clone.device = move(torch.empty(0, device=self.device)).device
        return clone

    @property
    def _requires_grad(self) -> bool:
        return any(tensor.requires_grad for tensor in self._tensors())

    @property
    def _has_exact_norms(self) -> bool:
        probed = type(self)._column_norms is Operator._column_norms
        return not probed or min(self.shape) <= MAX_EXACT_NORM_PRODUCTS

    @property
    def _is_foreign(self) -> bool:
        """Whether a user wrote any part of it, whose adjoint may then be wrong."""
        return not self._is_ours or any(part._is_foreign for part in self._inner())

    @property
    def _is_ours(self) -> bool:
        return type(self).__module__.startswith(__package__ or "")

    def _flat_measurements(self, y: Tensor) -> Tensor:
        """Flatten to (..., m) measurements that may still have the shape of their grid."""
        return y

    def _frame_by_frame(self) -> "Frames | None":
        """Its sampling and masks, if it measures several frames alike but under different masks."""
        return None

    def _on_full_grid(self, y: Tensor) -> Tensor:
        """The measurements as (..., frames, rows), in the form that `_frame_by_frame` describes."""
        raise NotImplementedError

    def _measurement_locations(self) -> Tensor | None:
        """(m,): where each measurement was taken, if several share a place, as coils do."""
        return None

    def _coil_gains(self, like: Tensor) -> Tensor | None:
        """The (n,) factors by which it first scales the samples, if it does so."""
        return None

    def _column_norms(self, like: Tensor) -> Tensor:
        """The (n,) column norms, in the real precision and on the device of `like`."""
        return probe_column_norms(self._forward, self._adjoint, self.shape, like)

    def _norms(self, like: Tensor) -> Tensor:
        return self._cached("norms", like, lambda: self._column_norms(like.detach()))

    def _cached(
        self, name: Hashable, like: Tensor, make: Callable[[], T], defers_check: bool = False
    ) -> T:
        """Return `make()`, and keep it for later calls with the dtype and device of `like`.

        The cache is emptied if a tensor's version has changed, or if products with random probes
        have. Threads may race to make a value, but one that is in the cache is never replaced. With
        `defers_check`, it is returned with no read from the device, and the caller checks it later.
        """
        tensors = self._tensors()
        if inside_func_transform() or self._is_tracked(tensors) or _probed.get() is self:
            return make()
        key = (name, like.dtype, like.device)
        state: list[Hashable] = list(map(tensor_state, tensors))
        with CACHE_LOCK:
            cache = self._kept
            if cache is None or cache.state != state:
                cache = self._kept = Cache(state)
            if self._is_dirty and not (defers_check and cache.probes and key in cache.entries):
                probes = self._probes(like)
                if not cache.matches(probes):
                    if cache.probes is not None:
                        self._note_change()
                    cache = self._kept = Cache(state, probes)
                self._is_dirty = False
        value = cache.entries.get(key)
        if value is None:
            value = cache.entries.setdefault(key, outside_autograd(make))
        return value

    def _is_tracked(self, tensors: list[Tensor]) -> bool:
        """Whether autograd must see what is derived from it, so that nothing can be cached."""
        return any(map(is_tracked, tensors))

    def _note_change(self) -> None:  # noqa: B027 (only a stored matrix has a history)
        """Called when the probes show a change that torch's version counters missed."""

    def _is_worth_keeping(self, problems: int) -> bool:
        """Whether what a call derives from it will serve later calls. Each call asks once."""
        return True

    def _clear_cache(self) -> None:
        self._kept = None

    def _mark_dirty(self) -> None:
        """The caller may have changed the operator, so check the cache before its next use."""
        self._is_dirty = True
        for part in self._inner():
            part._mark_dirty()

    def _probes(self, like: Tensor) -> list[Tensor]:
        """Numbers that change whenever the caller changes the operator.

        The built-in operators copy their inputs, so only the parameters that they hold can change.
        """
        if self._is_ours:
            probes = [
                value.detach().clone()
                for value in list(vars(self).values())
                if isinstance(value, torch.nn.Parameter)
            ]
            return probes + [probe for part in self._inner() for probe in part._probes(like)]
        dtype = storable(working_dtype([self.dtype, like.dtype], self.is_complex), like.device)
        with temporarily_set(_probed, self), torch.no_grad():
            vector = probing_vector(self.shape[0], dtype, like.device)
            return [self._adjoint(vector[None].clone()).clone()]

    def _operand(self, value: Any, name: str, length: int) -> Tensor:
        self._mark_dirty()
        vector = as_tensor(value, name)
        if vector.ndim == 0 or vector.shape[-1] != length:
            raise ValueError(
                f"{self!r} needs {name} of shape (..., {length}), got {tuple(vector.shape)}; "
                "flatten images, and put batch dimensions first"
            )
        device = vector.device if isinstance(value, Tensor) else self.device
        return vector.to(device, working_dtype([self.dtype, vector.dtype], self.is_complex))


class Frames(NamedTuple):
    sampling: Operator  # of one frame, with nothing left out
    mask: Tensor  # (frames..., rows)


def _tensors_in(held: Any) -> list[Tensor]:
    if isinstance(held, Tensor):
        return [held]
    if isinstance(held, Operator):
        return held._tensors()
    if isinstance(held, torch.nn.Module):
        return list(held.parameters())
    if type(held) in (list, tuple) and held and isinstance(held[0], Tensor | Operator):
        return [tensor for item in held for tensor in _tensors_in(item)]
    return []


def _moved(held: Any, move: Move) -> Any:
    if isinstance(held, Operator):
        return held._moved(move)
    if isinstance(held, Tensor | torch.nn.Module):
        return moved(held, move)
    if type(held) in (list, tuple) and _tensors_in(held):
        return type(held)(_moved(item, move) for item in held)
    return held


def _replaced(held: Any, tensors: Iterator[Tensor]) -> Any:
    if not _tensors_in(held):
        return held
    if isinstance(held, Tensor):
        return next(tensors)
    if isinstance(held, Operator):
        return held._holding(tensors)
    if isinstance(held, torch.nn.Module):
        return copy.deepcopy(held, {id(own): next(tensors) for own in held.parameters()})
    return type(held)(_replaced(item, tensors) for item in held)
