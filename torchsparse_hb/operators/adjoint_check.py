"""The dot-product test of an operator's adjoint."""

from typing import Any

import torch

from ..core.devices import every_device, storable
from ..core.tensors import norm, seeded_probes, working_dtype
from .adapters import as_operator
from .base import Operator

_PROBES = 8  # a single inner product could be small by chance, and hide a mismatch


def check_adjoint(A: Any, tol: float | None = None) -> float:
    """Check that <A x, y> equals <x, A^H y>, on random vectors.

    Args:
        A: any matrix or operator.
        tol: the largest mismatch to accept; by default the square root of machine epsilon.

    Returns:
        The relative mismatch.

    Raises:
        ValueError: if it exceeds `tol`.

    Examples:
        >>> from torchsparse_hb.operators import DCT, check_adjoint
        >>> check_adjoint(DCT(16)) < 1e-6
        True
    """
    operator = as_operator(A)
    if operator.device is not None:
        return _check_on_device(operator, operator.device, tol)
    # A user's functions may close over tensors on any device, so try each device in turn.
    *other_devices, last_device = every_device()
    for device in other_devices:
        try:
            return _check_on_device(operator, device, tol)
        except RuntimeError as error:
            if "device" not in str(error):
                raise
    return _check_on_device(operator, last_device, tol)


def _check_on_device(operator: Operator, device: torch.device, tol: float | None) -> float:
    dtype = storable(working_dtype([operator.dtype], operator.is_complex), device)
    if tol is None:
        tol = torch.finfo(dtype).eps ** 0.5
    like = torch.empty(0, dtype=dtype, device=device)
    m, n = operator.shape
    x = seeded_probes((_PROBES, n), like, seed=1)
    y = seeded_probes((_PROBES, m), like, seed=2)
    if operator._real_unknowns:  # then the identity holds only for the real inner product
        left = torch.linalg.vecdot(operator.forward(x.real), y).real
        right = torch.linalg.vecdot(x.real, operator.adjoint(y).real)
    else:
        left = torch.linalg.vecdot(operator.forward(x), y)
        right = torch.linalg.vecdot(x, operator.adjoint(y))
    size = torch.maximum(norm(left), norm(right)).clamp_min(torch.finfo(dtype).tiny)
    mismatch = float((norm(left - right) / size).max())
    if not mismatch <= tol:  # NaN fails too
        raise ValueError(
            f"the adjoint does not match: <Ax, y> and <x, A^H y> differ by {mismatch:.2g} of their "
            "size; look for a missing scale factor or complex conjugate"
        )
    return mismatch
