"""Handing the moves of a search to the compiled kernel, which fills in the same records."""

import ctypes
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...linalg.policy import is_accelerator
from ...linalg.sensing import MatrixSensing
from ...linalg.sparse import Count
from ...linalg.system import System
from ...native.call import SearchCall, SearchRules, execute
from ...native.loader import current
from ...operators import Dense
from ..arguments import Problems, Settings
from . import rules
from .criterion import Criterion

if TYPE_CHECKING:
    from .search import Stepwise, StepwiseState

_LINE = 8  # numbers in a cache line
_SHORT_WORK, _WORK_PER_THREAD = 3e7, 1e4  # in entries of A, once for each unit of each problem


def library_for(problems: Problems, settings: Settings) -> ctypes.CDLL | None:
    is_covered = isinstance(problems.operator, Dense) and settings.callback is None
    return current().library if is_covered and not is_accelerator(problems.y.device) else None


def search(
    library: ctypes.CDLL,
    algorithm: "Stepwise",
    system: System,
    k: Count,
    state: "StepwiseState",
    iteration_limit: int,
) -> tuple[Tensor, Tensor]:
    """Writes to the state's records. Returns each problem's moves, and whether it ended."""
    sensing, model, records = system.sensing, system.model, state.records
    assert isinstance(sensing, MatrixSensing)
    m, most = sensing.shape[0], records.units.shape[2]
    criterion = Criterion.of(model, system.y, most + 1)
    moves, done = torch.zeros_like(k.each), torch.zeros_like(state.done)
    given = {
        "matrices": _planes(system, sensing),
        "unit_sizes": None if model.groups is None else model.groups.present.sum(0),
        "owners": sensing.owner,
        "y": system.y,
        "limit": k.each,
        "wanted": state.wanted,
        "goal": state.goal,
        "penalty": criterion.penalty,
    }
    held = {name: t.resolve_conj().contiguous() for name, t in given.items() if t is not None}
    held |= dict(zip(("rss", "chosen", "values", "smooth", "nearest"), records, strict=True))
    held |= {"moves": moves, "done": done}
    work = len(moves) * m * model.n * model.channels * most
    call = SearchCall(
        is_complex=system.y.is_complex(),
        m=m,
        channels=model.channels,
        nonnegative=bool(model.nonnegative),
        units=model.units,
        unit_width=model.unit_width,
        threads=max(1, min(torch.get_num_threads(), int(work / _WORK_PER_THREAD))),
        scratch_bytes=system.policy.numbers_per_tile(in_cache=False) * system.y.element_size(),
        count=len(moves),
        most=most,
        most_columns=algorithm.most_columns,
        knows_k=algorithm.knows_k,
        is_patient=bool(algorithm.patient),
        iteration_limit=iteration_limit,
        samples=float(criterion.samples[0]),
        rules=_rules(model.channels * m),
        **{name: tensor.data_ptr() for name, tensor in held.items()},
    )
    execute(library, call, is_short=work * most * model.unit_width**2 < _SHORT_WORK)
    return moves, done


def _planes(system: System, sensing: MatrixSensing) -> Tensor:
    """The matrices as src/search_call.h lays them out."""
    model, raw, weights = system.model, sensing.matrices.raw, sensing.matrices.weights
    assert weights is not None
    parts = torch.view_as_real(raw.resolve_conj()).mT if raw.is_complex() else raw[:, :, None]
    stride = int(np.ceil(model.units / _LINE)) * _LINE
    planes = weights.new_zeros(*parts.shape[:3], model.unit_width, stride)
    scales = model.by_unit(weights)[:, None, None]
    torch.mul(model.by_unit(parts), scales, out=planes[..., : model.units])
    return planes


def _rules(entries: int) -> SearchRules:
    names = [name for name, *_ in SearchRules._fields_ if name != "least_agreement"]
    constants = {name: getattr(rules, name.upper()) for name in names}
    return SearchRules(least_agreement=rules.least_agreement(entries), **constants)
