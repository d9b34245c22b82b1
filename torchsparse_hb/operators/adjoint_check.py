"""The check that an operator's adjoint is right."""

from typing import Any

import torch

from ..core.devices import every_device, storable
from ..core.tensors import norm, seeded_probes, working_dtype
from .adapters import as_operator
from .base import Operator

_PROBES = 8  # of an adjoint, so that no mismatch hides in one small product


def check_adjoint(A: Any, tol: float | None = None) -> float:
    """Check that <A x, y> equals <x, A^H y>, on random vectors.

    Args:
        A: any matrix or operator.
        tol: the largest mismatch to accept; by default the square root of the precision.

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
    # Functions do not say where the tensors are that they close over.
    *earlier, last = every_device() if operator.device is None else [operator.device]
    for device in earlier:
        try:
            return _mismatch_on(device, operator, tol)
        except RuntimeError as error:
            if "device" not in str(error):
                raise
    return _mismatch_on(last, operator, tol)


def _mismatch_on(device: torch.device, operator: Operator, tol: float | None) -> float:
    dtype = storable(working_dtype([operator.dtype], operator.is_complex), device)
    like = torch.empty(0, dtype=dtype, device=device)
    m, n = operator.shape
    x, y = seeded_probes((_PROBES, n), like, seed=1), seeded_probes((_PROBES, m), like, seed=2)
    left = torch.linalg.vecdot(operator.forward(x), y)
    right = torch.linalg.vecdot(x, operator.adjoint(y))
    if operator._real_unknowns:  # then only the real inner product is kept
        left = torch.linalg.vecdot(operator.forward(x.real), y).real
        right = torch.linalg.vecdot(x.real, operator.adjoint(y).real)
    size = torch.maximum(norm(left), norm(right)).clamp_min(torch.finfo(dtype).tiny)
    mismatch = float((norm(left - right) / size).max())
    if not mismatch <= (torch.finfo(dtype).eps ** 0.5 if tol is None else tol):
        raise ValueError(
            f"the adjoint does not match: <Ax, y> and <x, A^H y> differ by {mismatch:.2g} of their "
            "size; look for a missing scale factor or complex conjugate"
        )
    return mismatch
