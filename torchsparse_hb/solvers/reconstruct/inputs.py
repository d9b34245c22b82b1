"""Checks the sampling, the measurements and the prior, and brings them to matching shapes."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.tensors import as_tensor, norm, seeded_probes
from ...operators import Dense, Operator, as_operator
from ...operators.adapters import Physics, is_physics
from ..objective import unmasked
from .consistency import best_scale
from .prior import PerFrame, Prior
from .shrinkage import BasisPrior

_ADJOINT_PROBES = 8
_MAX_ADJOINT_ERROR = 0.5  # CT libraries interpolate differently in the adjoint, which is harmless.


class Inputs(NamedTuple):
    sampling: Any
    y: Any  # (..., m)
    measured: Tensor | None  # where y holds a measurement, if not everywhere
    prior: Prior
    signal_shape: tuple[int, ...]


def prepare_inputs(sampling: Any, y: Any, basis: Any) -> Inputs:
    y, measured = unmasked(y)
    prior = _as_prior(basis)
    values: Any = as_tensor(y, "y")
    operator = (
        Physics.measuring(sampling, values) if is_physics(sampling) else as_operator(sampling)
    )
    frames = operator._frame_by_frame()
    if frames is not None and frames.sampling.shape[1] == math.prod(prior.sides):
        # With a prior for one frame, the frames are a batch on the full grid, each with its mask.
        mask = frames.mask.to(values.device)
        values = operator._on_full_grid(values)
        measured = mask if measured is None else operator._on_full_grid(measured) & mask
        operator = frames.sampling
    else:
        values = operator._flat_measurements(values)
        measured = None if measured is None else operator._flat_measurements(measured)
    # Lists and arrays go back to their kind, since they follow the precision or the device of A.
    if isinstance(y, list | tuple):
        values = values.tolist()
    elif not isinstance(y, Tensor):
        values = values.resolve_conj().numpy()
    prior = _match_shapes(prior, operator)
    signal_shape = getattr(operator, "_signal_shape", prior.sides)
    return Inputs(operator, values, measured, prior, signal_shape)


def _as_prior(basis: Any) -> Prior:
    if basis is None or isinstance(basis, str | type):
        raise TypeError(
            f"give a basis or prior with the signal's shape, such as Wavelet(shape) or "
            f"hb.priors.Patches(shape); got {basis!r}"
        )
    return basis if isinstance(basis, Prior) else BasisPrior.from_basis(basis)


def _match_shapes(prior: Prior, sampling: Operator) -> Prior:
    """Check the prior's shape. One for the last axes of the signal is applied to each frame."""
    n = sampling.shape[1]
    sides = prior.sides
    expected = getattr(sampling, "_sides", sides)
    if len(sides) < len(expected) and expected[-len(sides) :] == sides and math.prod(sides) < n:
        return PerFrame(prior, expected)
    if math.prod(sides) != n or (len(sides) == len(expected) and sides != expected):
        raise ValueError(
            f"the sampling takes signals of {n} samples, shaped {expected}, but the basis or prior "
            f"is for shape {sides}; give it the signal's shape"
        )
    return prior


def check_adjoint_up_to_scale(sampling: Operator, like: Tensor) -> None:
    """A user's adjoint may be off by any factor, since step sizes are measured with A itself."""
    if isinstance(sampling, Dense) or not sampling._is_foreign:
        return
    m, n = sampling.shape
    forward_products, adjoint_products = [], []
    for trial in range(_ADJOINT_PROBES):
        x = seeded_probes((1, n), like, seed=2 * trial + 1)
        y = seeded_probes((1, m), like, seed=2 * trial + 2)
        forward_products.append(torch.linalg.vecdot(y, sampling._forward(x)))
        adjoint_products.append(torch.linalg.vecdot(sampling._adjoint(y), x))
    forward, adjoint = torch.stack(forward_products, 1), torch.stack(adjoint_products, 1)
    mismatch = float(norm(forward - best_scale(adjoint, forward) * adjoint) / norm(forward))
    if mismatch > _MAX_ADJOINT_ERROR:
        raise ValueError(
            f"the sampling's adjoint is wrong: at any scale, <Ax, y> and <x, A^H y> differ by "
            f"{mismatch:.0%}; look for a missing conjugate, flip or shift, and give the plain "
            "adjoint, not a filtered or density-compensated inverse"
        )
