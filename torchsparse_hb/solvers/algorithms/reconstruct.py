"""Compressible signals: heavy-ball shrinkage under a falling threshold, with nothing to tune."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import norm, seeded_probes, squared_magnitude
from ...linalg.sparse import Count, Sparse, Support
from ...linalg.system import Iterate, System
from ..algorithm import Chunk, Search, Start
from ..api import Options, checked
from ..result import Callback, Result, Status
from ..shrinkage import Shrinker
from ..solve import solve
from ..stages import relative_noise
from ..traced import traceable

_ITERATIONS = 120
_SEARCHING = 0.65  # the share of the iterations that looks for the threshold
_HIGHEST, _LOWEST = 1.0, 2e-3  # thresholds, over the root mean square of the signal
_MOMENTUM = 0.8
_HELD_OUT = 0.05
_DISCREPANCY = 0.6  # a residual below this share of a known noise has fitted that noise
_CAUTION = 1.5  # the threshold that best fills in what is missing leaves noise in what is not
_CG_STEPS = 3
_AVERAGED = 12


class Trial(NamedTuple):
    """The iterate that has best predicted the measurements that were held out."""

    x: Tensor
    threshold: Tensor
    error: Tensor


class Steps(NamedTuple):
    """One step agrees with the data where A A^H is a multiple of the identity."""

    takes_one: Tensor  # (B, 1)
    most: int

    @classmethod
    def of(cls, system: System) -> "Steps":
        probe = seeded_probes((1, system.y.shape[1]), system.y).expand(system.y.shape)
        image = system.apply(system.correlate(probe))
        takes_one = norm(image / norm(image, True) - probe / norm(probe, True), True) < 0.01
        return cls(takes_one, 1 if takes_one.all() else _CG_STEPS)


class ReconstructionState(NamedTuple):
    current: Iterate
    previous: Iterate
    trained: Tensor  # (B, m): False where a measurement is held out
    size: Tensor  # the signal's root mean square
    error: Tensor  # on those held out, smoothed over the iterations
    best: Trial
    mean: Tensor  # of the last iterates
    noise: Tensor  # the norm of all the noise, or negative if it is not known
    done: Tensor
    steps: Steps
    signature: None = None


@dataclass(frozen=True)
class Reconstruct(Search[ReconstructionState]):
    """x <- shrink(agree(x + beta (x - x_previous))).

    The threshold first falls while a few measurements are held out. The one that predicted them
    best, which the noise decides, then serves with all measurements.
    """

    shrink: Shrinker
    iterations: int

    fit_width = 0
    typical_iterations = 400
    dense_vectors = 16
    efficient_batch = 1

    def init(self, system: System, k: Count, start: Start) -> ReconstructionState:
        y, steps = system.y, Steps.of(system)
        # The strongest measurements, such as the lowest frequencies, are never held out.
        strong = y.abs().topk(y.shape[1] // 5 + 1).values[:, -1:]
        drawn = torch.from_numpy(np.random.default_rng(0).random(y.shape[1]) > _HELD_OUT)
        trained = drawn.to(y.device) | (y.abs() >= strong)
        x = _agree(system, torch.zeros_like(system.correlation), y, trained, steps)
        first, size = _iterate(system, x), norm(x, keepdim=True) / system.n**0.5
        noise = start.parameters[0] * norm(y, keepdim=True) * y.shape[1] ** 0.5
        best, done = Trial(x, size, size + torch.inf), k.each < 0
        return ReconstructionState(
            first, first, trained, size, 0 * size, best, 0 * x, noise, done, steps
        )

    def step(
        self, system: System, k: Count, state: ReconstructionState, iteration: int
    ) -> ReconstructionState:
        searching, current, previous = (
            int(_SEARCHING * self.iterations),
            state.current,
            state.previous,
        )
        threshold, trained = state.best.threshold * _CAUTION, None
        if iteration < searching:
            threshold = (
                state.size * _HIGHEST * (_LOWEST / _HIGHEST) ** ((iteration + 1) / searching)
            )
            trained = state.trained
        elif iteration == searching:
            current = previous = _iterate(system, state.best.x)
        ahead = torch.lerp(previous.x.values, current.x.values, 1 + _MOMENTUM)
        residual = torch.lerp(previous.residual, current.residual, 1 + _MOMENTUM)
        x = self.shrink(_agree(system, ahead, residual, trained, state.steps), threshold, iteration)
        state = state._replace(current=_iterate(system, x), previous=current)
        if iteration < searching:
            return _validated(state, threshold, iteration)
        averaged = iteration - self.iterations + min(_AVERAGED, self.iterations - searching) + 1
        mean = torch.lerp(state.mean, x, 1 / averaged) if averaged > 0 else state.mean
        return state._replace(mean=mean, done=state.done | (iteration + 1 >= self.iterations))

    def finished(self, state: ReconstructionState) -> Tensor:
        return state.done

    def conclude(
        self, system: System, chunk: Chunk, state: ReconstructionState
    ) -> tuple[Iterate, Tensor]:
        mean = _iterate(
            system, torch.where(state.done[:, None], state.mean, state.current.x.values)
        )
        agreeing = _agree(system, mean.x.values, mean.residual, None, state.steps)
        # The more the residual looks like noise, the less of it goes back in.
        left = squared_magnitude(mean.residual).mean(1, keepdim=True)
        unexplained = state.best.error / (~state.trained).sum(1, keepdim=True)
        noise = torch.where(
            state.noise < 0, left / unexplained, state.noise.square() / system.y.shape[1] / left
        )
        x = torch.lerp(agreeing, mean.x.values, noise.nan_to_num(0).clamp(0, 1).to(agreeing.dtype))
        return _iterate(system, x), torch.full_like(chunk.problems, Status.FIXED_POINT)


def _iterate(system: System, x: Tensor) -> Iterate:
    everywhere = Support(torch.arange(system.n, device=x.device).expand(x.shape))
    return Iterate(Sparse(everywhere, x), system.y - system.apply(x))


def _agree(
    system: System, x: Tensor, residual: Tensor, rows: Tensor | None, steps: Steps
) -> Tensor:
    """Move x toward the data by conjugate gradients. Few steps leave weak directions alone."""
    residual = residual if rows is None else residual * rows
    direction = gradient = system.correlate(residual)
    slope = norm(gradient, True)
    at_once = x + gradient * (norm(residual, True) / slope).square().nan_to_num(0, 0)
    if steps.most == 1:
        return at_once
    for step in range(steps.most):
        image = system.apply(direction) if rows is None else system.apply(direction) * rows
        length = (slope / norm(image, True)).square().nan_to_num(0, 0)
        x = x + length * direction
        if step + 1 < steps.most:
            residual = residual - length * image
            gradient, earlier = system.correlate(residual), slope
            slope = norm(gradient, True)
            direction = gradient + (slope / earlier).square().nan_to_num(0, 0) * direction
    return torch.where(steps.takes_one, at_once, x)


def _validated(
    state: ReconstructionState, threshold: Tensor, iteration: int
) -> ReconstructionState:
    misses = (squared_magnitude(state.current.residual) * ~state.trained).sum(1, keepdim=True)
    error = torch.lerp(misses, state.error, 0.7 if iteration else 0.0)
    trial = Trial(state.current.x.values, threshold, error)
    fits_noise = norm(state.current.residual * state.trained, True) < _DISCREPANCY * state.noise
    better = (error <= state.best.error) & (~fits_noise | (iteration == 0))
    best = Trial(*(torch.where(better, *pair) for pair in zip(trial, state.best, strict=True)))
    return state._replace(error=error, best=best)


@traceable("none", compiles=False)
def reconstruct(
    sampling: Any,
    y: Any,
    basis: Any,
    noise_level: Any = None,
    *,
    max_iter: int | None = None,
    callback: Callback | None = None,
    memory_budget: int | None = None,
) -> Result:
    """An image or signal that is compressible in `basis`, from the measurements y = sampling(x).

    `result.x` is the signal itself, flat. The same call gives the same answer. No gradient flows.

    Args:
        sampling: (..., m, n), any matrix or operator.
        y: (..., m).
        basis: an orthonormal transform with the signal's shape, such as `Wavelet` or `DCT`.
        noise_level: the standard deviation of the noise in each measurement, if known.
        max_iter: the length of the schedule, 120 by default.
        callback, memory_budget: as for `hbhtp`.
    """
    options = Options(
        normalize=False, keep="last", tol=0.0, callback=callback, memory_budget=memory_budget
    )
    options["max_iter"] = _ITERATIONS if max_iter is None else max_iter
    level = {} if noise_level is None else {"noise_level": noise_level}
    with torch.no_grad():
        problems, settings = checked(sampling, y, 0, options, **level)
        shrink = Shrinker.of(basis, problems.operator, problems.y)
        if shrink.synthesis.is_complex and not problems.y.is_complex():
            raise ValueError(
                "the basis is complex and the data are real; use DCT, or pass a complex y"
            )
        noise = relative_noise(problems)[:, None]
        problems = dataclasses.replace(
            problems, k=problems.k + problems.model.n, parameters=(noise,)
        )
        return solve(Reconstruct(shrink, settings.max_iter or _ITERATIONS), problems, settings)
