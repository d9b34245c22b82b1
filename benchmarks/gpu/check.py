"""The checks of `torchsparse-hb check`, a row for each."""

import math
from functools import partial

import torch

from torchsparse_hb.cli.check import answer_checks, route_checks
from torchsparse_hb.cli.check.verdict import Check
from torchsparse_hb.linalg.policy import avoided_routes

from ..parts import Rows
from .rows import attempted


def check(device: torch.device, is_rehearsal: bool) -> Rows:
    for each in (*answer_checks(device), *route_checks(device, are_timed=False)):
        if each.route not in avoided_routes():
            yield attempted({"check": each.name, "limit": each.limit}, partial(_row, each))


def _row(check: Check) -> dict[str, object]:
    error, note = check.run()
    row: dict[str, object] = {"error": error if math.isfinite(error) else None}
    row |= {"note": note} if note else {}
    return row if error <= check.limit else row | {"fault": "the error is over its limit"}
