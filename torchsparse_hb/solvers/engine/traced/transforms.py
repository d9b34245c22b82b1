"""A call and its first derivatives as autograd functions, with their rules for `torch.vmap`."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ....core.tensors import column_names
from ....core.tracing import has_tangent, inside_forward_mode, inside_transform
from ...result import Result
from ..gradients import NO_SECOND_DERIVATIVE
from .call import Call, Outputs, Recipe

Dims = Sequence[int | None]


def run_eagerly(recipe: Recipe, positional: Sequence[Any], keywords: dict[str, Any]) -> Result:
    if not (inside_transform() or inside_forward_mode()):
        result = recipe.function(*positional, **keywords)
        names = column_names(positional[0] if positional else keywords.get("A"))
        has_names = names is not None and isinstance(result, Result)
        return dataclasses.replace(result, names=names) if has_names else result
    call, tensors = Call.of(recipe, positional, keywords)
    return Result(*_solve(call, *tensors), width=plain_width(positional, keywords))


def plain_width(positional: Sequence[Any], keywords: dict[str, Any]) -> int | None:
    """That of `Result`, where it can be told without reading a tensor."""
    k = positional[2] if len(positional) > 2 else keywords.get("k")
    return k if type(k) is int and keywords.get("groups") is None else None


def _solve(call: Call, *tensors: Tensor) -> Outputs:
    if inside_forward_mode() or any(tensor.requires_grad for tensor in tensors):
        call = dataclasses.replace(call, is_differentiated=True)
    return _Solve.apply(call, *tensors)


def vmapped(
    solve: Callable[[list[Tensor]], Outputs],
    call: Call,
    size: int,
    tensors: Sequence[Tensor],
    dims: Dims,
) -> Sequence[Tensor]:
    """The outputs, each with the mapped dimension first. Solvers take batches as they are."""
    own_dims = [call.own_dims(key) for key in call.keys]
    if not _can_batch(own_dims, dims):
        return _one_by_one(solve, size, tensors, dims)
    rank = max(map(len, call.batch_shapes(list(map(_unmapped_shape, tensors, dims)))))
    return solve(_aligned(tensors, dims, own_dims, rank))


def _can_batch(own_dims: Dims, dims: Dims) -> bool:
    return all(own is not None or dim is None for own, dim in zip(own_dims, dims, strict=True))


def _unmapped_shape(tensor: Tensor, dim: int | None) -> list[int]:
    return [side for place, side in enumerate(tensor.shape) if place != dim]


def _aligned(tensors: Sequence[Tensor], dims: Dims, own_dims: Dims, rank: int) -> list[Tensor]:
    """With the mapped dimension in front of a batch of `rank` dimensions."""
    aligned = []
    for tensor, dim, own in zip(tensors, dims, own_dims, strict=True):
        if dim is not None and own is not None:
            missing = rank + own + 1 - tensor.ndim
            tensor = tensor.movedim(dim, 0)[(slice(None), *[None] * missing)]
        aligned.append(tensor)
    return aligned


def _one_by_one(
    function: Callable[[list[Tensor]], Sequence[Tensor]],
    size: int,
    tensors: Sequence[Tensor],
    dims: Dims,
) -> list[Tensor]:
    each = (
        function(
            [t if dim is None else t.select(dim, i) for t, dim in zip(tensors, dims, strict=True)]
        )
        for i in range(size)
    )
    return [torch.stack(outputs) for outputs in zip(*each, strict=True)]


def _plain(tensor: Tensor) -> Tensor:
    return tensor.detach() if tensor.requires_grad or has_tangent(tensor) else tensor


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(call: Call, *tensors: Tensor) -> Outputs:
        return call.outputs(list(map(_plain, tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
        ctx.call = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[ctx.call.recipe.gradient != "none" :])
        ctx.save_for_backward(output[0], *inputs[1:])
        ctx.save_for_forward(output[0], *inputs[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        if gradient is None:
            return (None,) * (1 + len(needed))
        wanted = tuple(place for place, is_needed in enumerate(needed) if is_needed)
        found = iter(
            _Derivative.apply(_Question(ctx.call, wanted, False), *ctx.saved_tensors, gradient)
        )
        return None, *(next(found) if is_needed else None for is_needed in needed)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if ctx.call.recipe.gradient == "none":
            return (None,) * 4
        given = {place: tangent for place, tangent in enumerate(tangents) if tangent is not None}
        question = _Question(ctx.call, tuple(given), True)
        return *_Derivative.apply(question, *ctx.saved_tensors, *given.values()), None, None, None

    @staticmethod
    def vmap(info: Any, dims: Dims, call: Call, *tensors: Tensor) -> tuple[Any, int]:
        outputs = vmapped(
            lambda each: _solve(call, *each), call, info.batch_size, tensors, dims[1:]
        )
        return tuple(outputs), 0


@dataclass(frozen=True)
class _Question:
    call: Call
    wanted: tuple[int, ...]  # places among the call's tensors
    is_forward: bool


class _Derivative(torch.autograd.Function):
    """Takes x, the call's tensors, and then the gradient of x or the tangents of those wanted."""

    @staticmethod
    def forward(question: _Question, x: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        call, count = question.call, len(question.call.keys)
        derive: Any = call.pushed_forward if question.is_forward else call.pulled_back
        return derive(x, rest[:count], question.wanted, *rest[count:])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise RuntimeError(NO_SECOND_DERIVATIVE)

    jvp = backward

    @staticmethod
    def vmap(info: Any, dims: Dims, question: _Question, *given: Tensor) -> tuple[Any, int]:
        call, size, tensors, dims = question.call, info.batch_size, list(given), list(dims[1:])
        wanted, first_seed = [1 + place for place in question.wanted], 1 + len(call.keys)
        seeded, answered = (wanted, [0]) if question.is_forward else ([0], wanted)
        own_dims = [call.signal_dims, *map(call.own_dims, call.keys)]
        own_dims += [own_dims[place] for place in seeded]
        shapes = list(map(_unmapped_shape, tensors, dims))

        def derive(each: list[Tensor]) -> tuple[Tensor, ...]:
            return _Derivative.apply(question, *each)

        if not _can_batch(own_dims, dims) or any(own_dims[place] is None for place in wanted):
            return tuple(_one_by_one(derive, size, tensors, dims)), 0
        # Each member of the batch has its own derivative, also by a tensor that all share.
        for place in (0, *wanted, *range(first_seed, len(tensors))):
            if dims[place] is None:
                tensors[place], dims[place] = tensors[place].expand(size, *shapes[place]), 0
        outputs = derive(_aligned(tensors, dims, own_dims, len(shapes[0]) - call.signal_dims))
        pairs = zip(outputs, answered, strict=True)
        return tuple(output.reshape(size, *shapes[place]) for output, place in pairs), 0
