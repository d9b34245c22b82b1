"""Levels of noise and tolerances, relative to y, which is how solvers work with them."""

import math
from typing import NamedTuple

from torch import Tensor

from ...core.tensors import safe_norm
from ..problems import Problems


def relative_to_y(y: Tensor, level: float | Tensor) -> Tensor:
    return (level / safe_norm(y)).nan_to_num(0, 0)


class Noise(NamedTuple):
    """The parameter of `recover` and `reconstruct`."""

    relative_level: Tensor  # in each measurement, over ||y||; negative where it is not known


def relative_noise(problems: Problems) -> Noise:
    """From the call's `noise_level`, if it gave one."""
    level = getattr(problems.parameters, "noise_level", None)
    if level is None:
        return Noise(problems.y.real.new_full((len(problems.y), 1), -1))
    level = level[:, 0] / math.sqrt(2) if problems.split else level[:, 0]
    return Noise(relative_to_y(problems.y, level)[:, None])
