"""Stored matrices, prepared for a solve.

Vectors are rows throughout: A x is `x @ atoms`, and A^H A x is `x @ gram`.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensors import seeded_probes
from ..operators.norms import matrix_column_norms
from .policy import Storage


class Scaling(NamedTuple):
    """Whether columns get unit norm, and which multiples of an earlier one are then left out."""

    normalize: bool
    repeats: str = "all"  # or "positive", or "none"


@dataclass
class Matrices:
    """A stack of T matrices. The solver sees `raw` with each column times its weight."""

    raw: Tensor  # (T, m, n)
    weights: Tensor | None  # (T, n)
    finite: Tensor  # (T,)
    atoms: Tensor | None = None  # (T, n, m): the weighted columns, each contiguous
    gram: Tensor | None = None  # (T, n, n)
    spectrum: tuple[Tensor, ...] = ()  # filled in by `whitening` on first use

    @classmethod
    def prepare(cls, raw: Tensor, scaling: Scaling, storage: Storage) -> "Matrices":
        norms = matrix_column_norms(raw)
        matrices = cls(raw, None, norms.isfinite().all(1))
        if scaling.normalize:
            keys = probes(raw.shape[1], raw.dtype, raw.device) @ raw.detach()
            matrices.weights = without_repeats(unit_weights(norms), keys, scaling.repeats)
        if storage.atoms:
            matrices.atoms = matrices.weighted().mT.contiguous()
            if storage.gram:
                matrices.gram = matrices.atoms @ matrices.atoms.mH
        return matrices

    def weighted(self) -> Tensor:
        return self.raw if self.weights is None else self.raw * self.weights[:, None, :]

    def subset(self, chosen: Tensor) -> "Matrices":
        def part(stack: Tensor | None) -> Tensor | None:
            return None if stack is None else stack.index_select(0, chosen)

        raw, finite = self.raw.index_select(0, chosen), self.finite.index_select(0, chosen)
        spectrum = tuple(stack.index_select(0, chosen) for stack in self.spectrum)
        return Matrices(
            raw, part(self.weights), finite, part(self.atoms), part(self.gram), spectrum
        )


def unit_weights(norms: Tensor) -> Tensor:
    """1 / norm, and 0 for a zero column, which no solver should pick."""
    usable = norms > torch.finfo(norms.dtype).tiny
    return torch.where(usable, 1 / torch.where(usable, norms, 1), 0)


@functools.lru_cache(maxsize=8)
def probes(m: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return seeded_probes((4, m), torch.empty(0, dtype=dtype, device=device))


def without_repeats(weights: Tensor, keys: Tensor, repeats: str) -> Tensor:
    """Zero the (T, n) weights of multiples of earlier columns, given `probes` times each matrix.

    Thresholding picks all copies of a column together and wastes its k slots on them. Copies agree
    under random probes, so sorting by one probe puts them side by side.
    """
    if repeats == "none":
        return weights
    keys = (keys.abs() if repeats == "all" else keys.real) * weights.detach()[:, None, :]
    order = keys[:, 0].argsort()
    keys = keys.gather(2, order[:, None, :].expand_as(keys))
    same = (keys[..., 1:] - keys[..., :-1]).abs().amax(1) <= 32 * torch.finfo(keys.dtype).eps
    run = torch.zeros_like(order)
    run[:, 1:] = (~same).cumsum(1)
    earliest = torch.zeros_like(order).scatter_reduce_(1, run, order, "amin", include_self=False)
    repeated = torch.zeros_like(order, dtype=torch.bool)
    return torch.where(repeated.scatter_(1, order, earliest.gather(1, run) != order), 0, weights)
