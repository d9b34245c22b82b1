"""The checks of `torchsparse-hb check`, a row for each."""

import math
from functools import partial

import torch

from torchsparse_hb.cli.check import answer_checks, method_checks, triton_checks
from torchsparse_hb.cli.check.methods import is_avoided
from torchsparse_hb.cli.check.verdict import Check

from ..parts import Rows
from .rows import attempted


def check(device: torch.device, is_rehearsal: bool) -> Rows:
    for each in (*answer_checks(device), *method_checks(device), *triton_checks(device)):
        if not (each.method and is_avoided(each.method)):
            yield attempted({"check": each.name, "limit": each.limit}, partial(_row, each))


def _row(check: Check) -> dict[str, object]:
    error, note = check.run()
    row: dict[str, object] = {"error": error if math.isfinite(error) else None}
    row |= {"note": note} if note else {}
    return row if error <= check.limit else row | {"fault": "the error is over its limit"}
