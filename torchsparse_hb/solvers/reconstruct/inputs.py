"""The sampling, the measurements and the prior as users have them, made to agree."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.tensors import as_tensor, norm, seeded_probes
from ...operators import Dense, Operator, as_operator
from ...operators.adapters import Physics, is_physics
from ..objective import unmasked
from .agreement import along
from .prior import EachFrame, Prior
from .shrinkage import Shrinker

_PROBES = 8
_MOST_MISMATCH = 0.5  # CT libraries interpolate otherwise on the way back, which is harmless


class Scan(NamedTuple):
    sampling: Any
    y: Any  # (..., m)
    measured: Tensor | None  # where y holds a measurement, if not everywhere
    prior: Prior
    shape: tuple[int, ...]  # of one signal


def scan_of(sampling: Any, y: Any, basis: Any) -> Scan:
    (y, measured), prior = unmasked(y), _prior_of(basis)
    values: Any = as_tensor(y, "y")
    is_theirs = is_physics(sampling)
    operator = Physics.measuring(sampling, values) if is_theirs else as_operator(sampling)
    frames = operator._frame_by_frame()
    if frames is not None and frames.sampling.shape[1] == math.prod(prior.sides):
        values, mask = operator._on_full_grid(values), frames.mask.to(values.device)
        measured = mask if measured is None else operator._on_full_grid(measured) & mask
        operator = frames.sampling
    else:
        values = operator._flat_measurements(values)
        measured = None if measured is None else operator._flat_measurements(measured)
    if isinstance(y, list | tuple):  # which follow the precision of A
        values = values.tolist()
    elif not isinstance(y, Tensor):
        values = values.resolve_conj().numpy()
    prior = _fitted_to(prior, operator)
    shape = getattr(operator, "_signal_shape", prior.sides)
    return Scan(operator, values, measured, prior, shape)


def _prior_of(basis: Any) -> Prior:
    if basis is None or isinstance(basis, str | type):
        raise TypeError(
            f"give a basis or prior with the signal's shape, such as Wavelet(shape) or "
            f"hb.priors.Patches(shape); got {basis!r}"
        )
    return basis if isinstance(basis, Prior) else Shrinker.of(basis)


def _fitted_to(prior: Prior, sampling: Operator) -> Prior:
    n, sides = sampling.shape[1], prior.sides
    expected = getattr(sampling, "_sides", sides)
    if len(sides) < len(expected) and expected[-len(sides) :] == sides and math.prod(sides) < n:
        return EachFrame(prior, expected)
    if math.prod(sides) != n or (len(sides) == len(expected) and sides != expected):
        raise ValueError(
            f"the sampling takes signals of {n} samples, shaped {expected}, but the basis or prior "
            f"is for shape {sides}; give it the signal's shape"
        )
    return prior


def check_direction(sampling: Operator, like: Tensor) -> None:
    """The adjoint may be off by any factor, since steps are judged by A alone."""
    if isinstance(sampling, Dense) or not sampling._is_foreign:
        return
    (m, n), there, home = sampling.shape, [], []
    for seed in range(_PROBES):
        x, y = seeded_probes((1, n), like, 2 * seed + 1), seeded_probes((1, m), like, 2 * seed + 2)
        there.append(torch.linalg.vecdot(y, sampling._forward(x)))
        home.append(torch.linalg.vecdot(sampling._adjoint(y), x))
    forward, back = torch.stack(there, 1), torch.stack(home, 1)
    mismatch = float(norm(forward - along(back, forward) * back) / norm(forward))
    if mismatch > _MOST_MISMATCH:
        raise ValueError(
            f"the sampling's adjoint is wrong: at any scale, <Ax, y> and <x, A^H y> differ by "
            f"{mismatch:.0%}; look for a missing conjugate, flip or shift, and give the plain "
            "adjoint, not a filtered or density-compensated inverse"
        )
