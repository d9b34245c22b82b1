"""Detecting autograd, `torch.func` and tracing, and caching tensors safely around them."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def inside_func_transform() -> bool:
    """Return whether a `torch.func` transform is running, whose tensors cannot be read."""
    return torch._C._are_functorch_transforms_active()


def is_compiling_or_tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def inside_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_traced() -> bool:
    return is_compiling_or_tracing() or inside_func_transform() or inside_forward_mode()


def has_tangent(tensor: Tensor) -> bool:
    return inside_forward_mode() and forward_ad.unpack_dual(tensor).tangent is not None


def is_tracked(tensor: Tensor) -> bool:
    """Return whether autograd or a transform may track `tensor`, which rules out caching."""
    return tensor.requires_grad or inside_func_transform() or has_tangent(tensor)


def any_needs_gradient(tensors: Sequence[Tensor]) -> bool:
    """Return whether a result computed from `tensors` at this point must be differentiable."""
    if inside_forward_mode() and any(map(has_tangent, tensors)):
        return True
    is_recording = torch.is_grad_enabled() or inside_func_transform()
    return is_recording and any(tensor.requires_grad for tensor in tensors)


def tensor_version(tensor: Tensor) -> int:
    """Return torch's count of writes to `tensor`, or 0 for an inference tensor, which has none."""
    return 0 if tensor.is_inference() else tensor._version


def tensor_state(tensor: Tensor) -> tuple[Hashable, ...]:
    """Return a key that changes when torch writes to `tensor`, casts it or moves it."""
    memory = (tensor.data_ptr(), tensor.stride()) if tensor.layout == torch.strided else None
    return tensor_version(tensor), memory, tensor.shape, tensor.dtype, tensor.device


def outside_autograd(make: Callable[[], T]) -> T:
    """Call `make` with gradients and inference mode off, so that its result can be cached.

    A tensor that was made in inference mode could not be used in a later training step.
    """
    with torch.inference_mode(False), torch.no_grad():
        return make()


def cached_constant(make: F) -> F:
    """Cache the last few results of `make`, except under a transform, which would wrap them."""

    @functools.lru_cache(maxsize=16)
    def cached(*arguments: Any) -> Any:
        return outside_autograd(lambda: make(*arguments))

    @functools.wraps(make)
    def constant(*arguments: Any) -> Any:
        return make(*arguments) if inside_func_transform() else cached(*arguments)

    return cast(F, constant)
