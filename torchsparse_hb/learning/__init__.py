"""Online dictionary learning, which codes each minibatch and then updates the atoms."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..core.devices import as_index, resolve_device, storable
from ..core.precision import full_precision
from ..core.tensors import (
    as_tensor,
    cast_like,
    checked_int,
    power_of_two_scale,
    seeded_normal,
    squared_magnitude,
    working_dtype,
)
from ..solvers.registry import solver_named
from .atoms import Atoms, normalize_rows
from .batches import Batch, Batches

_SIGNALS_PER_ATOM = 8  # This sets the default batch size, within the two limits.
_MIN_BATCH_SIZE, _MAX_BATCH_SIZE = 256, 4096
_MIN_PASSES = 5
_DEFAULT_UPDATES = 500
_REPLACEMENT_ENDS = 0.8  # No atom is replaced after this fraction of the run.
_FIRST_FORGETTING = 0.3  # The weight of earlier batches rises from this to 1, so that atoms settle.
_STREAM_MIDPOINT = 100  # A run of unknown length counts as half done after so many default batches.


@dataclass(frozen=True, eq=False)
class LearnedDictionary:
    """What `learn_dictionary` returns.

    Attributes:
        dictionary: (m, atoms), with columns of norm 1.
        history: for each pass, ||Y - fit|| / ||Y||, measured on each batch before its update.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> learned = hb.learn_dictionary(torch.eye(4), atoms=4, k=1, passes=2, progress=False)
        >>> learned.dictionary.shape, learned.history
        (torch.Size([4, 4]), [0.0, 0.0])
    """

    dictionary: Tensor
    history: list[float]


def learn_dictionary(
    Y: Any,
    atoms: int | None = None,
    k: int | None = None,
    *,
    algorithm: Any = "omp",
    dictionary: Any = None,
    passes: int | None = None,
    batch_size: int | None = None,
    nonnegative: bool = False,
    weights: Any = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = True,
    **options: Any,
) -> LearnedDictionary:
    """Learn a dictionary in which each signal is nearly a combination of k atoms.

    Args:
        Y: (..., m), with a signal in each row, or an iterable of such batches. Any may be masked.
        atoms: the number of atoms; not needed with a `dictionary`.
        k: the atoms in each signal, unless the solver finds that.
        algorithm: the solver, by name or as a function of (A, y, k, **options), which gets
            `weights` if Y has missing entries.
        dictionary: (m, atoms), to start from; by default some of the signals.
        passes: the number of passes over Y; by default at least 5, and enough for 500 batches.
            An iterator gives only one.
        batch_size: the signals in each update, if Y is one table; by default 8 for each atom.
        nonnegative: whether codes are at least 0. The atoms then are too, if the signals are.
        weights: one for each entry of a table Y, where 0 marks a missing one.
        seed: the seed of the initial atoms and of the shuffling.
        device: where to learn, one batch at a time; by default where Y is.
        progress: whether to show a progress bar.
        **options: further arguments for the solver.

    Returns:
        A `LearnedDictionary`.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> Y = torch.randn(500, 1, generator=torch.manual_seed(0)) * torch.tensor([0.6, 0.8])
        >>> hb.learn_dictionary(Y, atoms=1, k=1, passes=1, progress=False).dictionary.abs().T
        tensor([[0.6000, 0.8000]])
    """
    solver = algorithm if callable(algorithm) else solver_named(algorithm)
    if options.get("joint") or options.keys() & {"layout", "x0", "x1"}:
        raise ValueError("each signal is coded separately: leave out joint, layout, x0 and x1")
    if nonnegative is not False:
        options["nonnegative"] = nonnegative
    if not callable(algorithm):
        options["layout"] = torch.sparse_coo
    start, atom_count = _check_start(dictionary, atoms)
    default_size = min(max(_SIGNALS_PER_ATOM * atom_count, _MIN_BATCH_SIZE), _MAX_BATCH_SIZE)
    size = default_size if batch_size is None else checked_int(batch_size, "batch_size", 1)
    rng = np.random.default_rng(checked_int(seed, "seed", 0))
    batches = Batches(Y, weights, size, rng)
    if batch_size is not None and batches.signal_count is None:
        raise ValueError("batch_size needs Y as one table; batches are taken as they come")
    passes = _check_passes(passes, batches)

    # The first batches set the dtype, the device, the scale and the initial atoms.
    unread = iter(batches)
    first_batches = _read_until_nonzero(unread, atom_count if start is None else 1)
    sample = torch.cat([batch.y for batch in first_batches])
    device = sample.device if device is None else resolve_device(device)
    dtype = storable(working_dtype([sample.dtype, None if start is None else start.dtype]), device)
    sample = sample.to(dtype).to(device)
    model = Atoms(_initial_atoms(start, sample, atom_count, rng), nonnegative)

    def encode(y: Tensor, weights: Tensor | None) -> Tensor:
        overrides = {} if weights is None else {"weights": weights}
        return _as_sparse_codes(solver(model.rows.T, y, k, **options, **overrides), y)

    training = _Training(
        model,
        encode,
        scale=power_of_two_scale(sample.flatten()),
        default_batch_size=min(default_size, batches.signal_count or default_size),
        planned_updates=None if batches.batch_count is None else passes * batches.batch_count,
    )
    with torch.no_grad(), full_precision(device):
        history = training.run(itertools.chain(first_batches, unread), batches, passes, progress)
    return LearnedDictionary(model.rows.T.contiguous(), history)


@dataclass
class _Training:
    """The loop over passes and batches, with the schedule that makes the atoms settle."""

    model: Atoms
    encode: Callable[[Tensor, Tensor | None], Tensor]
    scale: Tensor  # Signals are divided by this, so that their squares cannot overflow.
    default_batch_size: int
    planned_updates: int | None
    updates: int = 0
    signals: int = 0

    def run(
        self, first_pass: Iterator[Batch], batches: Batches, passes: int, progress: bool
    ) -> list[float]:
        """Make the passes, and return the relative residual of each."""
        history = []
        with tqdm(desc="learning", total=self.planned_updates, disable=not progress) as bar:
            for done in range(passes):
                error = energy = self.scale.new_zeros(())
                for batch in first_pass if done == 0 else batches:
                    batch_error, batch_energy = self._step(batch)
                    error = error + batch_error
                    energy = energy + batch_energy
                    bar.update()
                if not energy:
                    raise ValueError(f"Y gave no signals in pass {done + 1}; pass passes={done}")
                history.append(math.sqrt(float(error / energy)))
                bar.total = self.planned_updates = passes * self.updates // (done + 1)
                bar.set_postfix(error=f"{history[-1]:.4g}", refresh=False)
        return history

    def _step(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Code a batch and update the atoms. Return its squared residual and its squared norm."""
        y = batch.y.to(self.model.rows.dtype).to(self.scale.device) / self.scale
        weights = batch.weights
        if weights is not None:
            weights = weights.to(self.scale.dtype).to(self.scale.device)
        codes = self.encode(y, weights)
        self.updates += 1
        self.signals += len(y)
        if self.planned_updates:
            fraction = self.updates / self.planned_updates
        else:
            fraction = self.signals / (self.signals + _STREAM_MIDPOINT * self.default_batch_size)
        forgetting = min(_FIRST_FORGETTING + (1 - _FIRST_FORGETTING) * fraction**2, 1)
        # The power makes the rate of forgetting per signal the same for any batch size.
        forgetting **= len(y) / self.default_batch_size
        may_replace = fraction < _REPLACEMENT_ENDS
        error = self.model.update(Batch(y, weights), codes, forgetting, may_replace)
        return error, (squared_magnitude(y) * (1 if weights is None else weights)).sum()


