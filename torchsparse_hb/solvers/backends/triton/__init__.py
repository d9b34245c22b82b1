"""Triton programs as a back end: which calls it takes, and handing it their parts.

Triton is imported with the first such call. Where it cannot run, the tensor path takes them.
"""

import warnings
from typing import Any, cast

import numpy as np
import torch

from ....core.precision import full_precision
from ....core.tracing import any_needs_gradient, outside_autograd
from ....core.transfers import as_index
from ....linalg.matrices import Scaling
from ....linalg.repeats import Repeats
from ....linalg.sparse import take
from ....native.loader import SWITCH, TRITON, chosen, is_off
from ....operators import Dense
from ...algorithm import AnyAlgorithm, StepSizes, parameters_as
from ...engine.splitter import Footprint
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

    @staticmethod
    def accepts(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> bool:
        y, model = problems.y, problems.model
        if not is_wanted(y.device) or algorithm.kernel not in SLOTS or y.dtype != torch.float32:
            return False
        if self_test.failure or self_test.missing_requirement(y.device):
            return False
        if type(problems.operator) is not Dense or Stack(problems).count != 1:
            return False
        if not model.entrywise or model.nonnegative or model.included or problems.ridge is not None:
            return False
        has_schedule = any(values.shape[1] > 1 for values in problems.parameters)
        if problems.starts or has_schedule or settings.callback is not None:
            return False
        m, n = map(padded, problems.operator.shape)
        return (
            bool((problems.k <= max(SLOTS[algorithm.kernel])).any())
            and m * n * y.itemsize <= settings.budget_on(y.device) // 2
            # A pursuit's gradient is attached afterwards, so autograd is then off here.
            and not any_needs_gradient(problems.tensors)
        )

    def __init__(self, *call: Any) -> None:
        super().__init__(*call)
        family, k = self.algorithm.kernel, self.problems.k
        assert family is not None
        waiting = k <= max(SLOTS[family])
        if self.share.waiting is not None:
            waiting &= self.share.waiting
        self._family, self._k = family, k[waiting]
        # Asking whether a kept matrix has changed would be a second read, so the answer comes last.
        is_ready = bool(waiting.any()) and self._prepare(on_trust=True)
        self.share = self.share._replace(waiting=waiting & is_ready)

    def _prepare(self, on_trust: bool) -> bool:
        """Whether it can go on."""
        problems, normalize, k = self.problems, self.settings.normalize, self._k
        operator, y = cast(Dense, problems.operator), problems.y
        scaling = Scaling(normalize, Repeats(eps=problems.given_eps), balances=not normalize)

        def make() -> Tables:
            return Tables.of(self.share.stack.matrices(range(1))[0].detach(), scaling)

        with full_precision(y.device):
            self._key = TRITON, scaling
            self._tables = tables = operator._cached(self._key, y, make, on_trust)
            self._is_stale = operator._has_changed(y) if on_trust else None
            room = self.share.budget // 2 + tables.atoms.nbytes  # it counts a copy too many
            storage = storage_for(self.algorithm, problems, k, problems.reuse, room, in_kernel=True)
            has_gram = storage.gram or tables.gram is not None
            self._form = Form.for_call(self._family, int(k.max()), has_gram)
            self._is_ready = tables.is_finite and self_test.passes(self._form, y.device)
            if self._form.has_gram and self._is_ready:
                outside_autograd(tables.add_gram)
        return self._is_ready

    def footprint(self, rows: np.ndarray | None = None) -> Footprint:
        from .launch import bytes_for_each

        held = sum(t.nbytes for t in (self._tables.atoms, self._tables.gram) if t is not None)
        return Footprint(bytes_for_each(self._form, self._tables), held, _MOST_PROBLEMS)

    def solve(self, matrices: range, rows: np.ndarray) -> None:
        from .launch import Batch, run

        if not self._is_ready:
            return
        problems, tables, answers = self.problems, self._tables, self.answers
        y, steps = problems.y, problems.parameters
        if len(rows) < len(y):
            y, steps = take((y, steps), as_index(rows, y.device))
        if tables.is_weighted and not self.settings.normalize:
            steps = self.algorithm.rescaled(steps, tables.weights[:1, None])
        batch = Batch(y, rows, problems.k[rows], steps and parameters_as(StepSizes, steps))
        limit = self.algorithm.iteration_limit(self.settings.max_iter)
        with full_precision(y.device):
            found = run(self._form, tables, batch, self.settings, limit, self._is_stale)
        if found is None:
            self._prepare(on_trust=False)
            return self.solve(matrices, rows)
        answers.vectors[0].put(found.rows, found.x)
        answers.iterations[rows], answers.residual_norm[rows] = (
            found.iterations,
            found.residual_norm,
        )
        answers.status[rows] = found.status

    def forget(self, rows: np.ndarray) -> None:
        self.problems.operator._forget(self._key, self.problems.y)
        super().forget(rows)
