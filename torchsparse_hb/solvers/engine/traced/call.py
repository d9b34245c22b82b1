"""A call to a solver with its tensors taken out, so that it can be run on other tensors."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.precision import full_precision
from ....native import kernel
from ....operators import Dense, Operator
from ...arguments import check_problems
from ...objective import FitOptions
from ...problems import Problems
from ...result import Result
from ...settings import Settings
from ...structure import STRUCTURE
from ..answers import without_warnings
from ..chunked import solve_in_chunks
from ..gradients import with_gradient

# With "fit", x is the least-squares fit on its own support, and so gives the gradient by itself.
# With "rerun", the solver runs again under autograd.
Gradient = Literal["fit", "rerun", "none"]
Outputs = tuple[Tensor, Tensor, Tensor, Tensor]  # x, iterations, residual_norm, status
Key = int | str  # An argument's key is its position or its keyword.


def keyed_arguments(args: Sequence[Any], kwargs: dict[str, Any]) -> list[tuple[Key, Any]]:
    return [*enumerate(args), *kwargs.items()]


class SolverSpec(NamedTuple):
    function: Callable[..., Result]
    gradient: Gradient
    parameters: tuple[str, ...]

    def name_of(self, key: Key) -> str:
        """Return an argument's name. The first two are "A" and "y", whatever the function says."""
        name = self.parameters[key] if isinstance(key, int) else key
        return dict(zip(self.parameters, ("A", "y"), strict=False)).get(name, name)


