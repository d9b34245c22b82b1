"""What a check is, and how far its answers are from the right ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from ...core.devices import storable


class Verdict(NamedTuple):
    error: float
    note: str = ""


class Check(NamedTuple):
    name: str
    limit: float
    run: Callable[[], Verdict]
    method: str = ""  # the least-squares method to avoid if it fails


def worst_error(found: Any, *expected: Any) -> float:
    """The largest relative error of any problem, against each of the `expected` answers."""
    found, *expected = (_rows(values) for values in (found, *expected))  # type: ignore[assignment]
    errors = [
        np.linalg.norm(found - each, axis=1) / np.linalg.norm(each, axis=1) for each in expected
    ]
    return float(np.max(errors))


def dtypes_of(device: torch.device) -> list[torch.dtype]:
    wanted = (torch.float32, torch.float64, torch.complex64)
    is_too_old = (
        device.type == "mps" and torch.torch_version.TorchVersion(torch.__version__) < "2.12"
    )
    return [d for d in wanted if storable(d, device) == d and not (d.is_complex and is_too_old)]


def normal(rng: np.random.Generator, dtype: torch.dtype, *shape: int) -> np.ndarray:
    """In double precision, and complex if `dtype` is."""
    real = rng.standard_normal(shape)
    return (real + 1j * rng.standard_normal(shape)) / 2**0.5 if dtype.is_complex else real


def _rows(values: Any) -> np.ndarray:
    array = values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values
    return array.reshape(-1, array.shape[-1])
