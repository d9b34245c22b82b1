"""`reconstruct`: compressible images and signals, with nothing to tune."""

import sys
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ...core.precision import full_precision
from ...core.tensors import safe_norm
from ...operators import Convolution
from ..api import Options, checked
from ..engine.answers import merged, unflattened, warn_of_failures
from ..engine.noise import relative_noise
from ..engine.traced import traceable
from ..problems import Problems
from ..result import Callback, Result, Status
from ..settings import Settings
from ..solve import solve_flat
from .filling import Grid
from .inputs import check_direction, scan_of
from .loop import Knowledge, Reconstruct
from .misfit import warn_of
from .scene import Scene, goes_past_frame

_SILENT_SECONDS = 3
_REMEDY = "check that the sampling is linear, and that a denoiser does not amplify"


@traceable("none", compiles=False)
def reconstruct(
    sampling: Any,
    y: Any,
    basis: Any,
    noise_level: Any = None,
    *,
    nonnegative: bool = False,
    max_iter: int | None = None,
    callback: Callback | None = None,
    memory_budget: int | None = None,
    progress: bool | None = None,
) -> Result:
    """An image or signal from the measurements y = sampling(x), under a basis or a prior.

    The same call gives the same answer. No gradient flows.

    Args:
        sampling: (..., m, n): any matrix or operator, or a deepinv physics object.
        y: (..., m), or in the shape of the sampling's grid, such as (coils, H, W). Masked entries
            count as not measured.
        basis: an orthonormal transform with the signal's shape, such as `Wavelet`, which is quick;
            or one of `hb.priors`, which do better.
        noise_level: the standard deviation of the noise in each measurement, if known.
        nonnegative: whether the signal is real and at least 0.
        max_iter: the length of the schedule; by default 100, and 60 for a denoiser.
        callback: gets a `Progress` after each iteration; it may return booleans to stop problems.
        memory_budget: bytes of working memory.
        progress: whether to show a bar. By default a long run does, in a terminal or a notebook.

    Returns:
        A `Result`, whose `signal` has the signal's shape, and whose `x` is the same, flat.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> from torchsparse_hb.operators import Pixels, Wavelet
        >>> image = torch.linspace(0, 1, 16).expand(16, 16)
        >>> known = torch.rand(16, 16, generator=torch.manual_seed(0)) < 0.7
        >>> found = hb.reconstruct(Pixels(known), image * known, Wavelet((16, 16))).signal
        >>> bool((found - image).abs().mean() < 0.02)
        True
    """
    if not isinstance(nonnegative, bool):
        raise TypeError(f"nonnegative must be True or False, got {nonnegative!r}")
    with torch.no_grad():
        scan = scan_of(sampling, y, basis)
        iterations = scan.prior.schedule.iterations if max_iter is None else max_iter
        options = Options(normalize=False, keep="last", tol=0.0, max_iter=iterations)
        options |= Options(callback=callback, memory_budget=memory_budget, weights=scan.measured)
        level = {} if noise_level is None else {"noise_level": noise_level}
        problems, settings = checked(scan.sampling, scan.y, 0, options, **level)
        if scan.prior.takes_complex and not problems.y.is_complex():
            raise ValueError(
                "the basis is complex and the data are real; use DCT, or pass a complex y"
            )
        with full_precision(problems.y.device), _bar(progress, len(problems.y) * iterations) as bar:
            check_direction(problems.operator, problems.y)
            gains = problems.operator._coil_gains(problems.y)
            places = problems.operator._shared_places()
            places = None if places is None else places.to(problems.y.device)
            grid = Grid.of(problems, scan.prior)
            prior = scan.prior if grid is None else scan.prior.with_edges()
            algorithm = Reconstruct(prior, iterations, nonnegative, gains, grid, places, bar.update)
            flat = _solve(algorithm, _with_knowledge(problems), settings)
            bar.update(bar.total - bar.n)
    warn_of(algorithm.misfits)
    warn_of_failures(flat.status.cpu().numpy(), _REMEDY)
    result = unflattened(flat, problems.batch_shape, flat.x.shape[1:])
    x = result.x.real.contiguous() if nonnegative else result.x
    return replace(result, x=x, signal_shape=scan.shape)


def _bar(progress: bool | None, total: int) -> Any:
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc="reconstruct",
        total=total,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed} elapsed, at most {remaining} left",
        delay=0 if progress else _SILENT_SECONDS,
        disable=not (is_watched if progress is None else progress),
    )


def _with_knowledge(problems: Problems) -> Problems:
    y, scales = problems.y, problems.scales
    measured = torch.ones_like(y[:, :1], dtype=torch.bool) if scales is None else scales > 0
    y = y if scales is None else torch.where(measured, y, 0)
    problems = replace(problems, y=y, scales=None, k=problems.k + 1)
    known = Knowledge(*relative_noise(problems), safe_norm(y)[:, None], measured.expand(len(y), -1))
    return replace(problems, parameters=known)


def _solve(algorithm: Reconstruct, problems: Problems, settings: Settings) -> Result:
    is_open = goes_past_frame(problems.operator, problems.y) if len(problems.y) else None
    flat = solve_flat(algorithm, problems, settings, None if is_open is None else ~is_open)
    if is_open is not None:
        found = _open_scenes(algorithm, problems, settings, is_open)
        flat = merged(is_open, found, flat, found.iterations + flat.iterations)
    flat.status.masked_fill_(~Knowledge(*problems.parameters).measured.any(1), Status.NO_DATA)
    return flat


def _open_scenes(
    algorithm: Reconstruct, problems: Problems, settings: Settings, among: Tensor
) -> Result:
    assert isinstance(problems.operator, Convolution)
    scene, callback = Scene(algorithm.prior, problems.operator), settings.callback
    if callback is not None:
        settings = replace(settings, callback=lambda p: callback(replace(p, x=scene.image(p.x))))
    sampling = scene.sampling
    model = replace(problems.model, n=sampling.shape[1])
    wider = replace(problems, operator=sampling, model=model, signal_shape=sampling.shape[1:])
    found = solve_flat(replace(algorithm, prior=scene), wider, settings, among)
    return replace(found, x=scene.image(found.x))
