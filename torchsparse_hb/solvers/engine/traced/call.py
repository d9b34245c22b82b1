"""A call to a solver with its tensors taken out, so that it can be made again with others."""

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
from ..gradients import with_gradient
from ..pieces import solve_in_chunks

# "fit": x is the least-squares fit on its own support. "rerun": autograd follows the call itself.
Gradient = Literal["fit", "rerun", "none"]
Outputs = tuple[Tensor, Tensor, Tensor, Tensor]


def by_key(positional: Sequence[Any], keywords: dict[str, Any]) -> list[tuple[int | str, Any]]:
    return [*enumerate(positional), *keywords.items()]


class Recipe(NamedTuple):
    name: str
    function: Callable[..., Result]
    gradient: Gradient
    roles: tuple[str, ...]  # of its parameters in order: the first two are "A" and "y"
    aliases: dict[str, str]  # the same by their own names


@dataclass(frozen=True, eq=False)  # not a tuple, which `torch.func` would take apart
class Call:
    recipe: Recipe
    values: dict[int | str, Any]  # by position or keyword; None where a tensor belongs
    keys: tuple[int | str, ...]  # for each tensor, the argument that is it or holds it
    is_differentiated: bool = False

    @classmethod
    def of(
        cls, recipe: Recipe, positional: Sequence[Any], keywords: dict[str, Any]
    ) -> tuple["Call", list[Tensor]]:
        values: dict[int | str, Any] = {}
        keys, tensors = [], []
        for key, value in by_key(positional, keywords):
            held = value._tensors() if isinstance(value, Operator) else [value]
            held = [each for each in held if isinstance(each, Tensor)]
            values[key] = None if isinstance(value, Tensor) else value
            keys += [key] * len(held)
            tensors += held
        return cls(recipe, values, tuple(keys)), tensors

    def role(self, key: int | str) -> str:
        return self.recipe.roles[key] if isinstance(key, int) else self.recipe.aliases.get(key, key)

    @property
    def signal_dims(self) -> int:
        return 2 if self.values.get("joint") else 1

    def own_dims(self, key: int | str) -> int | None:
        """How many last dimensions belong to one problem; None if the argument has no batch."""
        role, value = self.role(key), self.values[key]
        if isinstance(value, Operator) and not (role == "A" and type(value) is Dense):
            return None
        if role in ("y", "weights", "x0", "x1"):
            return self.signal_dims
        return {"A": 2, "k": 0, "alpha": 0, "beta": 0, "ridge": 0, "noise_level": 0}.get(role)

    def batch_shapes(self, shapes: Sequence[Sequence[int]]) -> list[Sequence[int]]:
        """Those of all arguments that have one, given the shapes of the tensors."""
        known = dict(zip(self.keys, shapes, strict=True))
        batches = []
        for key, value in self.values.items():
            if (dims := self.own_dims(key)) is not None:
                shape = known[key] if key in known else np.shape(value)
                batches.append(shape[: max(0, len(shape) - dims)])
        return batches

    def arguments(self, tensors: Sequence[Tensor]) -> dict[int | str, Any]:
        arguments = dict(self.values)
        for key in dict.fromkeys(self.keys):
            own = [tensor for each, tensor in zip(self.keys, tensors, strict=True) if each == key]
            if not isinstance(value := self.values[key], Operator):
                arguments[key] = own[0]
            elif any(new is not old for new, old in zip(own, value._tensors(), strict=True)):
                arguments[key] = value._holding(iter(own))
        return arguments

    def outputs(self, tensors: Sequence[Tensor]) -> Outputs:
        # A rerun takes the tensor path, and must meet the same supports.
        reruns = self.is_differentiated and self.recipe.gradient == "rerun"
        with torch.no_grad(), kernel("off") if reruns else contextlib.nullcontext():
            result = self._run(self.arguments(tensors))
        if result.x.layout != torch.strided:
            raise ValueError("vmap and torch.func need a dense x: leave out layout")
        others = (result.iterations, result.residual_norm, result.status)
        iterations, residual_norm, status = (each.clone() for each in others)
        return result.x.detach(), iterations, residual_norm, status

    def pulled_back(
        self, x: Tensor, tensors: Sequence[Tensor], wanted: Sequence[int], gradient: Tensor
    ) -> tuple[Tensor, ...]:
        """The gradients of the `wanted` tensors, from that of x."""
        with torch.enable_grad(), full_precision(x.device):
            x, leaves = self._attached(x, tensors, wanted)
            return _gradients([x], leaves, [gradient.detach()])

    def pushed_forward(
        self, x: Tensor, tensors: Sequence[Tensor], wanted: Sequence[int], *tangents: Tensor
    ) -> tuple[Tensor, ...]:
        """The tangent of x. Pulling back is linear, and this is its transpose."""
        with torch.enable_grad(), full_precision(x.device):
            x, leaves = self._attached(x, tensors, wanted)
            seed = torch.zeros_like(x, requires_grad=True)
            gradients = _gradients([x], leaves, [seed], create_graph=True)
            return _gradients(gradients, [seed], [tangent.detach() for tangent in tangents])

    def _run(self, arguments: dict[int | str, Any]) -> Result:
        positional = [value for key, value in arguments.items() if isinstance(key, int)]
        keywords = {key: value for key, value in arguments.items() if isinstance(key, str)}
        return self.recipe.function(*positional, **keywords)

    def _attached(
        self, x: Tensor, tensors: Sequence[Tensor], wanted: Sequence[int]
    ) -> tuple[Tensor, list[Tensor]]:
        """x in a graph of its own, and the leaves of that graph."""
        tensors = [
            tensor.detach().requires_grad_(place in wanted) for place, tensor in enumerate(tensors)
        ]
        arguments, leaves = self.arguments(tensors), [tensors[place] for place in wanted]
        if self.recipe.gradient == "rerun":
            with without_warnings():
                return self._run(arguments).x, leaves
        named = {self.role(key): value for key, value in arguments.items()}
        structure = {name: named[name] for name in STRUCTURE if named.get(name) is not None}
        fit_options = FitOptions(named.get("weights"), named.get("ridge"))
        batch = np.zeros(x.shape[: x.ndim - self.signal_dims], dtype=np.int64)
        problems = check_problems(
            named["A"], named["y"], batch, fit_options=fit_options, **structure
        )
        flat = x.detach().reshape(len(problems.y), -1 if len(problems.y) else 0)

        settings = Settings(True, memory_budget=named.get("memory_budget"))

        def attach(piece: Problems, _: object = None, rows: Tensor | slice = slice(None)) -> Result:
            own, unused = flat[rows], torch.zeros_like(piece.y[:, 0], dtype=torch.int64)
            own = with_gradient(piece, own, own, own.isnan().any(1), settings)
            return Result(own, unused, unused.to(own.real.dtype), unused)

        if problems.scales is not None:
            flat = solve_in_chunks(attach, problems, settings).x
        elif flat.numel():
            flat = attach(problems).x
        return flat.view(x.shape), leaves


def _gradients(
    outputs: Sequence[Tensor], leaves: Sequence[Tensor], seeds: Sequence[Tensor], **options: bool
) -> tuple[Tensor, ...]:
    """Zeros for leaves that the outputs do not depend on."""
    pairs = [pair for pair in zip(outputs, seeds, strict=True) if pair[0].requires_grad]
    if not pairs:
        return tuple(map(torch.zeros_like, leaves))
    outputs, seeds = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, leaves, seeds, materialize_grads=True, **options)
