"""Keeping a tensor that was taken from a parameter in step with that parameter."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter

from .tracing import version_of

Move = Callable[[Tensor], Tensor]  # to another device


class View(NamedTuple):
    """How to take a view, such as W.T or W[:10], again after a cast has given W other memory."""

    order: tuple[int, ...]  # the parameter's dimensions, by decreasing stride
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    is_conjugate: bool
    pairs_up: bool = False  # as `view_as_complex` does; the layout is then that of its real parts

    @classmethod
    def of(cls, tensor: Tensor) -> "View | None":
        """None unless `tensor` is a plain view of a parameter, which is then `tensor._base`."""
        base = tensor._base
        if not isinstance(base, Parameter) or tensor.is_neg():
            return None
        is_conjugate, pairs_up = tensor.is_conj(), tensor.is_complex() and not base.is_complex()
        if pairs_up:
            tensor = torch.view_as_real(tensor.conj() if is_conjugate else tensor)
        if base.dtype != tensor.dtype:
            return None
        order = tuple(sorted(range(base.ndim), key=lambda dim: -base.stride()[dim]))
        if not base.permute(order).is_contiguous():
            return None
        offset = int(tensor.storage_offset() - base.storage_offset())
        return cls(order, offset, tuple(tensor.shape), tensor.stride(), is_conjugate, pairs_up)

    def taken_from(self, base: Tensor) -> Tensor:
        flat = base.permute(self.order).reshape(-1)
        view = flat[self.offset :].as_strided(self.shape, self.strides)
        view = torch.view_as_complex(view) if self.pairs_up else view
        return view.conj() if self.is_conjugate else view

    def written_into(self, base: Tensor, values: Tensor) -> Tensor:
        """A copy of `base` whose view holds `values`."""
        base = torch.zeros_like(base, device=values.device) if base.is_meta else base
        ordered = base.detach().permute(self.order).clone(memory_format=torch.contiguous_format)
        copy = ordered.permute([self.order.index(dim) for dim in range(base.ndim)])
        self.taken_from(copy).copy_(values.detach())
        return copy


def moved(held: Tensor | torch.nn.Module, move: Move) -> Any:
    """A parameter or a module moves in place, as in torch, so that whoever shares it still does."""
    if isinstance(held, torch.nn.Module):
        return held._apply(move)
    if isinstance(held, Parameter):
        return torch.nn.ParameterList([held])._apply(move)[0]
    return move(held)


class Sources:
    """The parameters that some tensors were computed from, and that they cannot follow."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._watched: list[tuple[Tensor, Tensor]] = []  # a parameter, and what came of it
        for tensor in tensors:
            is_view = isinstance(tensor._base, Parameter)
            sources = [tensor._base] if is_view else _leaves(tensor.grad_fn)
            self._watched += [(source, tensor) for source in sources if source is not None]
        self._versions = [version_of(source) for source, _ in self._watched]

    def __bool__(self) -> bool:
        return bool(self._watched)

    def __setstate__(self, state: dict[str, Any]) -> None:  # copies count their own writes
        self._watched = state["_watched"]
        self._versions = [version_of(source) for source, _ in self._watched]

    def have_moved_on(self) -> bool:
        """Whether one was written to, where a view that still shares its memory would not mind."""
        return any(
            version_of(source) != version and _memory(source) != _memory(tensor)
            for (source, tensor), version in zip(self._watched, self._versions, strict=True)
        )


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _leaves(root: Any) -> list[Tensor]:
    seen, waiting = {}, [root]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen[node] = getattr(node, "variable", None)
            waiting += [earlier for earlier, _ in node.next_functions]
    return [leaf for leaf in seen.values() if isinstance(leaf, torch.nn.Parameter)]