def _check_start(dictionary: Any, atoms: int | None) -> tuple[Tensor | None, int]:
    """Return the dictionary to start from, if there is one, and the number of atoms."""
    dictionary = getattr(dictionary, "dictionary", dictionary)  # It may be a `LearnedDictionary`.
    if dictionary is None:
        return None, checked_int(atoms, "atoms", 1)
    start = as_tensor(dictionary, "dictionary").detach()
    if start.ndim != 2 or atoms not in (None, start.shape[1]):
        raise ValueError(f"dictionary must be (m, {atoms or 'atoms'}), got {tuple(start.shape)}")
    return start, checked_int(start.shape[1], "atoms", 1)


def _check_passes(passes: int | None, batches: Batches) -> int:
    if passes is None:
        if batches.is_single_use:
            return 1
        if batches.batch_count is None:
            return _MIN_PASSES
        return max(_MIN_PASSES, math.ceil(_DEFAULT_UPDATES / batches.batch_count))
    if checked_int(passes, "passes", 1) > 1 and batches.is_single_use:
        raise ValueError("an iterator gives only one pass; for more, give a list or a DataLoader")
    return int(passes)


def _read_until_nonzero(batches: Iterator[Batch], count: int) -> list[Batch]:
    """Read batches until they hold `count` nonzero signals, or until there are no more."""
    read, found = [], 0
    while found < count and (batch := next(batches, None)) is not None:
        read.append(batch._replace(y=batch.y.clone()))  # A stream may reuse its buffer.
        found += int(batch.y.any(1).sum())
    if not found:
        raise ValueError("Y has no signal that is not zero")
    return read


def _initial_atoms(start: Tensor | None, y: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Return (count, m) atoms: those of `start`, or else signals, with random ones if too few."""
    if start is None:
        y = y[y.any(1)]
        chosen = y[as_index(rng.permutation(len(y))[:count], y.device)]
        random = seeded_normal((count - len(chosen), y.shape[1]), y, int(rng.integers(2**31)))
        return normalize_rows(torch.cat([chosen, random]))
    if len(start) != y.shape[1] or not (start.isfinite().all() and start.any(0).all()):
        raise ValueError(f"dictionary needs {y.shape[1]} rows, finite, and no column of zeros")
    return normalize_rows(cast_like(y, start.T)).contiguous()


def _as_sparse_codes(answer: Any, y: Tensor) -> Tensor:
    """Return a solver's answer, which is a `Result` or an array, as a coalesced sparse tensor."""
    x = as_tensor(getattr(answer, "x", answer), "the solver's answer")
    if x.ndim != 2 or len(x) != len(y):
        raise ValueError(f"the solver must give a row of x for each signal, got {tuple(x.shape)}")
    return cast_like(y, x if x.is_sparse else x.to_sparse()).coalesce()
