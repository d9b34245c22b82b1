"""The card's own rates, and each route to least squares beside the cost model's price for it."""

from functools import partial
from typing import Any

import torch

from torchsparse_hb.cli.check.routes import LIMIT, TIMED, WIDTHS, routes_of, timed_fit
from torchsparse_hb.linalg.rates import measured_rates

from ..parts import Rows
from .rows import attempted

_SIZES, _REHEARSED = ((300, 250), (1200, 50), (1200, 2), (2000, 25)), ((160, 1),)  # m, and copies


def rows(device: torch.device, is_rehearsal: bool) -> Rows:
    yield attempted({"rates": "measured"}, lambda: measured_rates(device)._asdict())
    for m, copies in _REHEARSED if is_rehearsal else _SIZES:
        for name in (name for name in routes_of(device) if name in TIMED):
            for share in WIDTHS[name][: 1 if m > 1200 else 2]:  # LAPACK's answers take the time
                label = {"route": name, "m": m, "columns": round(share * m)}
                yield attempted(label, partial(_row, name, device, share, m, copies))


def _row(name: str, device: torch.device, share: float, m: int, copies: int) -> dict[str, Any]:
    fit = timed_fit(name, device, torch.float32, share, m, copies)
    row: dict[str, Any] = fit._asdict() | {"over the price": fit.seconds / fit.price}
    return row if fit.error <= LIMIT else row | {"fault": "the error is over its limit"}
