"""Finding fixed points and cycles of states that repeat only to within rounding."""

import dis
import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.tensors import as_reals, norm
from ...linalg.repeats import probes
from ...linalg.sparse import Sparse
from ...linalg.system import Iterate, System
from ..algorithm import AnyAlgorithm, SelfStopping
from .stopping import LONGEST_CYCLE

AT_REST = 4  # Vectors within this many ulps of each other count as equal.
# A decaying oscillation also comes back, so a cycle must swing this many times as far as that.
LEAST_SWING = 1000


class RecentIterates(NamedTuple):
    """The last two iterates, each labelled so that those equal to within rounding share a label."""

    residual: Tensor
    earlier_residual: Tensor
    label: Tensor
    earlier_label: Tensor
    rounding: Tensor

    @classmethod
    def at_rest(cls, system: System, start: Iterate) -> "RecentIterates":
        rounding = AT_REST * system.eps * norm(system.y.detach())
        label = torch.ones_like(rounding, dtype=torch.int64)
        return cls(start.residual.detach(), start.residual.detach(), label, label - 1, rounding)

    @property
    def signature(self) -> Tensor:
        return torch.add(self.label, self.earlier_label, alpha=2**32)  # side by side in 64 bits

    def after(self, iterate: Iterate, iteration: int) -> "RecentIterates":
        residual = iterate.residual.detach()
        moved = norm(residual - self.residual)
        returned = (norm(residual - self.earlier_residual) <= self.rounding) & (
            moved > LEAST_SWING * self.rounding
        )
        label = torch.where(returned, self.earlier_label, iteration + 2)
        label = torch.where(moved <= self.rounding, self.label, label)
        return RecentIterates(residual, self.residual, label, self.label, self.rounding)


def can_compare_states(algorithm: AnyAlgorithm) -> bool:
    """Return whether a state that repeats would go on repeating.

    That is not so if `step` reads its argument `iteration`, as when it follows a schedule.
    """
    if algorithm.one_column_per_iteration or isinstance(algorithm, SelfStopping):
        return False
    code = getattr(inspect.unwrap(algorithm.step), "__code__", None)
    if code is None or code.co_argcount < 5:
        return False
    name = code.co_varnames[4]  # after self, system, k and state
    # From Python 3.13, one instruction can load two variables.
    used = [instruction.argval for instruction in dis.get_instructions(code)]
    return not any(name == value or (type(value) is tuple and name in value) for value in used)


class RecentStates(NamedTuple):
    """Sketches of the latest states, for an algorithm that gives no `signature` of its own.

    All of a state is compared, so one whose x rests while a threshold or a counter moves goes on.
    """

    sketches: tuple[Tensor, ...] = ()  # newest first; each is (B, parts of the state, probes)

    def after(self, system: System, state: Any) -> tuple["RecentStates", dict[str, Tensor]]:
        """Add a state. Also return which problems are at rest, and which are in a cycle."""
        parts = list(_sketch_parts(system, state))
        sketch = torch.stack([products for products, _ in parts], 1)
        earlier = [old for old in self.sketches if old.shape == sketch.shape]
        recent = RecentStates((sketch, *earlier[: LONGEST_CYCLE - 1]))
        if not earlier:
            return recent, {}
        tolerance = AT_REST * system.eps * torch.stack([size for _, size in parts], 1)
        # The root mean square of the products with normal probes estimates a distance.
        distances = (torch.stack(earlier) - sketch).square().mean(3).sqrt()
        repeats = (distances <= tolerance).all(2).any(0)
        swings = (distances[0] > LEAST_SWING * tolerance).any(1)
        return recent, {"rests": repeats & ~swings, "cycles": repeats & swings}


def _sketch_parts(system: System, part: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each vector's (B, probes) products, and the (B,) size that its rounding follows."""
    like = system.y.real
    if isinstance(part, Iterate):
        yield _products(part.residual, like), norm(system.y.detach())
    elif isinstance(part, Sparse):
        yield from _sketch_parts(system, part.dense(system.n))
    elif isinstance(part, tuple | list | dict):
        for field in part.values() if isinstance(part, dict) else part:
            yield from _sketch_parts(system, field)
    elif isinstance(part, Tensor | int | float):
        vectors = torch.as_tensor(part, device=like.device).detach()
        if vectors.shape[:1] != like.shape[:1]:
            vectors = vectors.expand(len(like), *vectors.shape)
        if vectors.numel():
            vectors = as_reals(vectors.reshape(len(like), -1)).to(like.dtype)
            vectors = vectors.nan_to_num(0, 0, 0)  # Infinity is a usual start for a best value.
            yield _products(vectors, like), norm(vectors)


def _products(vectors: Tensor, like: Tensor) -> Tensor:
    reals = as_reals(vectors.detach())
    return (reals[:, None] * probes(reals.shape[1], like.dtype, like.device)).sum(2)
