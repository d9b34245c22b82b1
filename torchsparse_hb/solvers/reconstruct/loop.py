"""Compressible signals: heavy-ball shrinkage under a falling threshold, with nothing to tune."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import norm, squared_magnitude
from ...linalg.sparse import Count, Sparse, Support
from ...linalg.system import Iterate, System
from ..algorithm import Chunk, SelfStopping, Start, parameters_as
from ..engine.noise import Noise
from ..result import Status
from .agreement import Steps, agree
from .shrinkage import Shrinker

# These were chosen on the tuning signals of docs/images.md.
_CALIBRATING = 0.65  # the share of the iterations that looks for the threshold
_HIGHEST, _LOWEST = 1.0, 2e-3  # thresholds, over the root mean square of the signal
_MOMENTUM = 0.8  # the heavy ball's beta, which carries the signal into the gaps
_HELD_OUT = 0.05  # of the measurements: enough to judge a threshold, and few enough not to miss
_STRONG_PART = 5  # the strongest fifth, such as the lowest frequencies, is never held out
_SMOOTHING = 0.7  # of the error on those held out, which jumps as the wavelet grid shifts
_DISCREPANCY = 0.6  # a residual below this share of a known noise has fitted that noise
_CAUTION = 1.5  # the threshold that best fills in what is missing leaves noise in what is not
_AVERAGED = 12  # last iterates, each of which has its own shift of the grid


class Trial(NamedTuple):
    """The iterate that has best predicted the measurements that were held out."""

    x: Tensor
    threshold: Tensor
    error: Tensor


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
class Reconstruct(SelfStopping[ReconstructionState]):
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
        strong = y.abs().topk(y.shape[1] // _STRONG_PART + 1).values[:, -1:]
        drawn = torch.from_numpy(np.random.default_rng(0).random(y.shape[1]) > _HELD_OUT)
        trained = drawn.to(y.device) | (y.abs() >= strong)
        x = agree(system, torch.zeros_like(system.correlation), y, trained, steps)
        first, size = _iterate(system, x), norm(x, keepdim=True) / system.n**0.5
        noise = (
            parameters_as(Noise, start.parameters).relative_level
            * norm(y, keepdim=True)
            * y.shape[1] ** 0.5
        )
        best, done = Trial(x, size, size + torch.inf), k.each < 0
        return ReconstructionState(
            first, first, trained, size, 0 * size, best, 0 * x, noise, done, steps
        )

    def step(
        self, system: System, k: Count, state: ReconstructionState, iteration: int
    ) -> ReconstructionState:
        calibrating, current, previous = (
            int(_CALIBRATING * self.iterations),
            state.current,
            state.previous,
        )
        threshold, trained = state.best.threshold * _CAUTION, None
        if iteration < calibrating:
            threshold = (
                state.size * _HIGHEST * (_LOWEST / _HIGHEST) ** ((iteration + 1) / calibrating)
            )
            trained = state.trained
        elif iteration == calibrating:
            current = previous = _iterate(system, state.best.x)
        ahead = torch.lerp(previous.x.values, current.x.values, 1 + _MOMENTUM)
        residual = torch.lerp(previous.residual, current.residual, 1 + _MOMENTUM)
        x = self.shrink(agree(system, ahead, residual, trained, state.steps), threshold, iteration)
        state = state._replace(current=_iterate(system, x), previous=current)
        if iteration < calibrating:
            return _validated(state, threshold, iteration)
        averaged = iteration - self.iterations + min(_AVERAGED, self.iterations - calibrating) + 1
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
        agreeing = agree(system, mean.x.values, mean.residual, None, state.steps)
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


def _validated(
    state: ReconstructionState, threshold: Tensor, iteration: int
) -> ReconstructionState:
    misses = (squared_magnitude(state.current.residual) * ~state.trained).sum(1, keepdim=True)
    error = torch.lerp(misses, state.error, _SMOOTHING if iteration else 0.0)
    trial = Trial(state.current.x.values, threshold, error)
    fits_noise = norm(state.current.residual * state.trained, True) < _DISCREPANCY * state.noise
    better = (error <= state.best.error) & (~fits_noise | (iteration == 0))
    best = Trial(*(torch.where(better, *pair) for pair in zip(trial, state.best, strict=True)))
    return state._replace(error=error, best=best)
