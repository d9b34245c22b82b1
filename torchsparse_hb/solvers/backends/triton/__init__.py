"""Triton programs as a back end: which calls it takes, and how it is given them.

Triton is imported with the first such call. Where it cannot run, the tensor path takes them.
"""

import warnings
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ....core.budget import Budget
from ....core.devices import as_index
from ....core.precision import full_precision
from ....core.tracing import any_needs_gradient, outside_autograd
from ....linalg.matrices import Scaling
from ....linalg.repeats import Repeats
from ....linalg.sparse import take
from ....native.loader import SWITCH, TRITON, chosen, is_off
from ....operators import Dense
from ...algorithm import AnyAlgorithm, StepSizes, parameters_as
from ...engine.answers import Answers
from ...engine.storage import storage_for
from ...problems import Problems, Stack
from ...settings import Settings
from .. import Backend
from . import self_test
from .forms import SLOTS, Form, Tables, padded

_MOST_PROBLEMS = 2**20  # in a launch


def describe(device: torch.device) -> str:
    """Whether Triton takes calls on `device`, and if not why. It runs the self-test to find out."""
    if is_off(chosen()):
        return f"off, by {SWITCH} or hb.native.kernel"
    if reason := self_test.missing_requirement(device):
        return f"not used, since {reason}"
    if not is_wanted(device):
        return "not used, since there is no CUDA GPU"
    with warnings.catch_warnings(), full_precision(device):
        warnings.simplefilter("ignore", RuntimeWarning)
        if not self_test.passes(Form.for_call("hbhtp", 1, has_gram=True), device):
            return f"not used, since its self-test failed with {self_test.failure}"
    return "on, in its interpreter" if self_test.is_interpreted() else "on"


def is_wanted(device: torch.device) -> bool:
    """The interpreter can take CPU tensors too, but so slowly that it has to be asked for."""
    return not is_off(chosen()) if device.type == "cuda" else chosen() == TRITON


class Triton(Backend):
    name = TRITON

    def supports(self, algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> bool:
        y, model = problems.y, problems.model
        if not is_wanted(y.device) or algorithm.kernel not in SLOTS or y.dtype != torch.float32:
            return False
        if self_test.failure or self_test.missing_requirement(y.device):
            return False
        if type(problems.operator) is not Dense or Stack(problems).count != 1:
            return False
        if not model.entrywise or model.nonnegative or model.included or problems.ridge is not None:
            return False
        if problems.starts or problems.has_schedule or settings.callback is not None:
            return False
        m, n = map(padded, problems.operator.shape)
        return (
            bool((problems.k <= max(SLOTS[algorithm.kernel])).any())
            and m * n * y.itemsize <= settings.budget_on(y.device) // 2
            # A pursuit's gradient is attached afterwards, so autograd is then off here.
            and not any_needs_gradient(problems.tensors)
        )

    def solve(
        self,
        algorithm: AnyAlgorithm,
        problems: Problems,
        settings: Settings,
        answers: Answers,
        budget: Budget,
    ) -> None:
        assert algorithm.kernel is not None
        rows = np.flatnonzero(answers.unsolved() & (problems.k <= max(SLOTS[algorithm.kernel])))
        if len(rows) == 0:
            return
        # Checking first whether a kept matrix has changed would cost a second read from the device.
        # So it is used unchecked, and the check is read with the answers. If it fails, start again.
        with full_precision(problems.y.device):
            if not _solve_rows(algorithm, problems, settings, answers, budget, rows, True):
                _solve_rows(algorithm, problems, settings, answers, budget, rows, False)


def _solve_rows(
    algorithm: AnyAlgorithm,
    problems: Problems,
    settings: Settings,
    answers: Answers,
    budget: Budget,
    rows: np.ndarray,
    defers_check: bool,
) -> bool:
    """Return False, with no answer written, if the matrix has changed since it was prepared."""
    tables, is_stale = _tables(problems, settings.normalize, defers_check)
    form = _form(algorithm, problems, problems.k[rows], tables, budget.size)
    if not (tables.is_finite and self_test.passes(form, problems.y.device)):
        return True  # the problems stay unsolved, for the tensor path
    from .launch import Batch, bytes_per_problem, run  # which imports Triton

    held = tables.atoms.nbytes
    if form.has_gram:
        held += outside_autograd(tables.add_gram).nbytes

    limit = algorithm.iteration_limit(settings.max_iter)
    for chunk in budget.chunks(rows, bytes_per_problem(form, tables), held, _MOST_PROBLEMS):
        y, steps = problems.y, problems.parameters
        if len(chunk) < len(y):
            y, steps = take((y, steps), as_index(chunk, y.device))
        if tables.is_weighted and not settings.normalize:
            steps = algorithm.rescaled(steps, tables.weights[:1, None])
        batch = Batch(y, chunk, problems.k[chunk], steps and parameters_as(StepSizes, steps))
        found = run(form, tables, batch, settings, limit, is_stale)
        if found is None:
            return False
        answers.vectors[0].put(found.rows, found.x)
        answers.iterations[chunk] = found.iterations
        answers.residual_norm[chunk] = found.residual_norm
        answers.status[chunk] = found.status
    return True


def _tables(
    problems: Problems, normalize: bool, defers_check: bool
) -> tuple[Tables, Tensor | None]:
    """The prepared matrix. If its check is deferred, also which of its columns have changed."""
    operator, y = cast(Dense, problems.operator), problems.y
    scaling = Scaling(normalize, Repeats(eps=problems.given_eps), balances=not normalize)

    def make() -> Tables:
        return Tables.of(Stack(problems).matrices(range(1))[0].detach(), scaling)

    tables = operator._cached((TRITON, scaling), y, make, defers_check)
    return tables, operator._changed_columns(y) if defers_check else None


def _form(
    algorithm: AnyAlgorithm, problems: Problems, k: np.ndarray, tables: Tables, budget: int
) -> Form:
    # The CPU kernel's rule applies, but that counts two copies of A, and Triton makes one.
    room = budget // 2 + tables.atoms.nbytes
    storage = storage_for(algorithm, problems, k, problems.reuse, room, in_kernel=True)
    has_gram = storage.gram or tables.gram is not None
    return Form.for_call(cast(str, algorithm.kernel), int(k.max()), has_gram)
