"""A call and its gradient as custom operators, which `torch.compile` keeps whole in its graph."""

import ast
import contextlib
import dataclasses
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....core.devices import storable
from ....core.tensors import working_dtype
from ...result import Result
from .call import Call, Outputs, Recipe, by_key
from .transforms import plain_width, run_eagerly, vmapped

RECIPES: dict[str, Recipe] = {}


def through_operator(name: str, positional: Sequence[Any], keywords: dict[str, Any]) -> Result:
    """Dynamo traces this. An operator takes only tensors and text, so the rest is written out."""
    values: list[tuple[int | str, Any]] = []
    keys, tensors = [], []
    for key, value in by_key(positional, keywords):
        if isinstance(value, np.ndarray):
            value = torch.as_tensor(value)
        elif key in (2, "k") and type(value) is int:  # it may be symbolic, and have no text
            value = torch.full((), value, device="cpu")
        if isinstance(value, Tensor) and value.layout == torch.strided:
            keys.append(key)
            tensors.append(value)
            values.append((key, None))
        elif key == "layout" and value == torch.strided:
            continue
        elif _is_literal(value) and key not in (0, 1, "A", "y"):
            values.append((key, _specialized(value)))
        else:  # an operator or a callback, say
            return torch.compiler.disable(_eagerly)(name, positional, keywords)
    is_differentiated = torch.is_grad_enabled() and any([t.requires_grad for t in tensors])
    if _inside_derivative():  # which an operator's gradient cannot serve
        return torch.compiler.disable(_eagerly)(name, positional, keywords)
    if RECIPES[name].gradient == "none":
        tensors = [tensor.detach() for tensor in tensors]
    width = plain_width(positional, keywords)
    x, iterations, residual_norm, status = _solve(
        f"{(name, values, keys)}", tensors, is_differentiated
    )
    return Result(x, iterations, residual_norm.detach(), status, width=width)


def _inside_derivative() -> bool:
    """Whether `torch.func` is taking one."""
    stack = torch._C._functorch.get_interpreter_stack() or []
    return any(level.key() != torch._C._functorch.TransformType.Vmap for level in stack)


# As `torch.compiler.assume_constant_result` does, which would take seconds to import.
vars(_inside_derivative)["_dynamo_marked_constant"] = True


def _eagerly(name: str, positional: Sequence[Any], keywords: dict[str, Any]) -> Result:
    return run_eagerly(RECIPES[name], positional, keywords)


def _is_literal(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return all([_is_literal(item) for item in value])
    return value is None or type(value) in (bool, int, float, str)


def _specialized(value: Any) -> Any:
    """A number that has changed between calls is symbolic, until its value is asked for."""
    if isinstance(value, (list, tuple)):
        return [_specialized(item) for item in value]
    if type(value) is float:  # torch 2.6 and 2.7 cannot trace their own `guard_scalar`
        return math.ldexp(*math.frexp(value))
    return operator.index(value) if type(value) is int else value


def _read(text: str) -> Call:
    name, values, keys = ast.literal_eval(text)
    return Call(RECIPES[name], dict(values), tuple(keys))


# The schemas are written out, since torch 2.6 cannot infer one from `list[Tensor]`.
@torch.library.custom_op(
    "torchsparse_hb::solve",
    mutates_args=(),
    schema="(str text, Tensor[] tensors, bool is_differentiated)"
    " -> (Tensor, Tensor, Tensor, Tensor)",
)
def _solve(text: str, tensors: list[Tensor], is_differentiated: bool) -> Outputs:
    call = dataclasses.replace(_read(text), is_differentiated=is_differentiated)
    x, *others = call.outputs([tensor.detach() for tensor in tensors])
    return x.contiguous(), others[0], others[1], others[2]


@_solve.register_fake
def _(text: str, tensors: list[Tensor], is_differentiated: bool) -> Outputs:
    call = _read(text)
    named = {call.role(key): value for key, value in call.arguments(tensors).items()}
    A, y = named["A"], named["y"]
    batch = torch.broadcast_shapes(*call.batch_shapes([tensor.shape for tensor in tensors]))
    dtype = storable(working_dtype([A.dtype, y.dtype]), y.device)
    channels = y.shape[-2:-1] if named.get("joint") else ()
    x = y.new_empty(
        (*batch, *channels, A.shape[-1]),
        dtype=dtype.to_real() if named.get("nonnegative") else dtype,
    )
    iterations, status = (y.new_empty(batch, dtype=torch.int64) for _ in range(2))
    return x, iterations, y.new_empty(batch, dtype=dtype.to_real()), status


def _solve_batch(
    info: Any, dims: Any, text: str, tensors: list[Tensor], is_differentiated: bool
) -> tuple[Any, tuple[int, ...]]:
    def solve(each: list[Tensor]) -> Outputs:
        return _solve(text, each, is_differentiated or any(t.requires_grad for t in each))

    return tuple(vmapped(solve, _read(text), info.batch_size, tensors, dims[1])), (0,) * 4


@torch.library.custom_op(
    "torchsparse_hb::pull_back",
    mutates_args=(),
    schema="(str text, Tensor x, Tensor[] tensors, int[] wanted, Tensor gradient) -> Tensor[]",
)
def _pull_back(
    text: str, x: Tensor, tensors: list[Tensor], wanted: list[int], gradient: Tensor
) -> list[Tensor]:
    with _with_autograd():
        gradients = _read(text).pulled_back(x, tensors, wanted, gradient)
    return [each.resolve_conj().clone(memory_format=torch.contiguous_format) for each in gradients]


@_pull_back.register_fake
def _(
    text: str, x: Tensor, tensors: list[Tensor], wanted: list[int], gradient: Tensor
) -> list[Tensor]:
    return [tensors[place].new_empty(tensors[place].shape) for place in wanted]


@contextlib.contextmanager
def _with_autograd() -> Iterator[None]:
    """The body of an operator runs below autograd, which then records nothing."""
    keys = torch._C.DispatchKey
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for name in ("AutogradFunctionality", "AutogradOther", "ADInplaceOrView"):
        excluded = excluded.remove(getattr(keys, name))
    included = torch._C._dispatch_tls_local_include_set().add(keys.ADInplaceOrView)
    with torch._C._ForceDispatchKeyGuard(included, excluded):
        yield


def _remember(ctx: Any, inputs: tuple[str, list[Tensor], bool], output: Outputs) -> None:
    ctx.text, tensors, _ = inputs
    ctx.wanted = [place for place, tensor in enumerate(tensors) if tensor.requires_grad]
    ctx.save_for_backward(output[0], *tensors)


def _backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[None, list[Tensor | None], None]:
    x, *tensors = ctx.saved_tensors
    found = dict(
        zip(ctx.wanted, _pull_back(ctx.text, x, tensors, ctx.wanted, gradient), strict=True)
    )
    return None, [found.get(place) for place in range(len(tensors))], None


_solve.register_autograd(_backward, setup_context=_remember)
_solve.register_vmap(_solve_batch)
