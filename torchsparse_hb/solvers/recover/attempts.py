"""The methods that `recover` can try on some of its problems, on a matrix that is prepared once."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...core.tensors import safe_norm
from ...operators.stored import written_out
from ..algorithm import StepSizes
from ..algorithms.heavy_ball import HBHTP, PAPER_PARAMETERS
from ..algorithms.omp import OMP
from ..engine.noise import Noise
from ..problems import Problems
from ..result import Result
from ..settings import Settings, default_tol
from ..solve import solve_flat
from ..stepwise.rules import INSIGNIFICANT
from ..stepwise.sizes import best_subsets
from .vamp import VAMP

_STORED_ENTRIES = 2**22  # smaller operators are written out, so that their rows can be whitened
_SEARCH_FLOPS = 2**24  # for one move of a stepwise search, which takes s^2 n with s units
_SHORTEST_SEARCH, _UNITS_TO_TURN_BACK = 16, 4  # columns, and units: worth it at any cost
_LONGEST_SEARCH = 128  # units, a little past what `stepwise` suits
_LARGEST_OPERATOR_SIDE = 2**17  # a search holds some hundred vectors of this length
_MOST_PRODUCTS_FOR_NORMS = 2**13  # which a search needs exactly
_LONGEST_MATRIX_FREE_OMP = 256  # each of its steps is a run of CG


@dataclass
class Attempts:
    problems: Problems
    settings: Settings
    noise: Tensor  # in each measurement, relative to ||y||; negative where it is not known

    @cached_property
    def size(self) -> Tensor:
        return safe_norm(self.problems.y)

    def store_small_operator(self) -> None:
        problems = self.problems
        if not problems.is_stored and math.prod(problems.base.shape) <= _STORED_ENTRIES:
            stored = problems.on_base(written_out(problems.base, problems.y))
            self.problems = dataclasses.replace(stored, reuses_operator=False)

    def shares(self, x: Tensor) -> Tensor:
        """How much of y each entry makes up, relative to ||y||."""
        problems = self.problems
        shares = problems.with_channels_first(x).abs() * problems.operator._norms(problems.y)
        return problems.flattened(shares) / self.size[:, None]

    def significant(self, x: Tensor) -> Tensor:
        """`x` without the entries whose share of y is only rounding."""
        return x.masked_fill(~(self.shares(x) > INSIGNIFICANT * default_tol(x.dtype)), 0)

    def pursue(
        self,
        name: str,
        only: Tensor | None = None,
        start: Tensor | None = None,
        k: Tensor | None = None,
        max_iter: int | None = None,
    ) -> Result:
        y = self.problems.y
        steps = (y.real.new_full((len(y), 1), value) for value in PAPER_PARAMETERS[name])
        problems = self._with(k, StepSizes(*steps), () if start is None else (start,))
        settings = dataclasses.replace(self.settings, max_iter=max_iter)
        return solve_flat(HBHTP(), problems, settings, only)

    def pass_messages(self, only: Tensor | None, most: Tensor | None = None) -> Result:
        """With the problems' own k, or else with at `most` so many units."""
        settings = dataclasses.replace(self.settings, keep="last")
        return solve_flat(
            VAMP(most is None), self._with(most, Noise(self.noise[:, None])), settings, only
        )

    def match(self, only: Tensor, most: Tensor | None = None) -> Result:
        """With the problems' own k, or else until the fit is exact or has `most` units."""
        return solve_flat(OMP(), self._with(most), self.settings, only)

    def can_match(self, k: Tensor) -> Tensor:
        return (k <= _LONGEST_MATRIX_FREE_OMP) | self.problems.is_stored

    def search(self, only: Tensor, knows_k: bool) -> Result:
        only_k = self._with(None if knows_k else torch.zeros_like(only, dtype=torch.int64))
        return best_subsets(only_k, self.settings, knows_k, only=only, ceiling=self.largest_search)

    @cached_property
    def largest_search(self) -> int:
        """The most units that a stepwise search can afford; 0 if A is too large for any."""
        problems, model, operator = self.problems, self.problems.model, self.problems.operator
        has_norms = (
            operator._has_exact_norms or min(problems.base.shape) <= _MOST_PRODUCTS_FOR_NORMS
        )
        is_affordable = has_norms and max(operator.shape) <= _LARGEST_OPERATOR_SIDE
        if not (problems.is_stored or is_affordable):
            return 0
        each = model.units * model.unit_width**3 * (1 + 3 * model.nonnegative)
        fewest = _SHORTEST_SEARCH // model.unit_width + _UNITS_TO_TURN_BACK
        return min(max(int((_SEARCH_FLOPS / each) ** 0.5), fewest), _LONGEST_SEARCH)

    def _with(
        self, k: Tensor | None, parameters: tuple[Tensor, ...] = (), starts: tuple[Tensor, ...] = ()
    ) -> Problems:
        counts = self.problems.k if k is None else k.cpu().numpy()
        counts = counts.clip(len(self.problems.model.included))
        return dataclasses.replace(self.problems, k=counts, parameters=parameters, starts=starts)
