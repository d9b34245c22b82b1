"""The time of each least-squares method, from which the thresholds in `linalg/rule.py` are set."""

from functools import partial
from typing import Any

import torch

from torchsparse_hb.cli.check.methods import (
    LIMIT,
    VARIANTS,
    error_of,
    fit_and_answer,
    is_avoided,
    variants_on,
)

from ..parts import Rows
from ..timing import seconds
from .rows import attempted

_SIZES, _REHEARSED = ((300, 250), (1200, 50), (1200, 2), (2000, 25)), ((160, 1),)  # m, and copies
_FALLBACKS = ("double", "svd")  # which serve few problems, and would take minutes


def rows(device: torch.device, is_rehearsal: bool) -> Rows:
    """Each method on its own kinds of support, with blocked Cholesky on the same ones."""
    names = [name for name in variants_on(device) if name not in _FALLBACKS]
    for m, copies in _REHEARSED if is_rehearsal else _SIZES:
        # LAPACK's answers take most of the time, so the largest size has only narrow supports.
        shares = {name: VARIANTS[name].shares[: 1 if m > 1200 else 2] for name in names}
        shares["panels"] = tuple(sorted({share for own in shares.values() for share in own}))
        for name in names:
            for share in () if is_avoided(name) else shares[name]:
                label = {"method": name, "m": m, "columns": round(share * m)}
                yield attempted(label, partial(_row, name, device, share, m, copies))


def _row(name: str, device: torch.device, share: float, m: int, copies: int) -> dict[str, Any]:
    variant = VARIANTS[name]._replace(m=m)
    fit, expected = fit_and_answer(variant, device, torch.float32, share, copies)
    error = error_of(fit(), expected)  # which also warms up
    row: dict[str, Any] = {"problems": len(expected), "error": error}
    row["seconds"] = seconds(fit, device, 0)
    return row if error <= LIMIT else row | {"fault": "the error is over its limit"}
