"""Telling a user who has no kernel, once, when that has cost real time."""

import contextlib
import time
import warnings
from collections.abc import Iterator

from ....core.callers import depth_in_package
from ....native.loader import SWITCH, SWITCHED_OFF, current
from ...algorithm import AnyAlgorithm
from ...problems import Problems
from ...settings import Settings
from . import suits_kernel

_WORTH_SAYING = 2.0  # seconds in all, in calls that the kernel would have taken
_seconds = 0.0


def _is_missing() -> bool:
    """Not if it was switched off, or if that has been said."""
    loaded = current()
    return loaded.library is None and loaded is not SWITCHED_OFF and _seconds < _WORTH_SAYING


@contextlib.contextmanager
def timed_without_kernel(
    algorithm: AnyAlgorithm, problems: Problems, settings: Settings
) -> Iterator[None]:
    global _seconds
    began = time.perf_counter()
    yield
    if suits_kernel(algorithm, problems, settings) and _is_missing():
        _seconds += time.perf_counter() - began
        if _seconds >= _WORTH_SAYING:
            warnings.warn(
                "torchsparse_hb is running without its compiled kernel, which makes these solves "
                f"several times faster: {current().story}. To go on without it and without this "
                f"warning, set {SWITCH}=off",
                RuntimeWarning,
                stacklevel=depth_in_package(),
            )
