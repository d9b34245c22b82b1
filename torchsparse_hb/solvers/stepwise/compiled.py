"""Handing the moves of a search to the compiled kernel, which fills in the same records."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg.model import SparsityModel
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
from .search import Stepwise, StepwiseState

_LINE = 8  # numbers in a cache line
_SHORT_WORK, _WORK_PER_THREAD = 3e7, 1e4  # in entries of A, once for each unit of each problem


def suits_kernel(problems: Problems, settings: Settings) -> bool:
    is_covered = isinstance(problems.operator, Dense) and settings.callback is None
    return is_covered and not is_accelerator(problems.y.device)


@dataclass(frozen=True)
class InKernel(Stepwise):
    typical_iterations = 1  # only the final fit uses the prepared matrices

    def extra_numbers(self, m: int, model: SparsityModel, k: int) -> int:
        """The records and the path, and the choice among sizes."""
        return (k + 1) * k * (3 * model.unit_width * model.channels + 4)

    def all_steps(
        self, system: System, k: Count, state: StepwiseState, limit: int
    ) -> tuple[StepwiseState, Tensor]:
        sensing, model, records, library = (
            system.sensing,
            system.model,
            state.records,
            current().library,
        )
        assert isinstance(sensing, MatrixSensing) and library is not None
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
            most_columns=self.most_columns,
            knows_k=self.knows_k,
            is_patient=bool(self.patient),
            iteration_limit=limit,
            samples=float(criterion.samples[0]),
            rules=_rules(model.channels * m),
            **{name: tensor.data_ptr() for name, tensor in held.items()},
        )
        execute(library, call, is_short=work * most * model.unit_width**2 < _SHORT_WORK)
        return state._replace(done=done), moves


def _planes(system: System, sensing: MatrixSensing) -> Tensor:
    """The matrices as src/search_call.h lays them out."""
    model, raw, weights = system.model, sensing.matrices.raw, sensing.matrices.weights
    assert weights is not None
    parts = torch.view_as_real(raw.resolve_conj()).mT if raw.is_complex() else raw[:, :, None]
    stride = math.ceil(model.units / _LINE) * _LINE
    planes = weights.new_zeros(*parts.shape[:3], model.unit_width, stride)
    scales = model.by_unit(weights)[:, None, None]
    torch.mul(model.by_unit(parts), scales, out=planes[..., : model.units])
    return planes


def _rules(entries: int) -> SearchRules:
    names = [name for name, *_ in SearchRules._fields_ if name != "least_agreement"]
    constants = {name: getattr(rules, name.upper()) for name in names}
    return SearchRules(least_agreement=rules.least_agreement(entries), **constants)
