"""A call and its gradient as custom ops, which `torch.compile` keeps whole in its graph."""

import ast
import contextlib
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
from .call import Call, Key, Outputs, SolverSpec, keyed_arguments
from .transforms import run_eagerly, static_width, vmap_solve

SOLVER_SPECS: dict[str, SolverSpec] = {}


def run_as_custom_op(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Result:
    """Run the solver `name` as one node of the graph that is being traced, or else break the graph.

    A custom op has a fixed schema, so the tensors go in a list, and all else as a Python literal.
    """
    values: list[tuple[Key, Any]] = []
    tensor_keys, tensors = [], []
    for key, value in keyed_arguments(args, kwargs):
        if isinstance(value, np.ndarray):
            value = torch.as_tensor(value)
        elif key in (2, "k") and type(value) is int:  # A symbolic k cannot be written as text.
            value = torch.full((), value, device="cpu")
        if isinstance(value, Tensor) and value.layout == torch.strided:
            tensor_keys.append(key)
            tensors.append(value)
            values.append((key, None))
        elif key == "layout" and value == torch.strided:
            continue  # This is the default.
        elif _is_literal(value) and key not in (0, 1, "A", "y"):
            values.append((key, _specialize(value)))
        else:  # An operator or a callback, for example, cannot be passed to the op.
            return torch.compiler.disable(_run_by_name)(name, args, kwargs)
    is_differentiated = torch.is_grad_enabled() and any([t.requires_grad for t in tensors])
    if _inside_func_derivative():  # `torch.func` cannot use the gradient of a custom op.
        return torch.compiler.disable(_run_by_name)(name, args, kwargs)
    if SOLVER_SPECS[name].gradient == "none":
        tensors = [tensor.detach() for tensor in tensors]
    text = f"{(name, values, tensor_keys)}"
    x, iterations, residual_norm, status = _solve(text, tensors, is_differentiated)
    return Result(x, iterations, residual_norm.detach(), status, width=static_width(args, kwargs))


def _inside_func_derivative() -> bool:
    """Return whether a transform of `torch.func` other than `vmap` is running."""
    stack = torch._C._functorch.get_interpreter_stack() or []
    return any(level.key() != torch._C._functorch.TransformType.Vmap for level in stack)


# This is what `torch.compiler.assume_constant_result` does, which would take seconds to import.
vars(_inside_func_derivative)["_dynamo_marked_constant"] = True


def _run_by_name(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Result:
    return run_eagerly(SOLVER_SPECS[name], args, kwargs)


def _is_literal(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return all([_is_literal(item) for item in value])
    return value is None or type(value) in (bool, int, float, str)


def _specialize(value: Any) -> Any:
    """Make Dynamo give the value of a number that became symbolic when it changed between calls."""
    if isinstance(value, (list, tuple)):
        return [_specialize(item) for item in value]
    if type(value) is float:  # Torch 2.6 and 2.7 cannot trace their own `guard_scalar`.
        return math.ldexp(*math.frexp(value))
    return operator.index(value) if type(value) is int else value


def _parse_call(text: str, is_differentiated: bool = False) -> Call:
    name, values, tensor_keys = ast.literal_eval(text)
    return Call(SOLVER_SPECS[name], dict(values), tuple(tensor_keys), is_differentiated)


# The schemas are written out, since torch 2.6 cannot infer one from `list[Tensor]`.
@torch.library.custom_op(
    "torchsparse_hb::solve",
    mutates_args=(),
    schema="(str text, Tensor[] tensors, bool is_differentiated)"
    " -> (Tensor, Tensor, Tensor, Tensor)",
)
def _solve(text: str, tensors: list[Tensor], is_differentiated: bool) -> Outputs:
    call = _parse_call(text, is_differentiated)
    x, iterations, residual_norm, status = call.outputs([tensor.detach() for tensor in tensors])
    return x.contiguous(), iterations, residual_norm, status


@_solve.register_fake
def _solve_fake(text: str, tensors: list[Tensor], is_differentiated: bool) -> Outputs:
    call = _parse_call(text)
    arguments = call.named_arguments(tensors)
    A, y = arguments["A"], arguments["y"]
    batch = torch.broadcast_shapes(*call.batch_shapes([tensor.shape for tensor in tensors]))
    channels = y.shape[-2:-1] if arguments.get("joint") else ()
    dtype = storable(working_dtype([A.dtype, y.dtype]), y.device)
    x_dtype = dtype.to_real() if arguments.get("nonnegative") else dtype
    x = y.new_empty((*batch, *channels, A.shape[-1]), dtype=x_dtype)
    iterations = y.new_empty(batch, dtype=torch.int64)
    residual_norm = y.new_empty(batch, dtype=dtype.to_real())
    status = y.new_empty(batch, dtype=torch.int64)
    return x, iterations, residual_norm, status


def _solve_vmap(
    info: Any, in_dims: Any, text: str, tensors: list[Tensor], is_differentiated: bool
) -> tuple[Any, tuple[int, ...]]:
    def solve(batched: list[Tensor]) -> Outputs:
        return _solve(text, batched, is_differentiated or any(t.requires_grad for t in batched))

    return vmap_solve(solve, _parse_call(text), info.batch_size, tensors, in_dims[1]), (0, 0, 0, 0)


@torch.library.custom_op(
    "torchsparse_hb::pull_back",
    mutates_args=(),
    schema="(str text, Tensor x, Tensor[] tensors, int[] wanted, Tensor gradient) -> Tensor[]",
)
def _vjp(
    text: str, x: Tensor, tensors: list[Tensor], wanted: list[int], gradient: Tensor
) -> list[Tensor]:
    with _autograd_enabled():
        gradients = _parse_call(text).vjp(x, tensors, wanted, gradient)
    return [grad.resolve_conj().clone(memory_format=torch.contiguous_format) for grad in gradients]


@_vjp.register_fake
def _vjp_fake(
    text: str, x: Tensor, tensors: list[Tensor], wanted: list[int], gradient: Tensor
) -> list[Tensor]:
    return [tensors[i].new_empty(tensors[i].shape) for i in wanted]


@contextlib.contextmanager
def _autograd_enabled() -> Iterator[None]:
    """Switch autograd's dispatch keys back on, since the body of a custom op runs without them."""
    keys = torch._C.DispatchKey
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView):
        excluded = excluded.remove(key)
    included = torch._C._dispatch_tls_local_include_set().add(keys.ADInplaceOrView)
    with torch._C._ForceDispatchKeyGuard(included, excluded):
        yield


def _setup_context(ctx: Any, inputs: tuple[str, list[Tensor], bool], output: Outputs) -> None:
    ctx.text, tensors, _ = inputs
    ctx.wanted = [i for i, tensor in enumerate(tensors) if tensor.requires_grad]
    ctx.save_for_backward(output[0], *tensors)


def _backward(ctx: Any, grad_x: Tensor, *_: Tensor) -> tuple[None, list[Tensor | None], None]:
    x, *tensors = ctx.saved_tensors
    gradients = _vjp(ctx.text, x, tensors, ctx.wanted, grad_x)
    by_position = dict(zip(ctx.wanted, gradients, strict=True))
    return None, [by_position.get(i) for i in range(len(tensors))], None


_solve.register_autograd(_backward, setup_context=_setup_context)
_solve.register_vmap(_solve_vmap)
