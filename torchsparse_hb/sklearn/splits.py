"""A splitter's folds, kept in little memory, and their paths a few folds at a time."""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..solvers.stepwise.validation import Folds, Step, forward_paths

_ALWAYS_TOGETHER, _MOST_TOGETHER = 11, 64  # folds, the whole table among them
_NUMBERS = 2**21  # in the bases of the paths that run together
_FIRST_SIZES = 24


class Splits:
    """The last fold trains on every sample, and tests none."""

    def __init__(self, splits: Iterable[Any], weights: np.ndarray) -> None:
        self._weights, samples = weights.astype(float) / weights.max(), np.arange(len(weights))
        absent, tested = [], []  # which are few, where folds are many
        for rows in itertools.chain(splits, [(samples, samples[:0])]):
            train, test = (np.bincount(samples[side], minlength=len(samples)) for side in rows)
            absent.append(scipy.sparse.csr_matrix(1.0 - train))
            tested.append(
                scipy.sparse.csr_matrix(test * self._weights * self._weights[train > 0].any())
            )
        self._absent, self.tested = (scipy.sparse.vstack(rows, "csr") for rows in (absent, tested))
        if len(self) == 1:
            raise ValueError("cv gave no folds; a generator can be used only once, so pass a list")
        if not self.tested.nnz:
            raise ValueError("no fold has samples with a weight above 0 both to train and to test")

    def __len__(self) -> int:
        return self.tested.shape[0]

    def paths(
        self, table: tuple[Tensor, Tensor, Tensor], ridges: Tensor, *rules: Any
    ) -> Iterator[Step]:
        """`forward_paths` for all folds. Many go in groups, and start again to go further."""
        if len(self) <= _ALWAYS_TOGETHER:
            yield from forward_paths(self._folds(table, slice(None)), ridges, *rules)
            return
        done, sizes = 0, _FIRST_SIZES
        while done <= table[0].shape[1]:
            groups = self._groups(table, len(ridges), min(sizes, table[0].shape[1] + 1))
            paths = (forward_paths(group, ridges, *rules) for group in groups)
            parts = map(partial(_stacked, done, sizes), paths)
            yield from map(Step, *map(partial(torch.cat, dim=1), zip(*parts, strict=True)))
            done, sizes = sizes, 2 * sizes

    def _groups(self, table: tuple[Tensor, ...], ridges: int, sizes: int) -> Iterator[Folds]:
        """A few folds treat most rows alike, and so need far fewer than the table has."""
        m, n = table[0].shape
        together = max(1, min(_NUMBERS // (4 * m), _MOST_TOGETHER))
        for first in range(0, len(self), together):
            folds = self._folds(table, slice(first, first + together))
            size = max(1, _NUMBERS // (ridges * (sizes * (len(folds.y) + sizes) + 4 * n)))
            for pair in zip(folds.training.split(size), folds.held_out.split(size), strict=True):
                yield folds._replace(training=pair[0], held_out=pair[1]).with_few_rows()

    def _folds(self, table: tuple[Tensor, ...], which: slice) -> Folds:
        X, y, constant = table
        shares = (1 - self._absent[which].toarray()) * self._weights, self.tested[which].toarray()
        training, held_out = (torch.from_numpy(each).to(X.device) for each in shares)
        return Folds(X, y, constant, training, held_out).with_few_rows()


def _stacked(first: int, stop: int, path: Iterator[Step]) -> list[Tensor]:
    return list(map(torch.stack, zip(*itertools.islice(path, first, stop), strict=True)))
