"""A call and its first derivatives as autograd functions, with their rules for `torch.vmap`."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ....core.tensors import column_names
from ....core.tracing import has_tangent, inside_forward_mode, inside_func_transform
from ...result import Result
from ..gradients import NO_SECOND_DERIVATIVE
from .call import Call, Outputs, SolverSpec

# For each tensor, `in_dims` has the dimension that `vmap` maps over, or None if it maps over none,
# and `core_ndims` has the answer of `Call.core_ndim`.
Dims = Sequence[int | None]


def run_eagerly(spec: SolverSpec, args: Sequence[Any], kwargs: dict[str, Any]) -> Result:
    """Run a solver outside a compiled graph, under a transform or not."""
    if inside_func_transform() or inside_forward_mode():
        call, tensors = Call.split_off_tensors(spec, args, kwargs)
        result = Result(*_solve(call, *tensors), width=static_width(args, kwargs))
    else:
        result = spec.function(*args, **kwargs)
    names = column_names(args[0] if args else kwargs.get("A"))
    if names is not None and isinstance(result, Result):
        return dataclasses.replace(result, names=names)
    return result


def static_width(args: Sequence[Any], kwargs: dict[str, Any]) -> int | None:
    """Return `Result.width` if it is known without reading a tensor, and otherwise None."""
    k = args[2] if len(args) > 2 else kwargs.get("k")
    return k if type(k) is int and kwargs.get("groups") is None else None


def _solve(call: Call, *tensors: Tensor) -> Outputs:
    if inside_forward_mode() or any(tensor.requires_grad for tensor in tensors):
        call = dataclasses.replace(call, is_differentiated=True)
    return _Solve.apply(call, *tensors)


def vmap_solve(
    solve: Callable[[list[Tensor]], Outputs],
    call: Call,
    batch_size: int,
    tensors: Sequence[Tensor],
    in_dims: Dims,
) -> tuple[Tensor, ...]:
    """Return the outputs of `solve` mapped over `in_dims`, each with the mapped dimension first.

    Solvers take batches, so if possible the mapped dimension becomes one more batch dimension.
    """
    core_ndims = [call.core_ndim(key) for key in call.tensor_keys]
    if not _can_batch(core_ndims, in_dims):
        return _map_by_loop(solve, batch_size, tensors, in_dims)
    shapes = list(map(_unmapped_shape, tensors, in_dims))
    batch_ndim = max(len(shape) for shape in call.batch_shapes(shapes))
    return tuple(solve(_with_mapped_dim_first(tensors, in_dims, core_ndims, batch_ndim)))


def _can_batch(core_ndims: Dims, in_dims: Dims) -> bool:
    """Return whether every mapped tensor is one that can have batch dimensions."""
    pairs = zip(core_ndims, in_dims, strict=True)
    return all(core_ndim is not None for core_ndim, dim in pairs if dim is not None)


def _unmapped_shape(tensor: Tensor, mapped_dim: int | None) -> list[int]:
    return [size for dim, size in enumerate(tensor.shape) if dim != mapped_dim]


def _with_mapped_dim_first(
    tensors: Sequence[Tensor], in_dims: Dims, core_ndims: Dims, batch_ndim: int
) -> list[Tensor]:
    """Give each mapped tensor the dimensions (mapped, *batch, *core), so that all broadcast."""
    aligned = []
    for tensor, dim, core_ndim in zip(tensors, in_dims, core_ndims, strict=True):
        if dim is not None and core_ndim is not None:
            new_axes = [None] * (1 + batch_ndim + core_ndim - tensor.ndim)
            tensor = tensor.movedim(dim, 0)[(slice(None), *new_axes)]
        aligned.append(tensor)
    return aligned


def _map_by_loop(
    function: Callable[[list[Tensor]], Sequence[Tensor]],
    batch_size: int,
    tensors: Sequence[Tensor],
    in_dims: Dims,
) -> tuple[Tensor, ...]:
    results = []
    for i in range(batch_size):
        pairs = zip(tensors, in_dims, strict=True)
        results.append(function([t if dim is None else t.select(dim, i) for t, dim in pairs]))
    return tuple(torch.stack(outputs) for outputs in zip(*results, strict=True))


class _Solve(torch.autograd.Function):
    """A whole call as one operation. Of its four outputs, only x can be differentiated."""

    @staticmethod
    def forward(call: Call, *tensors: Tensor) -> Outputs:
        detached = [t.detach() if t.requires_grad or has_tangent(t) else t for t in tensors]
        return call.outputs(detached)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
        ctx.call, *tensors = inputs
        x, *statistics = output
        constants = output if ctx.call.spec.gradient == "none" else statistics
        ctx.mark_non_differentiable(*constants)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x, *tensors)
        ctx.save_for_forward(x, *tensors)

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        if grad_x is None:
            return (None,) * len(ctx.needs_input_grad)
        needs_grad = ctx.needs_input_grad[1:]
        wanted = tuple(i for i, is_needed in enumerate(needs_grad) if is_needed)
        request = _DerivativeRequest(ctx.call, wanted, is_forward=False)
        gradients = iter(_Derivative.apply(request, *ctx.saved_tensors, grad_x))
        return None, *(next(gradients) if is_needed else None for is_needed in needs_grad)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if ctx.call.spec.gradient == "none":
            return None, None, None, None
        given = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}
        request = _DerivativeRequest(ctx.call, tuple(given), is_forward=True)
        (tangent_x,) = _Derivative.apply(request, *ctx.saved_tensors, *given.values())
        return tangent_x, None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: Dims, call: Call, *tensors: Tensor) -> tuple[Any, int]:
        def solve(batched: list[Tensor]) -> Outputs:
            return _solve(call, *batched)

        return vmap_solve(solve, call, info.batch_size, tensors, in_dims[1:]), 0


@dataclass(frozen=True)
class _DerivativeRequest:
    call: Call
    wanted: tuple[int, ...]  # It is taken with respect to the call's tensors at these positions.
    is_forward: bool


class _Derivative(torch.autograd.Function):
    """A first derivative of a call as one operation, so that `vmap` can map it as `jacrev` needs.

    Its inputs are x, the call's tensors, and then the vectors that multiply the Jacobian.
    In reverse mode the one vector is the gradient of x, and it returns those of the wanted tensors.
    In forward mode the vectors are the tangents of the wanted tensors, and it returns that of x.
    """

    @staticmethod
    def forward(request: _DerivativeRequest, x: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        count = len(request.call.tensor_keys)
        tensors, vectors = rest[:count], rest[count:]
        if request.is_forward:
            return request.call.jvp(x, tensors, request.wanted, *vectors)
        return request.call.vjp(x, tensors, request.wanted, *vectors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise RuntimeError(NO_SECOND_DERIVATIVE)

    jvp = backward

    @staticmethod
    def vmap(info: Any, dims: Dims, request: _DerivativeRequest, *given: Tensor) -> tuple[Any, int]:
        call, batch_size = request.call, info.batch_size
        inputs, in_dims = list(given), list(dims[1:])
        shapes = list(map(_unmapped_shape, inputs, in_dims))
        # These lists hold positions in `inputs`, where x has position 0.
        wanted = [1 + i for i in request.wanted]
        vectors = range(1 + len(call.tensor_keys), len(inputs))
        vectors_shaped_like = wanted if request.is_forward else [0]
        outputs_shaped_like = [0] if request.is_forward else wanted
        core_ndims = [call.signal_ndim, *map(call.core_ndim, call.tensor_keys)]
        core_ndims += [core_ndims[i] for i in vectors_shaped_like]

        def differentiate(tensors: list[Tensor]) -> tuple[Tensor, ...]:
            return _Derivative.apply(request, *tensors)

        if not _can_batch(core_ndims, in_dims) or any(core_ndims[i] is None for i in wanted):
            return _map_by_loop(differentiate, batch_size, inputs, in_dims), 0
        # Each mapped problem needs its own derivative, even with respect to a tensor that all
        # share. Autograd would sum them over a broadcast, so such a tensor is expanded first.
        for i in (0, *wanted, *vectors):
            if in_dims[i] is None:
                inputs[i] = inputs[i].expand(batch_size, *shapes[i])
                in_dims[i] = 0
        batch_ndim = len(shapes[0]) - call.signal_ndim
        outputs = differentiate(_with_mapped_dim_first(inputs, in_dims, core_ndims, batch_ndim))
        pairs = zip(outputs, outputs_shaped_like, strict=True)
        return tuple(output.reshape(batch_size, *shapes[i]) for output, i in pairs), 0
