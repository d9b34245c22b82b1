"""Runs each of the methods that `recover` can try, on a matrix that is prepared only once."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...core.tensors import safe_norm
from ...operators.stored import to_dense_operator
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

_MAX_STORED_ENTRIES = 2**22  # A smaller operator is written out, so that it can be whitened.
_MAX_MATRIX_FREE_OMP = 256  # On an operator, each of these steps is a whole run of CG.
# VAMP stops before its own error falls to a smaller share of ||y||. If it were told of less noise,
# it would explain that error with false terms, so it learns the level instead.
_LEAST_NOISE_FOR_VAMP = 1e-3

# The limits of a stepwise search follow.
_SEARCH_FLOPS = 2**24  # This is for one move, which takes s^2 n flops with s units.
_MIN_SEARCH_COLUMNS = 16  # A search this long is worth any cost.
_SEARCH_OVERSHOOT = 4  # It needs this many more units, to pass the best size and turn back.
_MAX_SEARCH_UNITS = 128  # This is a little past what `stepwise` suits.
_MAX_OPERATOR_SIDE = 2**17  # A search holds some hundred vectors of this length.
_MAX_PRODUCTS_FOR_NORMS = 2**13  # A search needs the exact column norms.


@dataclass
class Attempts:
    """A chunk of N problems, and the methods that can be run on them.

    `among` is an (N,) mask of the problems to run. The others get x = 0 and no iterations.
    """

    problems: Problems
    settings: Settings
    noise: Tensor  # (N,): the deviation in one measurement over ||y||, or negative if unknown

    @cached_property
    def y_norm(self) -> Tensor:
        return safe_norm(self.problems.y)

    def with_measurements(self, y: Tensor) -> "Attempts":
        """Return attempts at another y, with the same matrix and the same noise."""
        noise = self.noise * self.y_norm / safe_norm(y)
        noise = torch.where(self.noise < 0, self.noise, noise.nan_to_num(0, 0))
        return Attempts(dataclasses.replace(self.problems, y=y), self.settings, noise)

    def store_small_operator(self) -> None:
        problems = self.problems
        if not problems.is_stored and math.prod(problems.base.shape) <= _MAX_STORED_ENTRIES:
            stored = problems.on_base(to_dense_operator(problems.base, problems.y))
            self.problems = dataclasses.replace(stored, reuses_operator=False)

    def contributions(self, x: Tensor) -> Tensor:
        """Return |x_j| ||a_j|| / ||y|| for each entry j, where a_j is its column."""
        problems = self.problems
        scaled = problems.with_channels_first(x).abs() * problems.operator._norms(problems.y)
        return problems.flattened(scaled) / self.y_norm[:, None]

    def drop_negligible(self, x: Tensor) -> Tensor:
        """Return `x` without the entries whose contribution to y is only rounding error."""
        is_significant = self.contributions(x) > INSIGNIFICANT * default_tol(x.dtype)
        return x.masked_fill(~is_significant, 0)

    def run_pursuit(
        self,
        name: str,
        among: Tensor | None = None,
        start: Tensor | None = None,
        k: Tensor | None = None,
        max_iter: int | None = None,
    ) -> Result:
        """Run "hbhtp" or "htp" with the paper's step sizes. `k` defaults to the problems' own."""
        y = self.problems.y
        steps = (y.real.new_full((len(y), 1), value) for value in PAPER_PARAMETERS[name])
        problems = self._problems_with(k, StepSizes(*steps), () if start is None else (start,))
        settings = dataclasses.replace(self.settings, max_iter=max_iter)
        return solve_flat(HBHTP(), problems, settings, among)

    def run_vamp(self, among: Tensor, max_k: Tensor | None = None) -> Result:
        """Run VAMP with the problems' own k, or let it choose up to `max_k` units."""
        is_usable = self.noise * self.problems.y.shape[1] ** 0.5 >= _LEAST_NOISE_FOR_VAMP
        noise = self.noise.masked_fill(~is_usable, -1)
        problems = self._problems_with(max_k, Noise(noise[:, None]))
        settings = dataclasses.replace(self.settings, keep="last")
        return solve_flat(VAMP(knows_k=max_k is None), problems, settings, among)

    def run_omp(self, among: Tensor, max_k: Tensor | None = None) -> Result:
        """Run OMP until the fit is exact or has `max_k` units, by default the problems' own k."""
        return solve_flat(OMP(), self._problems_with(max_k), self.settings, among)

    def can_afford_omp(self, k: Tensor) -> Tensor:
        return (k <= _MAX_MATRIX_FREE_OMP) | self.problems.is_stored

    def run_stepwise(self, among: Tensor, knows_k: bool) -> Result:
        k = None if knows_k else torch.zeros_like(among, dtype=torch.int64)
        problems = self._problems_with(k)
        return best_subsets(
            problems, self.settings, knows_k, only=among, ceiling=self.largest_search
        )

    @cached_property
    def largest_search(self) -> int:
        """The most units that a stepwise search can afford, or 0 if A is too large for any."""
        problems = self.problems
        model, operator = problems.model, problems.operator
        if not problems.is_stored:
            norms_are_cheap = min(problems.base.shape) <= _MAX_PRODUCTS_FOR_NORMS
            has_norms = operator._has_exact_norms or norms_are_cheap
            if not has_norms or max(operator.shape) > _MAX_OPERATOR_SIDE:
                return 0
        flops_per_squared_size = model.units * model.unit_width**3
        if model.nonnegative:
            flops_per_squared_size *= 4
        affordable = int((_SEARCH_FLOPS / flops_per_squared_size) ** 0.5)
        shortest = _MIN_SEARCH_COLUMNS // model.unit_width + _SEARCH_OVERSHOOT
        return min(max(affordable, shortest), _MAX_SEARCH_UNITS)

    def _problems_with(
        self, k: Tensor | None, parameters: tuple[Tensor, ...] = (), starts: tuple[Tensor, ...] = ()
    ) -> Problems:
        counts = self.problems.k if k is None else k.cpu().numpy()
        counts = counts.clip(min=len(self.problems.model.included))
        return dataclasses.replace(self.problems, k=counts, parameters=parameters, starts=starts)
