"""`learn_dictionary`: code a minibatch, move the atoms, and go on."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..core.devices import resolve_device, storable
from ..core.precision import full_precision
from ..core.tensors import (
    as_tensor,
    binary_scale,
    seeded_normal,
    squared_magnitude,
    stored_as,
    whole_number,
    working_dtype,
)
from ..core.transfers import as_index
from ..solvers.api import solver_named
from .atoms import Atoms, unit
from .batches import Batch, Batches

_SIGNALS_PER_ATOM, _LEAST_BATCH, _MOST_BATCH = 8, 256, 4096
_LEAST_PASSES, _USUAL_UPDATES = 5, 500
_SETTLING = 0.8  # of the run: from then on, no atom is replaced
_FIRST_MEMORY = 0.3  # the weight of earlier batches, which rises to 1 so that the atoms settle
_HALF_OF_A_STREAM = 100  # usual batches, where its length is not known


@dataclass(frozen=True, eq=False)
class LearnedDictionary:
    """What `learn_dictionary` returns.

    Attributes:
        dictionary: (m, atoms), with columns of norm 1.
        history: for each pass, ||Y - fit|| / ||Y||, as its batches were coded.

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
    """Find atoms of which each signal is nearly a sum of k.

    Args:
        Y: (..., m), with a signal in each row, or an iterable of such batches. Any may be masked.
        atoms: how many; not needed with a `dictionary`.
        k: the atoms in each signal, unless the solver finds that.
        algorithm: the solver, by name or as a function of (A, y, k, **options), which gets
            `weights` if Y has gaps.
        dictionary: (m, atoms), to start from; by default some of the signals.
        passes: over Y; by default at least 5, and enough for 500 batches. An iterator gives one.
        batch_size: the signals in each update, if Y is one table; by default 8 for each atom.
        nonnegative: whether codes are at least 0. The atoms then are too, if the signals are.
        weights: one for each entry of a table Y, where 0 marks a missing one.
        seed: for the start and the shuffling.
        device: where to learn, one batch at a time; by default where Y is.
        progress: whether to show a bar.
        **options: for the solver.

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
        raise ValueError("signals are coded apart, in batches: leave out joint, layout and starts")
    dictionary = getattr(dictionary, "dictionary", dictionary)
    start = None if dictionary is None else as_tensor(dictionary, "dictionary").detach()
    if start is not None and (start.ndim != 2 or atoms not in (None, start.shape[1])):
        raise ValueError(f"dictionary must be (m, {atoms or 'atoms'}), got {tuple(start.shape)}")
    count = whole_number(atoms if start is None else start.shape[1], "atoms", 1)
    usual = min(max(_SIGNALS_PER_ATOM * count, _LEAST_BATCH), _MOST_BATCH)
    size = usual if batch_size is None else whole_number(batch_size, "batch_size", 1)
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    batches = Batches(Y, weights, size, rng)
    if batch_size is not None and batches.signals is None:
        raise ValueError("batch_size needs Y as one table; batches are taken as they come")
    passes, usual = _passes(passes, batches), min(usual, batches.signals or usual)
    options |= {"nonnegative": nonnegative} if nonnegative is not False else {}
    options |= {} if callable(algorithm) else {"layout": torch.sparse_coo}

    opening = _enough_for(count if start is None else 1, rest := iter(batches))
    seen = torch.cat([batch.y for batch in opening])
    place = seen.device if device is None else resolve_device(device)
    dtype = storable(working_dtype([seen.dtype, None if start is None else start.dtype]), place)
    seen = seen.to(dtype).to(place)
    model, scale = (
        Atoms(_first_atoms(start, seen, count, rng), nonnegative),
        binary_scale(seen.flatten()),
    )
    history, done, signals = list[float](), 0, 0
    bar = tqdm(
        desc="learning", total=batches.count and passes * batches.count, disable=not progress
    )
    with bar, torch.no_grad(), full_precision(place):
        for number in range(passes):
            error = energy = scale.new_zeros(())
            for batch in batches if number else itertools.chain(opening, rest):
                y, own = batch.y.to(dtype).to(place) / scale, batch.weights
                given = {} if own is None else {"weights": (own := own.to(scale.dtype).to(place))}
                codes = _as_sparse(solver(model.rows.T, y, k, **options, **given), y)
                done, signals = done + 1, signals + len(y)
                share = (
                    done / bar.total
                    if bar.total
                    else signals / (signals + _HALF_OF_A_STREAM * usual)
                )
                memory = min(_FIRST_MEMORY + (1 - _FIRST_MEMORY) * share**2, 1) ** (len(y) / usual)
                error = error + model.update(Batch(y, own), codes, memory, share < _SETTLING)
                energy = energy + (squared_magnitude(y) * (1 if own is None else own)).sum()
                bar.update()
            if not energy:
                raise ValueError(f"Y gave no signals in pass {number + 1}; pass passes={number}")
            history.append(math.sqrt(float(error / energy)))
            bar.total = passes * done // (number + 1)
            bar.set_postfix(error=f"{history[-1]:.4g}", refresh=False)
    return LearnedDictionary(model.rows.T.contiguous(), history)


def _passes(given: int | None, batches: Batches) -> int:
    if given is None:
        usual = max(_LEAST_PASSES, -(-_USUAL_UPDATES // (batches.count or _USUAL_UPDATES)))
        return 1 if batches.is_single_use else usual
    if whole_number(given, "passes", 1) > 1 and batches.is_single_use:
        raise ValueError("an iterator gives only one pass; for more, give a list or a DataLoader")
    return int(given)


def _enough_for(count: int, batches: Iterator[Batch]) -> list[Batch]:
    """The first ones, until they hold so many signals that are not zero."""
    opening, found = [], 0
    while found < count and (batch := next(batches, None)) is not None:
        opening.append(batch._replace(y=batch.y.clone()))  # a stream may reuse its buffer
        found += int(batch.y.any(1).sum())
    if not found:
        raise ValueError("Y has no signal that is not zero")
    return opening


def _first_atoms(start: Tensor | None, y: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """As rows. By default they are some of the signals, and random ones if those are too few."""
    if start is None:
        y = y[y.any(1)]
        chosen = y[as_index(rng.permutation(len(y))[:count], y.device)]
        more = seeded_normal((count - len(chosen), y.shape[1]), y, int(rng.integers(2**31)))
        return unit(torch.cat([chosen, more]))
    if len(start) != y.shape[1] or not (start.isfinite().all() and start.any(0).all()):
        raise ValueError(f"dictionary needs {y.shape[1]} rows, finite, and no column of zeros")
    return unit(stored_as(y, start.T)).contiguous()


def _as_sparse(answer: Any, y: Tensor) -> Tensor:
    x = as_tensor(getattr(answer, "x", answer), "the solver's answer")
    if x.ndim != 2 or len(x) != len(y):
        raise ValueError(f"the solver must give a row of x for each signal, got {tuple(x.shape)}")
    return stored_as(y, x if x.is_sparse else x.to_sparse()).coalesce()
