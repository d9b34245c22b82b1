"""The folds of a cross-validation, stored sparsely, and forward selection on all of them."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..solvers.stepwise.validation import Folds, Step, forward_paths

Data = tuple[Tensor, Tensor, Tensor]  # X, y, and the intercept's column

_MAX_FOLDS_AT_ONCE = 11  # More folds than this, counting the full table, run in chunks.
_MAX_FOLDS_PER_CHUNK = 64
_CHUNK_ELEMENTS = 2**21  # The bases of one chunk's paths hold about so many numbers.
_FIRST_PATH_LENGTH = 24


class Splits:
    """A splitter's folds, and then one more that trains on every sample and tests none.

    Attributes:
        test_weights: the sparse (folds, samples) weights of the held-out samples.
    """

    def __init__(self, splits: Iterable[Any], weights: np.ndarray) -> None:
        self._weights = weights.astype(float) / weights.max()
        samples = np.arange(len(weights))
        left_out, test_weights = [], []
        for train, test in itertools.chain(splits, [(samples, samples[:0])]):
            train_counts = np.bincount(samples[train], minlength=len(samples))
            test_counts = np.bincount(samples[test], minlength=len(samples))
            if not self._weights[train_counts > 0].any():  # It has nothing to train on.
                test_counts[:] = 0
            # Where folds are many, each leaves out few samples, so these rows are sparse.
            left_out.append(scipy.sparse.csr_matrix(1.0 - train_counts))
            test_weights.append(scipy.sparse.csr_matrix(test_counts * self._weights))
        self._left_out = scipy.sparse.vstack(left_out, "csr")
        self.test_weights = scipy.sparse.vstack(test_weights, "csr")
        if len(self) == 1:
            raise ValueError("cv gave no folds; a generator can be used only once, so pass a list")
        if not self.test_weights.nnz:
            raise ValueError("no fold has samples with a weight above 0 both to train and to test")

    def __len__(self) -> int:
        return self.test_weights.shape[0]

    def paths(
        self, data: Data, ridges: Tensor, included: tuple[int, ...], rounding: float
    ) -> Iterator[Step]:
        """Yield the steps of `forward_paths` for all folds, at the sizes 0, 1, 2 and so on.

        Many folds do not fit in memory together, so they run in chunks, up to a fixed size. If
        the caller asks for more, all chunks start again and run twice as far.
        """
        if len(self) <= _MAX_FOLDS_AT_ONCE:
            yield from forward_paths(self._folds(data, slice(None)), ridges, included, rounding)
            return
        size_count = data[0].shape[1] + 1
        start, stop = 0, _FIRST_PATH_LENGTH
        while start < size_count:
            by_chunk = [
                _stack_steps(forward_paths(folds, ridges, included, rounding), start, stop)
                for folds in self._chunks(data, len(ridges), min(stop, size_count))
            ]
            fields = [torch.cat(chunks, dim=1) for chunks in zip(*by_chunk, strict=True)]
            for values in zip(*fields, strict=True):
                yield Step(*values)
            start, stop = stop, 2 * stop

    def _chunks(self, data: Data, ridge_count: int, length: int) -> Iterator[Folds]:
        """Yield the folds in chunks that are small enough for paths of this length.

        A few folds weight most rows alike, and `reduced_by_qr` merges those. It is applied first
        to a block of folds, whose row count then sets the size of the chunks within the block.
        """
        m, n = data[0].shape
        block_size = max(1, min(_CHUNK_ELEMENTS // (4 * m), _MAX_FOLDS_PER_CHUNK))
        for first in range(0, len(self), block_size):
            block = self._folds(data, slice(first, first + block_size))
            elements_per_path = length * (len(block.y) + length) + 4 * n
            size = max(1, _CHUNK_ELEMENTS // (ridge_count * elements_per_path))
            chunks = zip(block.training.split(size), block.held_out.split(size), strict=True)
            for training, held_out in chunks:
                yield block._replace(training=training, held_out=held_out).reduced_by_qr()

    def _folds(self, data: Data, index: slice) -> Folds:
        X, y, constant = data
        train_counts = 1 - self._left_out[index].toarray()
        training = torch.from_numpy(train_counts * self._weights).to(X.device)
        held_out = torch.from_numpy(self.test_weights[index].toarray()).to(X.device)
        return Folds(X, y, constant, training, held_out).reduced_by_qr()


def _stack_steps(path: Iterator[Step], start: int, stop: int) -> list[Tensor]:
    """Return each field of the steps from `start` to `stop`, as a (sizes, folds, ridges) tensor."""
    steps = itertools.islice(path, start, stop)
    return [torch.stack(field) for field in zip(*steps, strict=True)]
