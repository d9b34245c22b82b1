"""`reconstruct`: compressible images and signals, with nothing to tune."""

import dataclasses
from typing import Any

import torch

from ..api import Options, checked
from ..engine.noise import relative_noise
from ..engine.traced import traceable
from ..result import Callback, Result
from ..solve import solve
from .loop import Reconstruct
from .shrinkage import Shrinker

_ITERATIONS = 120  # the default length of the schedule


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
        if problems.scales is not None:
            raise ValueError("y has masked entries; leave those measurements out of the sampling")
        shrink = Shrinker.of(basis, problems.operator, problems.y)
        if shrink.synthesis.is_complex and not problems.y.is_complex():
            raise ValueError(
                "the basis is complex and the data are real; use DCT, or pass a complex y"
            )
        problems = dataclasses.replace(
            problems, k=problems.k + problems.model.n, parameters=relative_noise(problems)
        )
        return solve(Reconstruct(shrink, settings.max_iter or _ITERATIONS), problems, settings)
