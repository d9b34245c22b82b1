"""Handing the moves of a search to the compiled kernel, which fills in the same records."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...linalg.batched import BatchedMatrix
from ...linalg.model import SparsityModel
from ...linalg.sparse import Count
from ...linalg.system import System
from ...native.call import SearchCall, SearchRules, execute
from ...native.loader import current
from ..backends import note
from ..backends.cpu import SEARCH, Kernel
from . import rules
from .criterion import Criterion
from .search import Stepwise, StepwiseState

_LINE = 8  # numbers in a cache line
_SHORT_WORK, _WORK_PER_THREAD = 3e7, 1e4  # in entries of A, once for each unit of each problem
_MOST_PADDING, _FEW_ENTRIES = 3, 2**15


def pads_little(model: SparsityModel) -> bool:
    """The kernel pads every group to the largest, and its memory grows as the square of that."""
    padded = model.unit_width * model.units
    return padded <= _MOST_PADDING * model.n or padded * model.unit_width <= _FEW_ENTRIES


@dataclass(frozen=True)
class InKernel(Stepwise):
    kernel = SEARCH
    typical_iterations = 1  # only the final fit uses the prepared matrices

    def extra_numbers(self, m: int, model: SparsityModel, k: int) -> int:
        """The records and the path, and the choice among sizes."""
        return (k + 1) * k * (3 * model.unit_width * model.channels + 4)

    def all_steps(
        self, system: System, k: Count, state: StepwiseState, limit: int
    ) -> tuple[StepwiseState, Tensor]:
        model, records, library = system.model, state.records, current().library
        operator, changes = system.operator.inner, system.operator.changes
        assert isinstance(operator, BatchedMatrix) and library is not None
        y, most = system.measured(system.y), records.units.shape[2]
        m, criterion = y.shape[1] // model.channels, Criterion.of(model, y, most + 1)
        moves, done = torch.zeros_like(k.each), torch.zeros_like(state.done)
        given = {
            "matrices": _planes(system, operator),
            "unit_sizes": None if model.groups is None else model.groups.present.sum(0),
            "owners": operator.owner,
            "y": y,
            "limit": k.each,
            "wanted": state.wanted,
            "goal": state.goal,
            "penalty": criterion.penalty,
            "included": k.each.new_tensor(model.included),
        }
        for name in ("factors", "diagonal"):
            if (each := getattr(changes, name)) is not None:
                given[name] = _like_a_row(model, each)
        given |= dict(zip(("rss", "chosen", "values", "smooth", "nearest"), records, strict=True))
        given |= {"moves": moves, "done": done}
        work = len(moves) * m * model.n * model.channels * most
        call = SearchCall(
            y.dtype,
            is_complex=system.y.is_complex(),
            m=m,
            channels=model.channels,
            nonnegative=bool(model.nonnegative),
            units=model.units,
            unit_width=model.unit_width,
            threads=max(1, min(torch.get_num_threads(), int(work / _WORK_PER_THREAD))),
            scratch_bytes=system.policy.numbers_per_sub_batch(in_cache=False)
            * system.y.element_size(),
            count=len(moves),
            most=most,
            included_count=len(model.included),
            most_columns=self.most_columns,
            knows_k=self.knows_k,
            is_patient=bool(self.patient),
            iteration_limit=limit,
            samples=float(criterion.samples[0]),
            rules=_rules(model.channels * m),
        )
        call.point(**{name: tensor for name, tensor in given.items() if tensor is not None})
        if changes.rows is not None:
            call.rows.stored = operator.shape[0]
            call.point(call.rows, places=changes.rows.places, scales=changes.rows.scales)
        execute(library, call, is_short=work * most * model.unit_width**2 < _SHORT_WORK)
        note(Kernel.name, len(moves))
        return state._replace(done=done), moves


def _planes(system: System, operator: BatchedMatrix) -> Tensor:
    """The matrices as src/search/call.h lays them out."""
    model, raw, weights = system.model, operator.matrices.raw, operator.matrices.weights
    weights = torch.ones_like(operator.matrices.norms) if weights is None else weights
    parts = torch.view_as_real(raw.resolve_conj()).mT if raw.is_complex() else raw[:, :, None]
    stride = math.ceil(model.units / _LINE) * _LINE
    planes = weights.new_zeros(*parts.shape[:3], model.unit_width, stride)
    scales = model.by_unit(weights)[:, None, None]
    torch.mul(model.by_unit(parts), scales, out=planes[..., : model.units])
    return planes


def _like_a_row(model: SparsityModel, columns: Tensor) -> Tensor:
    return F.pad(model.by_unit(columns), (0, -model.units % _LINE))


def _rules(entries: int) -> SearchRules:
    names = [name for name, *_ in SearchRules._fields_ if name != "least_agreement"]
    constants = {name: getattr(rules, name.upper()) for name in names}
    return SearchRules(least_agreement=rules.least_agreement(entries), **constants)
