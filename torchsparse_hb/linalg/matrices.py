"""Stored matrices in the forms that the fast paths read.

Vectors are rows throughout: A x is `x @ atoms`, and A^H A x is `x @ gram`.
"""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensors import large_empty, seeded_probes
from ..operators.norms import matrix_column_norms
from .policy import Storage


class RidgeInverse(NamedTuple):
    inverse: Tensor  # M = (gram + ridge I)^-1, in double precision
    solution_map: Tensor  # y -> (A^H y) M
    ridge: float


@dataclass
class Matrices:
    """A stack of T matrices. The solver sees `raw` with each column times its weight."""

    raw: Tensor  # (T, m, n)
    weights: Tensor | None  # (T, n)
    finite: Tensor  # (T,)
    atoms: Tensor | None = None  # (T, n, m): the weighted columns, each contiguous
    gram: Tensor | None = None  # (T, n, n)
    balanced: bool = False  # whether column norms are alike, which CG needs
    invertible: bool = False  # whether `ridge_inverse` is worth its cost
    spectrum: tuple[Tensor, ...] = ()  # filled in by `whitening` on first use
    _inverses: dict[int, RidgeInverse] = field(default_factory=dict, repr=False)

    @classmethod
    def prepare(cls, raw: Tensor, normalize: bool, storage: Storage) -> "Matrices":
        norms = matrix_column_norms(raw)
        finite = norms.isfinite().all(1)
        weights = None
        if normalize:
            weights = unit_weights(norms)
            weights = torch.where(_repeats(raw.detach(), weights.detach()), 0, weights)
        balanced = normalize or bool((norms.amax(1) <= 2 * norms.amin(1)).all())
        matrices = cls(raw, weights, finite, balanced=balanced, invertible=storage.inverse)
        if storage.atoms:
            matrices.atoms = large_empty(raw, *raw.mT.shape).copy_(raw.mT)
            if weights is not None:
                matrices.atoms *= weights[:, :, None]
            if storage.gram:
                matrices.gram = hermitian_product(matrices.atoms)
        return matrices

    def subset(self, chosen: Tensor) -> "Matrices":
        def part(stack: Tensor | None) -> Tensor | None:
            return None if stack is None else stack.index_select(0, chosen)

        raw, finite = self.raw.index_select(0, chosen), self.finite.index_select(0, chosen)
        stacks = part(self.weights), finite, part(self.atoms), part(self.gram)
        spectrum = tuple(stack.index_select(0, chosen) for stack in self.spectrum)
        return Matrices(raw, *stacks, self.balanced, spectrum=spectrum)

    def ridge_inverse(self, matrix: int) -> RidgeInverse:
        if matrix not in self._inverses:
            assert self.atoms is not None
            atoms = self.atoms[matrix].to(torch.promote_types(self.raw.dtype, torch.float64))
            # The m x m form of the same inverse costs less, and keeps the null space exact.
            rows = hermitian_product(atoms.mH[None])[0]
            ridge = 1e-9 * float(rows.diagonal().real.sum()) / len(atoms) or 1.0
            rows.diagonal().add_(ridge)
            lower = torch.linalg.cholesky_ex(rows)[0]
            whitened = torch.linalg.solve_triangular(lower, atoms.mH, upper=False)
            del rows, atoms
            inverse = hermitian_product(whitened.mH[None])[0].div_(-ridge)
            inverse.diagonal().add_(1 / ridge)
            solution_map = torch.linalg.solve_triangular(lower.mH, whitened, upper=True)
            stored = large_empty(self.raw, *solution_map.shape).copy_(solution_map)
            self._inverses[matrix] = RidgeInverse(inverse, stored, ridge)
        return self._inverses[matrix]


def unit_weights(norms: Tensor) -> Tensor:
    """1 / norm, and 0 for a zero column, which no solver should pick."""
    usable = norms > torch.finfo(norms.dtype).tiny
    return torch.where(usable, 1 / torch.where(usable, norms, 1), 0)


def hermitian_product(rows: Tensor) -> Tensor:
    """rows @ rows^H. Large ones are built in strips, each serving both triangles."""
    size, height = rows.shape[1], 384
    if size < 1024 or rows.requires_grad or rows.device.type != "cpu":
        return rows @ rows.mH
    product = large_empty(rows, len(rows), size, size)
    for first in range(0, size, height):
        last = first + height
        strip = rows[:, first:last] @ rows[:, first:].mH
        product[:, first:last, first:] = strip
        product[:, last:, first:last] = strip[:, :, height:].mH
    return product


@functools.lru_cache(maxsize=8)
def _probes(m: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return seeded_probes((4, m), torch.empty(0, dtype=dtype, device=device))


def _repeats(raw: Tensor, weights: Tensor) -> Tensor:
    """Mark each column that is a multiple of an earlier one.

    Thresholding picks all copies of a column together and wastes its k slots on them. Copies agree
    under random probes, so sorting by one probe puts them side by side.
    """
    keys = (_probes(raw.shape[1], raw.dtype, raw.device) @ raw).abs() * weights[:, None, :]
    order = keys[:, 0].argsort()
    keys = keys.gather(2, order[:, None, :].expand_as(keys))
    same = (keys[..., 1:] - keys[..., :-1]).abs().amax(1) <= 32 * torch.finfo(raw.dtype).eps
    run = torch.zeros_like(order)
    run[:, 1:] = (~same).cumsum(1)
    earliest = torch.zeros_like(order).scatter_reduce_(1, run, order, "amin", include_self=False)
    return torch.zeros_like(order, dtype=torch.bool).scatter_(
        1, order, earliest.gather(1, run) != order
    )
