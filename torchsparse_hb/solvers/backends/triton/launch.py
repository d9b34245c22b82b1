"""Running the Triton program on a batch: its tables, its compiled forms, and their launches."""

import contextlib
import threading
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.tensors import binary_scale
from ....core.transfers import as_index, read
from ....linalg.sparse import Sparse, Support
from ...settings import Settings
from . import layout as at
from .forms import Form, Tables
from .program import solve

_STEPS_BETWEEN_READS = 8  # where torch supplies each gradient
_LONGEST_LAUNCH = 2**14  # iterations: Ctrl-C cannot stop a launch
_MOST_ITERATIONS = 2**31 - 2**15  # a larger number would be of another type, and compile again
_one_launch = threading.Lock()  # the interpreter has one state for the process


class Batch(NamedTuple):
    y: Tensor
    rows: np.ndarray  # in the call
    k: np.ndarray
    steps: tuple[Tensor, ...]  # alpha and beta, each (B, 1); or none


class Solved(NamedTuple):
    rows: Tensor
    x: Sparse  # zero where it declined
    status: np.ndarray
    iterations: np.ndarray
    residual_norm: np.ndarray


def bytes_for_each(form: Form, tables: Tables) -> int:
    n, m = tables.atoms.shape
    numbers = (3 + at.RESIDUALS.value) * m + 2 * n + _number_rows(form) * form.slots
    return 4 * numbers + 8 * ((at.COLUMN_ROWS.value + 2) * form.slots + at.LEDGER.value)


def run(
    form: Form,
    tables: Tables,
    batch: Batch,
    settings: Settings,
    limit: int,
    is_stale: Tensor | None = None,
) -> Solved | None:
    """None if the tables prove to be stale."""
    y, (n, m), count = batch.y, tables.atoms.shape, len(batch.k)
    scale, vectors = binary_scale(y), y.new_zeros(count, 1 + at.RESIDUALS.value, m)
    filled = vectors[:, :, : y.shape[1]]
    torch.div(y[:, None].expand_as(filled), scale[:, None], out=filled)
    steps = torch.cat([*(batch.steps or (scale, scale)), scale], 1)
    (products, scores), norms = y.new_empty(2, count, n), y.new_empty(count)
    numbers = y.new_zeros(count, _number_rows(form), form.slots)
    columns = y.new_zeros(count, at.COLUMN_ROWS.value, form.slots, dtype=torch.int64)
    entries = np.zeros((at.LEDGER.value, count), np.int64)
    entries[[at.ROW.value, at.SIZE.value]] = batch.rows, batch.k
    entries[at.STATUS.value] = at.RUNNING.value
    ledger = as_index(entries.T.copy(), y.device)

    most, grows = int(batch.k.max()), form.family == "omp"
    limit, done = min(limit, max(most, 1) if grows else _MOST_ITERATIONS), 0
    with np.errstate(over="ignore"):
        tolerances = np.array([settings.tol_for(y.dtype), settings.atol], np.float32).tolist()
    rules = limit, int(grows or settings.keep == "last"), *tolerances
    gram = tables.gram if form.has_gram else tables.atoms  # which is then not read
    arrays = vectors, products, scores, steps, numbers, columns, ledger, norms
    asked = {} if is_stale is None else {"is stale": is_stale}
    while True:
        residual = 0 if form.has_gram else 1 + done % at.RESIDUALS.value
        torch.mm(vectors[:, residual], tables.atoms.T, out=products)
        done += _LONGEST_LAUNCH if form.has_gram else 1
        _launch(form, count, tables.atoms, gram, tables.weights, m, n, *arrays, done, *rules)
        if done % _STEPS_BETWEEN_READS == 0 or done >= limit:
            report = read({"ledger": ledger.view(-1), "norms": norms} | asked, at_once=True)
            if asked and report["is stale"].any():
                return None
            entries = report["ledger"].reshape(count, -1).T
            if at.RUNNING.value not in entries[at.STATUS.value]:
                break
    x = Sparse(Support(columns[:, at.KEPT.value, :most]), numbers[:, at.KEPT.value, :most])
    status, iterations = entries[[at.STATUS.value, at.ITERATIONS.value]]
    return Solved(ledger[:, at.ROW.value], x, status, iterations, report["norms"])


def _number_rows(form: Form) -> int:
    return at.INVERSE.value + form.slots * (form.family != "hbht")


def _launch(form: Form, count: int, first: Tensor, *rest: object) -> None:
    """Triton launches on the current device, and its interpreter computes with NumPy."""
    on_device = torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext()
    with _one_launch, on_device, np.errstate(all="ignore"):
        solve[(count,)](first, *rest, form.family, form.slots, form.has_gram, **form.options)
