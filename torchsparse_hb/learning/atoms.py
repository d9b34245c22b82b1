"""The update of the atoms, from one minibatch's codes."""

import torch
from torch import Tensor

from ..core.tensors import (
    BLOCK_ELEMENTS,
    deterministic_index_add,
    norm,
    safe_norm,
    squared_magnitude,
)
from ..linalg.matrices import normalizing_weights
from .batches import Batch

# A signal's influence is (1 + error / floor)^-power, where the floor is a share of the mean error.
_INFLUENCE_POWER = 0.25
_INFLUENCE_FLOOR = 0.1
_DUPLICATE_COSINE = 0.99
_DEAD_SHARE = 0.05  # An atom is dead if it has at most this share of the median number of uses.
_USES_PER_REPLACEMENT = 100  # After so many uses of an average atom, few uses are not mere chance.


def normalize_rows(rows: Tensor) -> Tensor:
    return rows * normalizing_weights(safe_norm(rows))[:, None]


class Atoms:
    """The atoms of a dictionary that is being learned, as the (n, m) `rows`.

    Each update moves every atom toward its best fit to the residuals of the signals that use it.
    That is a sweep of approximate K-SVD, made for all atoms at once and damped by earlier batches.
    """

    def __init__(self, rows: Tensor, nonnegative: bool) -> None:
        self.rows = rows
        self._has_nonnegative_codes = nonnegative
        self._has_nonnegative_atoms = nonnegative  # This lasts while no signal is negative.
        self._code_energy = rows.real.new_zeros(len(rows), 1)  # It is summed over recent batches.
        self._uses = rows.real.new_zeros(len(rows))  # They are counted from the last replacement.
        self._total_uses = 0

    def update(self, batch: Batch, codes: Tensor, forgetting: float, may_replace: bool) -> Tensor:
        """Move the atoms, and return the batch's squared residual from before the move.

        With codes x_ij, residuals r_i and influences w_i, atom j moves by sum_i w_i x_ij^* r_i over
        its energy, and is normalised. The energy is sum_i w_i |x_ij|^2, plus `forgetting` times
        the previous energy. With weights for the entries, an atom has an energy for each entry.
        """
        y, weights = batch
        signal_numbers, atom_numbers = codes.indices()
        values = codes.values()
        if self._has_nonnegative_atoms:
            self._has_nonnegative_atoms = not y.is_complex() and bool(y.min() >= 0)

        negated_terms = self.rows.index_select(0, atom_numbers).mul_(-values[:, None])
        residual = deterministic_index_add(y.clone(), signal_numbers, negated_terms)
        weighted_residual = residual if weights is None else weights * residual
        errors = (weighted_residual.conj() * residual).real.sum(1)

        # With equal influence, the few signals that fit worst would claim atoms for themselves.
        floor = (_INFLUENCE_FLOOR * errors.mean()).clamp_min(torch.finfo(errors.dtype).tiny)
        influence = (1 + errors / floor).pow(-_INFLUENCE_POWER)[signal_numbers]
        terms = weighted_residual.index_select(0, signal_numbers)
        terms.mul_((influence * values.conj())[:, None])
        direction = deterministic_index_add(torch.zeros_like(self.rows), atom_numbers, terms)

        squares = (influence * squared_magnitude(values))[:, None]
        if weights is not None:
            squares = squares * weights[signal_numbers]
        energy = squares.new_zeros(len(self.rows), squares.shape[1])
        deterministic_index_add(energy, atom_numbers, squares)
        self._code_energy = forgetting * self._code_energy + energy
        # Mixing in the atom's mean energy keeps a seldom measured entry from taking a huge step.
        damping = (self._code_energy + self._code_energy.mean(1, keepdim=True)) / 2
        self._assign(slice(None), self.rows + direction * normalizing_weights(damping))

        deterministic_index_add(self._uses, atom_numbers, squares.new_ones(len(atom_numbers)))
        self._total_uses += len(atom_numbers)
        if may_replace and self._total_uses >= _USES_PER_REPLACEMENT * len(self.rows):
            self._replace_useless_atoms(weighted_residual)
        return errors.sum()

    def _replace_useless_atoms(self, residuals: Tensor) -> None:
        """Put the largest residuals in place of dead atoms, and of the less used of duplicates."""
        uses, order = self._uses.sort(descending=True, stable=True)
        ranked = self.rows[order]
        is_useless = uses <= _DEAD_SHARE * uses[len(uses) // 2]
        block_size = max(1, BLOCK_ELEMENTS // len(order))
        for first in range(0, len(order), block_size):
            stop = first + block_size
            cosines = ranked[first:stop] @ ranked[:stop].mH
            # With nonnegative codes, an atom cannot stand in for its negative.
            cosines = cosines.real if self._has_nonnegative_codes else cosines.abs()
            # The triangle compares each atom only with those that rank above it.
            is_useless[first:stop] |= cosines.tril(first - 1).amax(1) > _DUPLICATE_COSINE
        replaced = order[is_useless].flip(0)[: len(residuals)]
        self._assign(replaced, residuals[norm(residuals).topk(len(replaced)).indices])
        self._code_energy[replaced] = 0
        self._uses = torch.zeros_like(uses)
        self._total_uses = 0

    def _assign(self, index: Tensor | slice, rows: Tensor) -> None:
        """Set these atoms to the normalised `rows`. An atom whose row is zero stays as it is."""
        rows = normalize_rows(rows.clamp_min(0) if self._has_nonnegative_atoms else rows)
        self.rows[index] = rows.where(norm(rows, keepdim=True) > 0, self.rows[index])