@dataclass(frozen=True, eq=False)  # `torch.func` would take a tuple apart.
class Call:
    """A solver and its arguments, except for the tensors, which travel in a list beside it."""

    spec: SolverSpec
    values: dict[Key, Any]  # An argument that is a tensor has None here.
    tensor_keys: tuple[Key, ...]  # Each tensor is the argument with this key, or lies in it.
    is_differentiated: bool = False

    @classmethod
    def split_off_tensors(
        cls, spec: SolverSpec, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple["Call", list[Tensor]]:
        values: dict[Key, Any] = {}
        keys, tensors = [], []
        for key, value in keyed_arguments(args, kwargs):
            values[key] = None if isinstance(value, Tensor) else value
            for item in value._tensors() if isinstance(value, Operator) else [value]:
                if isinstance(item, Tensor):
                    keys.append(key)
                    tensors.append(item)
        return cls(spec, values, tuple(keys)), tensors

    def arguments(self, tensors: Sequence[Tensor]) -> dict[Key, Any]:
        """Return all arguments, with `tensors` in the places of those that were split off."""
        by_key: dict[Key, list[Tensor]] = {}
        for key, tensor in zip(self.tensor_keys, tensors, strict=True):
            by_key.setdefault(key, []).append(tensor)
        arguments = dict(self.values)
        for key, replacements in by_key.items():
            value = self.values[key]
            if not isinstance(value, Operator):
                arguments[key] = replacements[0]
            elif any(a is not b for a, b in zip(replacements, value._tensors(), strict=True)):
                arguments[key] = value._holding(iter(replacements))
        return arguments

    def named_arguments(self, tensors: Sequence[Tensor]) -> dict[str, Any]:
        return {self.spec.name_of(key): value for key, value in self.arguments(tensors).items()}

    @property
    def signal_ndim(self) -> int:
        return 2 if self.values.get("joint") else 1

    def core_ndim(self, key: Key) -> int | None:
        """Return how many of an argument's last dimensions belong to one problem.

        Those before them are batch dimensions. An argument that cannot have any gives None.
        """
        name, value = self.spec.name_of(key), self.values[key]
        if isinstance(value, Operator) and not (name == "A" and type(value) is Dense):
            return None
        if name in ("y", "weights", "x0", "x1"):
            return self.signal_ndim
        if name in ("k", "alpha", "beta", "ridge", "noise_level", "atol"):
            return 0
        return 2 if name == "A" else None

    def batch_shapes(self, tensor_shapes: Sequence[Sequence[int]]) -> list[Sequence[int]]:
        """Return the batch shape of each argument that can have one."""
        shapes_by_key = dict(zip(self.tensor_keys, tensor_shapes, strict=True))
        batch_shapes = []
        for key, value in self.values.items():
            if (core_ndim := self.core_ndim(key)) is not None:
                shape = shapes_by_key[key] if key in shapes_by_key else np.shape(value)
                batch_shapes.append(shape[: max(0, len(shape) - core_ndim)])
        return batch_shapes

    def outputs(self, tensors: Sequence[Tensor]) -> Outputs:
        """Run the solver outside autograd."""
        # A rerun takes the tensor path. This run must too, or their supports could differ.
        will_rerun = self.is_differentiated and self.spec.gradient == "rerun"
        with torch.no_grad(), kernel("off") if will_rerun else contextlib.nullcontext():
            result = self._run(tensors)
        if result.x.layout != torch.strided:
            raise ValueError("vmap and torch.func need a dense x: leave out layout")
        iterations, status = result.iterations.clone(), result.status.clone()
        return result.x.detach(), iterations, result.residual_norm.clone(), status

    def vjp(
        self, x: Tensor, tensors: Sequence[Tensor], wanted: Sequence[int], grad_x: Tensor
    ) -> tuple[Tensor, ...]:
        """Return the gradients of the tensors at the positions `wanted`, given that of x."""
        with torch.enable_grad(), full_precision(x.device):
            x, leaves = self._build_graph(x, tensors, wanted)
            return _grad_or_zeros([x], leaves, [grad_x.detach()])

    def jvp(
        self, x: Tensor, tensors: Sequence[Tensor], wanted: Sequence[int], *tangents: Tensor
    ) -> tuple[Tensor, ...]:
        """Return the tangent of x, given those of the tensors at the positions `wanted`.

        The backward pass v -> J^H v is linear in v, so its own backward pass is t -> J t.
        """
        with torch.enable_grad(), full_precision(x.device):
            x, leaves = self._build_graph(x, tensors, wanted)
            v = torch.zeros_like(x, requires_grad=True)
            gradients = _grad_or_zeros([x], leaves, [v], create_graph=True)
            return _grad_or_zeros(gradients, [v], [tangent.detach() for tangent in tangents])

    def _run(self, tensors: Sequence[Tensor]) -> Result:
        arguments = self.arguments(tensors)
        args = [value for key, value in arguments.items() if isinstance(key, int)]
        kwargs = {key: value for key, value in arguments.items() if isinstance(key, str)}
        return self.spec.function(*args, **kwargs)

    def _build_graph(
        self, x: Tensor, tensors: Sequence[Tensor], wanted: Sequence[int]
    ) -> tuple[Tensor, list[Tensor]]:
        """Return x in a new autograd graph, and that graph's leaves for the `wanted` tensors."""
        tensors = [tensor.detach().requires_grad_(i in wanted) for i, tensor in enumerate(tensors)]
        leaves = [tensors[i] for i in wanted]
        if self.spec.gradient == "rerun":
            with without_warnings():
                return self._run(tensors).x, leaves
        return _attach_fit(x, self.signal_ndim, self.named_arguments(tensors)), leaves


def _attach_fit(x: Tensor, signal_ndim: int, arguments: dict[str, Any]) -> Tensor:
    """Return x, a least-squares fit on its support, attached to the solver's `arguments`."""
    structure = {name: arguments[name] for name in STRUCTURE if arguments.get(name) is not None}
    fit_options = FitOptions(arguments.get("weights"), arguments.get("ridge"))
    # The gradient does not use k, which here only gives the problems the batch shape of x.
    k = np.zeros(x.shape[: x.ndim - signal_ndim], dtype=np.int64)
    A, y = arguments["A"], arguments["y"]
    problems = check_problems(A, y, k, fit_options=fit_options, **structure)
    settings = Settings(normalize=True, memory_budget=arguments.get("memory_budget"))
    flat = x.detach().reshape(len(problems.y), -1 if len(problems.y) else 0)

    def attach(chunk: Problems, _: Settings, rows: Tensor | slice) -> Result:
        fit = flat[rows]
        attached = with_gradient(chunk, fit, fit, fit.isnan().any(1), settings)
        unused = torch.zeros_like(chunk.y[:, 0], dtype=torch.int64)
        return Result(attached, unused, unused.to(attached.real.dtype), unused)

    if problems.scales is not None:  # Sample weights are applied one chunk at a time.
        flat = solve_in_chunks(attach, problems, settings).x
    elif flat.numel():
        flat = attach(problems, settings, slice(None)).x
    return flat.view(x.shape)


def _grad_or_zeros(
    outputs: Sequence[Tensor],
    leaves: Sequence[Tensor],
    grad_outputs: Sequence[Tensor],
    create_graph: bool = False,
) -> tuple[Tensor, ...]:
    """Call `torch.autograd.grad`, with zeros for the leaves that no output depends on."""
    tracked = [i for i, output in enumerate(outputs) if output.requires_grad]
    if not tracked:
        return tuple(map(torch.zeros_like, leaves))
    outputs = [outputs[i] for i in tracked]
    grad_outputs = [grad_outputs[i] for i in tracked]
    return torch.autograd.grad(
        outputs, leaves, grad_outputs, create_graph=create_graph, materialize_grads=True
    )
