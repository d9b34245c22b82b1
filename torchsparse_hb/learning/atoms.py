"""The update of the atoms, from one minibatch's codes."""

import torch
from torch import Tensor

from ..core.tensors import BLOCK_ELEMENTS, add_in_order, norm, safe_norm, squared_magnitude
from ..linalg.matrices import normalizing_weights
from .batches import Batch

_ALIKE = 0.99  # the cosine from which two atoms are duplicates
_TEMPER, _FLOOR = 0.25, 0.1  # the power of its misfit that divides a signal's say; and of the mean
_IDLE = 0.05  # of the median use, up to which an atom is dead
_USES_PER_RENEWAL = 100  # of an average atom, after which an idle one is not merely unlucky


def unit(rows: Tensor) -> Tensor:
    return rows * normalizing_weights(safe_norm(rows))[:, None]


class Atoms:
    """Each moves toward its best fit to the residuals of the signals that use it.

    That is a sweep of approximate K-SVD, made for all atoms at once and damped by earlier batches.
    """

    def __init__(self, rows: Tensor, nonnegative: bool) -> None:
        self.rows, self._nonnegative, self._is_clamped = rows, nonnegative, nonnegative
        self._energy = rows.real.new_zeros(len(rows), 1)  # of each one's codes, in recent batches
        self._uses, self._all_uses = rows.real.new_zeros(len(rows)), 0  # since the last renewal

    def update(self, batch: Batch, codes: Tensor, memory: float, renews: bool) -> Tensor:
        """Returns the squared residual before it. `memory` is the weight of earlier batches."""
        (y, weights), (numbers, columns), values = batch, codes.indices(), codes.values()
        self._is_clamped = self._is_clamped and not y.is_complex() and bool(y.min() >= 0)
        used = self.rows.index_select(0, columns).mul_(-values[:, None])
        residual = add_in_order(y.clone(), numbers, used)
        weighted = residual if weights is None else weights * residual
        misfits = (weighted.conj() * residual).real.sum(1)
        # The few signals that fit worst would otherwise claim atoms that serve no others.
        floor = (_FLOOR * misfits.mean()).clamp_min(torch.finfo(misfits.dtype).tiny)
        say = (1 + misfits / floor).pow(-_TEMPER)[numbers]
        pulls = weighted.index_select(0, numbers).mul_((say * values.conj())[:, None])
        pull = add_in_order(torch.zeros_like(self.rows), columns, pulls)
        squares = (say * squared_magnitude(values))[:, None]
        squares = squares if weights is None else squares * weights[numbers]
        energy = add_in_order(squares.new_zeros(len(pull), squares.shape[1]), columns, squares)
        self._energy = memory * self._energy + energy
        damping = (self._energy + self._energy.mean(1, True)) / 2  # lest a rare entry leap
        self._set(slice(None), self.rows + pull * normalizing_weights(damping))
        add_in_order(self._uses, columns, squares.new_ones(len(columns)))
        self._all_uses += len(columns)
        if renews and self._all_uses >= _USES_PER_RENEWAL * len(pull):
            self._renew(weighted)
        return misfits.sum()

    def _renew(self, residuals: Tensor) -> None:
        """The largest take the places of dead atoms, and of the less used of duplicates."""
        uses, order = self._uses.sort(descending=True, stable=True)
        ranked, step = self.rows[order], max(1, BLOCK_ELEMENTS // len(order))
        is_spare = uses <= _IDLE * uses[len(uses) // 2]
        for first in range(0, len(order), step):
            cosines = ranked[first : first + step] @ ranked[: first + step].mH
            cosines = cosines.real if self._nonnegative else cosines.abs()
            is_spare[first : first + step] |= cosines.tril(first - 1).amax(1) > _ALIKE
        spare = order[is_spare].flip(0)[: len(residuals)]
        self._set(spare, residuals[norm(residuals).topk(len(spare)).indices])
        self._energy[spare], self._uses, self._all_uses = 0, torch.zeros_like(uses), 0

    def _set(self, which: Tensor | slice, rows: Tensor) -> None:
        rows = unit(rows.clamp_min(0) if self._is_clamped else rows)
        self.rows[which] = rows.where(norm(rows, keepdim=True) > 0, self.rows[which])
