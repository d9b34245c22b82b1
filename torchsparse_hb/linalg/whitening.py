"""A rewritten with orthonormal rows, in which the linear estimate of x is diagonal."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import with_double_precision
from ..core.tensors import seeded_normal, squared_magnitude
from .matrices import Matrices
from .sensing import MatrixSensing
from .system import System


class Whitened(NamedTuple):
    """y = V x + noise of variance sigma^2 / strength, for rows V that `forward` applies.

    An operator is only rescaled, which is exact if its rows are orthogonal and equally long.
    `unevenness` is the mean square of what is then left of its spectrum, and 1 if nothing is.
    """

    y: Tensor  # (B, r)
    strength: Tensor  # (B, r): squared singular values, 0 past the rank
    unevenness: Tensor  # (B, 1)

    @classmethod
    def of(cls, system: System) -> "Whitened":
        sensing, y = system.sensing, system.y
        if isinstance(sensing, MatrixSensing):
            _, to_white, strength = _spectrum(sensing.matrices)
            strength = sensing.of_each_problem(strength).expand(len(y), -1)
            white = system.each_channel(lambda v: sensing.times(v, to_white), y)
            strength = strength.repeat(1, system.model.channels)
            return cls(white, strength, torch.ones_like(strength[:, :1]))
        probes = seeded_normal((4, sensing.shape[0]), y)
        spread = sensing.correlate(probes)
        power = squared_magnitude(probes).sum()
        mean = squared_magnitude(spread).sum() / power
        square = squared_magnitude(sensing.apply(spread)).sum() / power
        return cls(y / mean.sqrt(), mean.expand(y.shape), (square / mean**2).expand(len(y), 1))

    def forward(self, system: System, x: Tensor) -> Tensor:
        sensing = system.sensing
        if isinstance(sensing, MatrixSensing):
            rows = _spectrum(sensing.matrices)[0]
            return system.each_channel(lambda v: sensing.times(v, rows.mT), x)
        return system.apply(x) / self.strength.sqrt()

    def adjoint(self, system: System, z: Tensor) -> Tensor:
        sensing = system.sensing
        if isinstance(sensing, MatrixSensing):
            rows = _spectrum(sensing.matrices)[0]
            return system.each_channel(lambda v: sensing.times(v, rows.conj()), z)
        return system.correlate(z / self.strength.sqrt())


def _spectrum(matrices: Matrices) -> tuple[Tensor, ...]:
    """V (T, r, n), the map from y to whitened y (T, m, r), and the squared singular values."""
    if not matrices.spectrum:
        raw = matrices.raw
        A = torch.where(matrices.finite[:, None, None], matrices.weighted(), 0)
        A = A.to(with_double_precision(raw.device))
        A = A.to(torch.promote_types(raw.dtype, torch.float64))
        tall = A.shape[1] > A.shape[2]
        strength, vectors = torch.linalg.eigh(A.mH @ A if tall else A @ A.mH)
        floor = max((30 * torch.finfo(raw.dtype).eps) ** 2, 1e-13) * strength[:, -1:]
        strength = torch.where(strength > floor, strength, 0)
        shrink = torch.where(strength > 0, strength.rsqrt(), 0)[:, None, :]
        to_white = (A @ vectors * shrink**2 if tall else vectors * shrink).conj()
        rows = vectors.mH * (shrink.mT > 0) if tall else to_white.mT @ A
        parts = rows.to(raw.dtype), to_white.to(raw.dtype), strength.to(raw.dtype.to_real())
        matrices.spectrum = tuple(part.resolve_conj().to(raw.device) for part in parts)
    return matrices.spectrum
