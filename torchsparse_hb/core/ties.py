"""Keeping views of a parameter up to date, and detecting stale tensors computed from one."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter

from .tracing import tensor_version

Move = Callable[[Tensor], Tensor]  # moves a tensor to another device


class View(NamedTuple):
    """The layout of a view of a parameter W, such as W.T or W[:10].

    A cast or a move gives W new memory, which old views do not see. This takes the view again.
    """

    order: tuple[int, ...]  # the parameter's dimensions, by decreasing stride
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    is_conjugate: bool
    # For `view_as_complex` of a real parameter, the layout above is that of the real numbers.
    is_complex_view: bool = False

    @classmethod
    def of(cls, tensor: Tensor) -> "View | None":
        """Return None unless `tensor` is a plain view of a parameter, which is `tensor._base`."""
        base = tensor._base
        if not isinstance(base, Parameter) or tensor.is_neg():
            return None
        is_conjugate = tensor.is_conj()
        is_complex_view = tensor.is_complex() and not base.is_complex()
        if is_complex_view:
            tensor = torch.view_as_real(tensor.conj() if is_conjugate else tensor)
        if base.dtype != tensor.dtype:
            return None
        order = tuple(sorted(range(base.ndim), key=lambda dim: -base.stride()[dim]))
        if not base.permute(order).is_contiguous():
            return None
        offset = int(tensor.storage_offset() - base.storage_offset())
        shape = tuple(tensor.shape)
        return cls(order, offset, shape, tensor.stride(), is_conjugate, is_complex_view)

    def take_from(self, base: Tensor) -> Tensor:
        """Return this view of `base`."""
        flat = base.permute(self.order).reshape(-1)
        view = flat[self.offset :].as_strided(self.shape, self.strides)
        if self.is_complex_view:
            view = torch.view_as_complex(view)
        return view.conj() if self.is_conjugate else view

    def copy_with_values(self, base: Tensor, values: Tensor) -> Tensor:
        """Return a copy of `base` in which this view holds `values`."""
        if base.is_meta:
            base = torch.zeros_like(base, device=values.device)
        ordered = base.detach().permute(self.order).clone(memory_format=torch.contiguous_format)
        inverse_order = [self.order.index(dim) for dim in range(base.ndim)]
        copy = ordered.permute(inverse_order)
        self.take_from(copy).copy_(values.detach())
        return copy


def moved(value: Tensor | torch.nn.Module, move: Move) -> Any:
    """Apply `move`. A parameter or a module moves in place, as in torch, so it stays shared."""
    if isinstance(value, torch.nn.Module):
        return value._apply(move)
    if isinstance(value, Parameter):
        return torch.nn.ParameterList([value])._apply(move)[0]
    return move(value)


class Sources:
    """Watches the parameters that some tensors were computed from, to tell when those are stale."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._watched: list[tuple[Tensor, Tensor]] = [
            (parameter, tensor) for tensor in tensors for parameter in _source_parameters(tensor)
        ]
        self._versions = [tensor_version(parameter) for parameter, _ in self._watched]

    def __bool__(self) -> bool:
        return bool(self._watched)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copied or unpickled parameter has a version counter of its own.
        self._watched = state["_watched"]
        self._versions = [tensor_version(parameter) for parameter, _ in self._watched]

    def have_changed(self) -> bool:
        """Return whether a parameter was written to, and its tensor does not share its memory."""
        return any(
            tensor_version(parameter) != version and _address(parameter) != _address(tensor)
            for (parameter, tensor), version in zip(self._watched, self._versions, strict=True)
        )


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _source_parameters(tensor: Tensor) -> list[Parameter]:
    """Return the parameter that `tensor` is a view of, or else those in its autograd graph."""
    if isinstance(tensor._base, Parameter):
        return [tensor._base]
    parameters = []
    visited = set()
    stack = [tensor.grad_fn]
    while stack:
        node = stack.pop()
        if node is None or node in visited:
            continue
        visited.add(node)
        leaf = getattr(node, "variable", None)
        if isinstance(leaf, Parameter):
            parameters.append(leaf)
        stack += [input_node for input_node, _ in node.next_functions]
    return parameters
