"""Running the moves of the stepwise search in the compiled kernel, which fills the same records."""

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
from ..backends import count_problems
from ..backends.cpu import SEARCH, Kernel
from . import rules
from .criterion import Criterion
from .search import Stepwise, StepwiseState

_CACHE_LINE = 8  # doubles
# Work is counted in entries of A, once for each unit of each problem.
_WORK_PER_THREAD = 1e4
_SHORT_WORK = 3e7  # A shorter call needs no extra thread to listen for Ctrl-C.
_MAX_PADDING = 3  # times the number of columns
_FEW_ENTRIES = 2**15  # With no more than these in the groups' Gram matrices, any padding is cheap.


def pads_little(model: SparsityModel) -> bool:
    """The kernel pads every group to the largest, and its memory grows as the square of that."""
    padded = model.unit_width * model.units
    return padded <= _MAX_PADDING * model.n or padded * model.unit_width <= _FEW_ENTRIES


@dataclass(frozen=True)
class CompiledStepwise(Stepwise):
    """`Stepwise` with all of its moves made by one call of the kernel."""

    kernel = SEARCH
    typical_iterations = 1  # Only the final fit uses the prepared matrices.

    def extra_numbers(self, m: int, model: SparsityModel, k: int) -> int:
        """Count the records, the path and the tables of `Criterion.choose_size`."""
        return (k + 1) * k * (3 * model.unit_width * model.channels + 4)

    def all_steps(
        self, system: System, k: Count, state: StepwiseState, limit: int
    ) -> tuple[StepwiseState, Tensor]:
        model, records, library = system.model, state.records, current().library
        assert library is not None
        y = system.measured(system.y)
        m = y.shape[1] // model.channels
        max_size = records.units.shape[2]
        criterion = Criterion.of(model, y, max_size + 1)
        work = len(y) * m * model.n * model.channels * max_size
        scratch_numbers = system.policy.numbers_per_sub_batch(in_cache=False)
        call = SearchCall(
            y.dtype,
            is_complex=y.is_complex(),
            m=m,
            channels=model.channels,
            nonnegative=bool(model.nonnegative),
            units=model.units,
            unit_width=model.unit_width,
            threads=max(1, min(torch.get_num_threads(), int(work / _WORK_PER_THREAD))),
            scratch_bytes=scratch_numbers * y.element_size(),
            count=len(y),
            most=max_size,
            included_count=len(model.included),
            max_columns=self.max_columns,
            knows_k=self.knows_k,
            visits_every_size=bool(self.visits_every_size),
            iteration_limit=limit,
            samples=float(criterion.samples[0]),
            rules=_search_rules(model.channels * m),
        )
        _point_to_matrices(call, system)
        call.point(
            y=y,
            limit=k.each,
            wanted=state.requested_size,
            goal=state.exact_rss,
            penalty=criterion.penalty,
            included=k.each.new_tensor(model.included),
        )
        # The kernel writes to these.
        moves, done = torch.zeros_like(k.each), torch.zeros_like(state.done)
        call.point(rss=records.rss, chosen=records.units, values=records.values)
        call.point(smooth=records.smooth, nearest=records.nearest, moves=moves, done=done)
        execute(library, call, is_short=work * max_size * model.unit_width**2 < _SHORT_WORK)
        count_problems(Kernel.name, len(moves))
        return state._replace(done=done), moves


def _point_to_matrices(call: SearchCall, system: System) -> None:
    """Give the kernel the matrices, their groups, and what weights and a ridge change in them."""
    model, operator, adjustments = system.model, system.operator.inner, system.operator.adjustments
    assert isinstance(operator, BatchedMatrix)
    call.point(matrices=_kernel_matrices(model, operator))
    if model.groups is not None:
        call.point(unit_sizes=model.groups.present.sum(0))
    if operator.owner is not None:
        call.point(owners=operator.owner)
    if adjustments.factors is not None:
        call.point(factors=_kernel_row(model, adjustments.factors))
    if adjustments.diagonal is not None:
        call.point(diagonal=_kernel_row(model, adjustments.diagonal))
    if adjustments.rows is not None:
        call.rows.stored = operator.shape[0]
        call.point(call.rows, places=adjustments.rows.places, scales=adjustments.rows.scales)


def _kernel_matrices(model: SparsityModel, operator: BatchedMatrix) -> Tensor:
    """Return the scaled matrices as (matrices, m, real and imaginary, g, padded units)."""
    raw, weights = operator.matrices.raw, operator.matrices.weights
    if weights is None:
        weights = torch.ones_like(operator.matrices.norms)
    parts = torch.view_as_real(raw.resolve_conj()).mT if raw.is_complex() else raw[:, :, None]
    padded_units = math.ceil(model.units / _CACHE_LINE) * _CACHE_LINE
    matrices = weights.new_zeros(*parts.shape[:3], model.unit_width, padded_units)
    scales = model.by_unit(weights)[:, None, None]
    torch.mul(model.by_unit(parts), scales, out=matrices[..., : model.units])
    return matrices


def _kernel_row(model: SparsityModel, per_column: Tensor) -> Tensor:
    """Lay out (B, n) numbers like a row of `_kernel_matrices`."""
    return F.pad(model.by_unit(per_column), (0, -model.units % _CACHE_LINE))


def _search_rules(residual_entries: int) -> SearchRules:
    return SearchRules(
        inside=rules.IN_SPAN,
        progress=rules.MIN_PROGRESS,
        sign_slack=rules.MOVE_SIGN_SLACK,
        zero=rules.RECORD_SIGN_SLACK,
        steep=rules.STEEP_DECREASE,
        min_sign_agreement=rules.min_sign_agreement(residual_entries),
        min_explored=rules.MIN_EXPLORED,
        explored_past_best=rules.EXPLORED_PAST_BEST,
        min_past_k=rules.MIN_PAST_K,
        max_past_k=rules.MAX_PAST_K,
        exchanges_per_unit=rules.EXCHANGES_PER_UNIT,
        spare_exchanges=rules.SPARE_EXCHANGES,
    )
