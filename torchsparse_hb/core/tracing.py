"""Telling plain tensors from those that autograd or `torch.func` is following."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def inside_transform() -> bool:
    """Whether `torch.vmap` or another of `torch.func` is running. Its tensors hold no data."""
    return torch._C._are_functorch_transforms_active()


def is_making_a_graph() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def inside_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_traced() -> bool:
    return is_making_a_graph() or inside_transform() or inside_forward_mode()


def has_tangent(tensor: Tensor) -> bool:
    return inside_forward_mode() and forward_ad.unpack_dual(tensor).tangent is not None


def is_tracked(tensor: Tensor) -> bool:
    """Whether what is derived from `tensor` must be derived anew each time, and never kept."""
    return tensor.requires_grad or inside_transform() or has_tangent(tensor)


def any_needs_gradient(tensors: Sequence[Tensor]) -> bool:
    """Whether derivatives must pass through what is now computed from them."""
    if inside_forward_mode() and any(map(has_tangent, tensors)):
        return True
    records = torch.is_grad_enabled() or inside_transform()
    return records and any(tensor.requires_grad for tensor in tensors)


def version_of(tensor: Tensor) -> int:
    """Changes when torch writes to `tensor`."""
    return 0 if tensor.is_inference() else tensor._version


def state_of(tensor: Tensor) -> tuple[Hashable, ...]:
    """Like its version, but it also changes when a cast or a move gives `tensor` other memory."""
    place = (tensor.data_ptr(), tensor.stride()) if tensor.layout == torch.strided else None
    return version_of(tensor), place, tensor.shape, tensor.dtype, tensor.device


def outside_autograd(make: Callable[[], T]) -> T:
    """`make()`, fit to be cached: tensors made in inference mode could not be trained with."""
    with torch.inference_mode(False), torch.no_grad():
        return make()


def cached_constant(make: F) -> F:
    """Keep the last few tensors that `make` returns, but none that a transform has wrapped."""

    @functools.lru_cache(maxsize=16)
    def kept(*arguments: Any) -> Any:
        return outside_autograd(lambda: make(*arguments))

    @functools.wraps(make)
    def constant(*arguments: Any) -> Any:
        return make(*arguments) if inside_transform() else kept(*arguments)

    return cast(F, constant)
